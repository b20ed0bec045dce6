//! Keeps the suites from dialling anything but their own servers.
//!
//! Where a test wants a primary that does not answer, it makes up an address, which on a real network
//! may be someone's. In our copy those become a loopback port that the run holds and leaves closed.

use std::path::Path;
use std::{fs, io};

/// Each file under `tests/`, and a made-up address in it.
const STRAYS: [(&str, &str); 8] = [
    ("sentinel/tests/includes/sentinel.conf", "10.0.0.1 30000"),
    ("sentinel/tests/07-down-conditions.tcl", "127.0.0.1 34567"),
    ("integration/psync2-pingoff.tcl", "127.0.0.1 1"),
    ("unit/functions.tcl", "127.0.0.1 1"),
    ("unit/scripting.tcl", "127.0.0.1 1"),
    ("unit/multi.tcl", "localhost 9999"),
    ("unit/multi.tcl", "localhsot 0"),
    ("unit/oom-score-adj.tcl", "localhost 1"),
];

/// Points every made-up address in the copy under `root` at `closed_port`.
pub fn redirect(root: &Path, closed_port: u16) -> io::Result<()> {
    for (file, address) in STRAYS {
        let path = root.join("tests").join(file);
        let text = fs::read_to_string(&path)?;
        if !text.contains(address) {
            return Err(io::Error::other(format!("{file} has changed: it no longer names {address}")));
        }
        fs::write(path, text.replace(address, &format!("127.0.0.1 {closed_port}")))?;
    }
    Ok(())
}
