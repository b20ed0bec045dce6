//! The checkers, run as a user runs them.

use std::fs;
use std::path::Path;
use std::process::Command;

use redoubt_resp::command_bytes;

/// Whether it succeeded, and all that it printed.
fn cli(dir: &Path, arguments: &[&str]) -> (bool, String) {
    let output =
        Command::new(env!("CARGO_BIN_EXE_redoubt-cli")).current_dir(dir).args(arguments).output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn a_fix_says_what_it_drops_asks_first_and_keeps_the_original() {
    let dir = tempfile::tempdir().unwrap();
    let (dir, good) = (dir.path(), command_bytes(&["SET", "k", "v"]));
    let damaged = [&good[..], b"junk", &good].concat();
    fs::write(dir.join("a.manifest"), "file a.1.incr.aof seq 1 type i\n").unwrap();
    fs::write(dir.join("a.1.incr.aof"), &damaged).unwrap();

    for (arguments, words) in [
        (&["check-aof", "a.manifest"][..], "is not valid: it is damaged at byte 27"),
        (&["check-aof", "--fix", "a.manifest"], "drops the 31 bytes from byte 27 on, which start: \"junk*3"),
    ] {
        let (succeeded, report) = cli(dir, arguments);
        assert!(!succeeded && report.contains(words), "{report}");
        assert_eq!(fs::read(dir.join("a.1.incr.aof")).unwrap(), damaged);
    }

    assert!(cli(dir, &["check-aof", "--fix", "--yes", "a.manifest"]).0);
    assert_eq!(fs::read(dir.join("a.1.incr.aof")).unwrap(), good);
    assert_eq!(fs::read(dir.join("a.1.incr.aof.original")).unwrap(), damaged);
    assert!(cli(dir, &["check-aof", "a.manifest"]).0);
}

#[test]
fn an_rdb_is_summarized_or_its_fault_named() {
    let dir = tempfile::tempdir().unwrap();
    let rdb = b"REDIS0010\xfe\x20\x00\x01k\x01v\xff\0\0\0\0\0\0\0\0";
    for (length, expected, words) in
        [(rdb.len(), true, "database 32: 1 of type string"), (15, false, "cut short (at byte 15, key \"k\")")]
    {
        fs::write(dir.path().join("dump.rdb"), &rdb[..length]).unwrap();
        let (succeeded, report) = cli(dir.path(), &["check-rdb", "dump.rdb"]);
        assert!(succeeded == expected && report.contains(words), "{report}");
    }
}
