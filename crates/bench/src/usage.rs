//! What a server costs, as the kernel sees it.

use std::fs;
use std::time::Duration;

use redoubt_testkit::Server;

/// Its resident memory, in bytes.
pub fn resident(server: &Server) -> f64 {
    size_in(&format!("/proc/{}/status", server.pid()), "VmRSS:").expect("the server runs")
}

/// Its resident memory, and the pages that its forked children do not share with it.
pub fn resident_with_children(server: &Server) -> f64 {
    let children =
        fs::read_to_string(format!("/proc/{0}/task/{0}/children", server.pid())).expect("the server runs");
    let private = |child| size_in(&format!("/proc/{child}/smaps_rollup"), "Private_Dirty:");
    resident(server) + children.split_whitespace().filter_map(private).sum::<f64>()
}

/// The most resident memory that it has had since [`forget_peak`].
pub fn peak_resident(server: &Server) -> f64 {
    size_in(&format!("/proc/{}/status", server.pid()), "VmHWM:").expect("the server runs")
}

/// Has the kernel start its record of the peak anew.
pub fn forget_peak(server: &Server) {
    fs::write(format!("/proc/{}/clear_refs", server.pid()), "5").expect("the server is ours");
}

/// The bytes that the line `name` of a file in /proc gives, unless the process has ended.
fn size_in(path: &str, name: &str) -> Option<f64> {
    let text = fs::read_to_string(path).ok()?;
    let line = text.lines().find_map(|line| line.strip_prefix(name))?;
    Some(1024.0 * line.trim().trim_end_matches(" kB").parse::<f64>().expect("a size in kB"))
}

/// Its resident memory, once that has not fallen by 1% for `patience`.
pub fn settled_resident(server: &Server, patience: Duration) -> f64 {
    let mut last = resident(server);
    loop {
        std::thread::sleep(patience);
        let now = resident(server);
        if now > 0.99 * last {
            return now;
        }
        last = now;
    }
}

/// The CPU time that its living threads have used.
pub fn cpu_time(server: &Server) -> Duration {
    let threads = fs::read_dir(format!("/proc/{}/task", server.pid())).expect("the server runs");
    let nanoseconds = threads.filter_map(|thread| {
        let stat = fs::read_to_string(thread.ok()?.path().join("schedstat")).ok()?;
        stat.split(' ').next()?.parse::<u64>().ok()
    });
    Duration::from_nanos(nanoseconds.sum())
}
