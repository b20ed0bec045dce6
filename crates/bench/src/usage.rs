//! What a server costs, as the kernel sees it.

use std::fs;
use std::time::Duration;

use redoubt_testkit::Server;

/// Its resident memory, in bytes.
pub fn resident(server: &Server) -> f64 {
    let status = fs::read_to_string(format!("/proc/{}/status", server.pid())).expect("the server runs");
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).expect("the server runs");
    1024.0 * line.trim().trim_end_matches(" kB").parse::<f64>().expect("a size in kB")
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
