//! Where the servers' binaries are.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

/// A server that tests can run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Program {
    /// Ours: `$REDOUBT_SERVER`, or the one that cargo built beside the test.
    Redoubt,
    /// Redis 7.0.
    Redis7,
    /// Redis 8.
    Redis8,
    /// Valkey 9.
    Valkey9,
}

impl Program {
    /// Every server but ours.
    pub const PEERS: [Self; 3] = [Self::Redis7, Self::Redis8, Self::Valkey9];

    /// Its binary. A peer is installed on first use.
    pub fn path(self) -> PathBuf {
        match self {
            Self::Redoubt => std::env::var_os("REDOUBT_SERVER")
                .map_or_else(|| built_binary("redoubt-server"), PathBuf::from),
            Self::Redis7 => peer_path("redis7"),
            Self::Redis8 => peer_path("redis8"),
            Self::Valkey9 => peer_path("valkey9"),
        }
    }
}

/// Where cargo puts this workspace's binary `name`, in the profile of the running program.
pub fn built_binary(name: &str) -> PathBuf {
    let mut path = std::env::current_exe().expect("the running program has a path");
    path.pop();
    if path.ends_with("deps") {
        path.pop();
    }
    path.join(name)
}

/// What `e2e/peers` prints for `name`, such as `redis-cli`.
pub fn peer_path(name: &str) -> PathBuf {
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../e2e/peers");
    let output = Command::new(&script).arg(name).stderr(Stdio::inherit()).output();
    let output = output.unwrap_or_else(|error| panic!("cannot run {}: {error}", script.display()));
    assert!(output.status.success(), "`e2e/peers {name}` failed; its message is above");
    String::from_utf8_lossy(&output.stdout).trim_end().into()
}
