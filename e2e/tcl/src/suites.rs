//! Which files make up each suite, and how many of its tests must pass.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{fs, io};

/// A group of files with one threshold. A file may count in two.
pub struct Suite {
    pub name: &'static str,
    /// The percentage that must pass.
    pub threshold: u32,
    prefixes: &'static [&'static str],
}

pub const SUITES: [Suite; 5] = [
    Suite { name: "unit", threshold: 97, prefixes: &["unit/"] },
    Suite {
        name: "persistence",
        threshold: 90,
        prefixes: &["integration/rdb", "integration/aof", "integration/convert-"],
    },
    Suite {
        name: "replication",
        threshold: 90,
        prefixes: &[
            "integration/replication",
            "integration/psync2",
            "integration/block-repl",
            "integration/failover",
            "integration/shutdown",
            "unit/shutdown",
            "unit/wait",
        ],
    },
    Suite { name: "sentinel", threshold: 97, prefixes: &["sentinel/"] },
    Suite { name: "cluster", threshold: 95, prefixes: &["cluster/"] },
];

/// The files that take minutes. Started last, one of them would run on alone.
const LONGEST: [&str; 6] = [
    "cluster/03-failover-loop",
    "cluster/04-resharding",
    "integration/replication",
    "integration/replication-psync",
    "sentinel/00-base",
    "unit/maxmemory",
];

impl Suite {
    pub fn holds(&self, file: &str) -> bool {
        self.prefixes.iter().any(|prefix| file.starts_with(prefix))
    }
}

/// Which of the suites' three launchers runs `file`.
pub fn framework(file: &str) -> &'static str {
    ["sentinel", "cluster"].into_iter().find(|name| file.starts_with(name)).unwrap_or("unit")
}

/// Puts the longest files first, and then shuffles the folders together evenly, so that the unit tests,
/// which compute, overlap with the others, which mostly wait.
pub fn schedule<'a>(files: &[&'a str]) -> Vec<&'a str> {
    let folders = files.chunk_by(|a, b| a.split('/').next() == b.split('/').next());
    let mut placed = Vec::from_iter(folders.flat_map(|folder| {
        folder
            .iter()
            .enumerate()
            .map(|(index, &file)| (!LONGEST.contains(&file), index * 1000 / folder.len(), file))
    }));
    placed.sort_unstable();
    placed.into_iter().map(|(.., file)| file).collect()
}

/// Where `file` lies under `root`, the folder that holds `tests/`.
pub fn path(root: &Path, file: &str) -> PathBuf {
    match framework(file) {
        "unit" => root.join(format!("tests/{file}.tcl")),
        _ => root.join(format!("tests/{}.tcl", file.replacen('/', "/tests/", 1))),
    }
}

/// The name of every file of every suite.
pub fn files(root: &Path) -> io::Result<Vec<String>> {
    let listed =
        Command::new("tclsh").args(["tests/test_helper.tcl", "--list-tests"]).current_dir(root).output()?;
    if !listed.status.success() {
        return Err(io::Error::other(String::from_utf8_lossy(&listed.stderr)));
    }
    let mut files: Vec<_> = String::from_utf8_lossy(&listed.stdout).lines().map(String::from).collect();
    // The suite's own list overlooks this one.
    files.push("unit/cluster/announced-endpoints".into());
    for framework in ["sentinel", "cluster"] {
        for entry in fs::read_dir(root.join("tests").join(framework).join("tests"))? {
            let name = entry?.file_name();
            files.extend(
                name.to_string_lossy().strip_suffix(".tcl").map(|stem| format!("{framework}/{stem}")),
            );
        }
    }
    files.retain(|file| SUITES.iter().any(|suite| suite.holds(file)));
    files.sort();
    files.dedup();
    Ok(files)
}
