//! The exit codes that need no Kubernetes.

use std::process::Command;

#[test]
fn help_succeeds_and_every_failure_exits_with_one() {
    for (arguments, code, words) in [
        ("--help", 0, "Usage: kubectl redoubt"),
        ("switchover", 1, "<RESOURCE>"),
        ("restart db --timeout soon", 1, "--timeout"),
        ("status --kubeconfig /no/such/file", 1, "/no/such/file"),
    ] {
        let output =
            Command::new(env!("CARGO_BIN_EXE_kubectl-redoubt")).args(arguments.split(' ')).output().unwrap();
        let text = String::from_utf8_lossy(if code == 0 { &output.stdout } else { &output.stderr });
        assert!(output.status.code() == Some(code) && text.contains(words), "{arguments}: {output:?}");
    }
}
