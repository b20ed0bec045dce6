//! The client, beside `redis-cli` and against real Redis.

use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use redoubt_testkit::{Authority, Program, Server, peer_path, wait_until};

const OURS: &str = env!("CARGO_BIN_EXE_redoubt-cli");

/// Whether it succeeded, and what it printed to standard output.
fn run(program: impl AsRef<Path>, server: &Server, arguments: &str, input: &str) -> (bool, String) {
    let mut command = Command::new(program.as_ref());
    command
        .args(["-p", &server.port().to_string()])
        .args(arguments.split_whitespace())
        .current_dir(server.dir());
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    (output.status.success(), String::from_utf8(output.stdout).unwrap())
}

#[test]
fn it_prints_what_redis_cli_prints() {
    let server =
        Server::builder(Program::Redis7).password("secret").file("echo.lua", "return {KEYS, ARGV}").start();
    for (arguments, input) in [
        ("-n 3 -x set key", "two\nlines"),
        ("-n 3 get key", ""),
        ("-n 3 --no-raw mget key missing", ""),
        ("-n 3 --scan --pattern k*", ""),
        ("-r 2 -i 0.01 ping", ""),
        ("--no-raw --eval echo.lua a b , 1 2 3 4 5 6 7 8 9 10", ""),
        ("-3 --no-raw", "del h\nhset h field \"a b\"\nhgetall h\nsmembers none\nincr h\n"),
        ("-e get", ""),
    ] {
        let arguments = format!("-a secret --no-auth-warning {arguments}");
        server.client().ok("FLUSHDB");
        let expected = run(peer_path("redis-cli"), &server, &arguments, input);
        server.client().ok("FLUSHDB");
        assert_eq!(run(OURS, &server, &arguments, input), expected, "{arguments}");
    }
}

#[test]
fn it_reads_a_password_file_and_counts_what_is_piped() {
    let server = Server::builder(Program::Redis7).password("secret").file("password", "secret\n").start();
    let input = "INCR n\r\n".repeat(1000);
    assert_eq!(
        run(OURS, &server, "--password-file password --pipe", &input),
        (true, "errors: 0, replies: 1000\n".into())
    );
    assert_eq!(run(OURS, &server, "-a wrong ping", ""), (false, String::new()));
}

#[test]
fn it_follows_redirections() {
    let [empty, owner] = [(); 2].map(|()| Server::builder(Program::Redis7).cluster().start());
    owner.client().ok("CLUSTER ADDSLOTSRANGE 0 16383");
    empty.client().ok(format!("CLUSTER MEET {}", owner.host_and_port()));
    wait_until("the cluster to form", || {
        [&empty, &owner].iter().all(|node| node.client().text("CLUSTER INFO").contains("cluster_state:ok"))
    });
    assert_eq!(run(OURS, &empty, "-c incr key", ""), (true, "1\n".into()));
    assert!(run(OURS, &empty, "incr key", "").1.starts_with("MOVED"));
}

#[test]
fn it_speaks_tls_by_flags_or_from_a_folder() {
    let server = Server::builder(Program::Redis7)
        .only_tls(&Authority::new())
        .file("other.crt", Authority::new().certificate())
        .start();
    let own = "--cert tls.crt --key tls.key";
    for (arguments, is_answered) in [
        (format!("--tls --cacert ca.crt {own}"), true),
        (format!("--tls --cacertdir . --sni localhost {own}"), true),
        (format!("-u rediss://127.0.0.1 --insecure {own}"), true),
        ("--tls-dir .".into(), true),
        (format!("--tls --cacert other.crt {own}"), false),
        ("--tls --cacert ca.crt".into(), false),
    ] {
        let printed = if is_answered { "PONG\n" } else { "" };
        assert_eq!(
            run(OURS, &server, &format!("{arguments} ping"), ""),
            (is_answered, printed.into()),
            "{arguments}"
        );
    }
    let input = format!("ECHO {}\r\n", "x".repeat(1000)).repeat(5000);
    assert_eq!(run(OURS, &server, "--tls-dir . --pipe", &input), (true, "errors: 0, replies: 5000\n".into()));
}
