//! The programs of `e2e/clients`, each on a stock client library.

use std::io::{PipeWriter, pipe};
use std::path::Path;
use std::process::Command;

use tempfile::NamedTempFile;

use crate::process::Process;
use crate::wait::wait_for;

/// A running program.
pub struct StockClient {
    name: String,
    process: Process,
    /// Closing it tells the program to stop writing.
    input: Option<PipeWriter>,
    output: NamedTempFile,
}

/// What became of a program's writes.
#[derive(Debug, PartialEq, Eq)]
pub struct WriteCounts {
    /// Acknowledged, and read back intact at the end.
    pub verified: usize,
    /// Acknowledged, but missing or wrong at the end.
    pub lost: usize,
    /// Those for which the library raised an error.
    pub failed: usize,
}

impl StockClient {
    /// The libraries that have a program with every mode.
    pub const LIBRARIES: [&str; 5] = ["redis-py", "ioredis", "go-redis", "jedis", "lettuce"];

    /// Starts `e2e/clients/run ARGUMENTS`, such as `jedis cluster HOST:PORT`, under a `wrapper` command if one is given.
    pub fn start(wrapper: &[&str], arguments: &[&str], password: Option<&str>) -> Self {
        let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../e2e/clients/run");
        let (reader, input) = pipe().expect("a pipe");
        let output = NamedTempFile::new().expect("a temporary file");
        let file = || output.as_file().try_clone().expect("another handle on the output");
        let mut command = Command::new("env");
        command.args(wrapper).arg(script).args(arguments).stdin(reader).stdout(file()).stderr(file());
        command.env_remove("REDIS_PASSWORD").envs(password.map(|password| ("REDIS_PASSWORD", password)));
        let process = Process::spawn(command).expect("e2e/clients/run starts");
        Self { name: arguments.join(" "), process, input: Some(input), output }
    }

    /// Waits until `count` more writes have been acknowledged.
    pub fn wait_for_writes(&mut self, count: usize) {
        let target = self.lines("acknowledged ") + count;
        wait_for(&format!("{} has {count} more writes acknowledged", self.name), || {
            assert!(self.process.exit_status().is_none(), "{} ended early", self.name);
            (self.lines("acknowledged ") >= target).then_some(())
        });
    }

    /// Waits for the program to end, which must be with success.
    pub fn expect_success(&mut self) {
        let status = wait_for(&format!("{} ends", self.name), || self.process.exit_status());
        assert!(status.success(), "{} ended with {status}", self.name);
    }

    /// Stops the writing, and has the program read every acknowledged write back.
    pub fn verify(mut self) -> WriteCounts {
        self.input = None;
        self.expect_success();
        let verified = self.output().lines().find_map(|line| line.strip_prefix("verified ")?.parse().ok());
        let verified = verified.expect("the program says how many writes it verified");
        WriteCounts { verified, lost: self.lines("lost "), failed: self.lines("failed ") }
    }

    fn output(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.output.path()).unwrap_or_default()).into_owned()
    }

    fn lines(&self, start: &str) -> usize {
        self.output().lines().filter(|line| line.starts_with(start)).count()
    }
}

/// A failing test shows what the program complained of.
impl Drop for StockClient {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let output = self.output();
            let complaints = output.lines().filter(|line| !line.starts_with("acknowledged ")).take(15);
            eprintln!("--- {}\n{}", self.name, complaints.collect::<Vec<_>>().join("\n"));
        }
    }
}
