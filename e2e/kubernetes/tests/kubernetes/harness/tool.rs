//! Runs the programs that a user would.

use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::Value;

use super::{ensure, eventually, list};

/// Two names for the image under test, so that a rollout has something to change.
pub const IMAGE: &str = "localhost/redoubt:test";
pub const NEXT_IMAGE: &str = "localhost/redoubt:next";

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");

/// A command, run in the repository's root.
pub struct Tool {
    command: Command,
    input: String,
}

impl Tool {
    /// `arguments` are split at spaces.
    pub fn new(program: impl AsRef<Path>, arguments: &str) -> Tool {
        assert_on_testbed();
        let mut command = Command::new(program.as_ref());
        command.args(arguments.split_whitespace()).current_dir(ROOT);
        Tool { command, input: String::new() }
    }

    /// Adds an argument that may hold spaces.
    pub fn argument(mut self, argument: &str) -> Tool {
        self.command.arg(argument);
        self
    }

    pub fn json(self, argument: &Value) -> Tool {
        self.argument(&argument.to_string())
    }

    pub fn input(self, input: impl ToString) -> Tool {
        Tool { input: input.to_string(), ..self }
    }

    /// Its output if it succeeds, and all that it printed if not.
    pub fn try_run(mut self) -> Result<String, String> {
        let piped = self.command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = piped.spawn().expect("the tool is installed");
        child.stdin.take().expect("it is piped").write_all(self.input.as_bytes()).expect("the tool reads");
        let output = child.wait_with_output().expect("the tool ends");
        let [out, err] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        if output.status.success() { Ok(out) } else { Err(out + &err) }
    }

    #[track_caller]
    pub fn run(self) -> String {
        let shown = format!("{:?}", self.command);
        match self.try_run() {
            Ok(output) => output,
            Err(output) => panic!("{shown} failed: {output}"),
        }
    }
}

/// The tests drain nodes and delete namespaces, so they must never meet anyone's real cluster.
pub(super) fn assert_on_testbed() {
    assert!(std::env::var_os("TESTBED_RUN").is_some(), "run these tests with `e2e/test kubernetes`");
}

pub fn kubectl(arguments: &str) -> Tool {
    Tool::new("kubectl", arguments)
}

pub fn helm(arguments: &str) -> Tool {
    Tool::new("helm", arguments)
}

#[track_caller]
pub fn testbed(arguments: &str) -> String {
    Tool::new(Path::new(ROOT).join("e2e/testbed/testbed"), arguments).run()
}

/// Installs the chart as `e2e/test` does, but with these settings on top.
pub fn upgrade_operator(settings: &str) {
    let release = "redoubt charts/redoubt --namespace redoubt-system --values e2e/kubernetes/values.yaml";
    helm(&format!("upgrade --install {release} --force-conflicts --wait {settings}")).run();
}

pub fn scale_operator(replicas: usize) {
    kubectl(&format!("-n redoubt-system scale deployment redoubt-operator --replicas={replicas}")).run();
    eventually(|| {
        ensure(list("v1", "Pod", "redoubt-system").len() == replicas, "the operator has not scaled")
    });
}
