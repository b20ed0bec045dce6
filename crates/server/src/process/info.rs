//! The fields of INFO that come from the operating system.

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeVal;
use redoubt_commands::{Fields, Section};
use redoubt_store::memory;

/// Adds what the operating system knows to a section of INFO.
pub fn info(section: Section, fields: &mut Fields) {
    match section {
        Section::Server => {
            if let Ok(name) = nix::sys::utsname::uname() {
                fields.add(
                    "os",
                    format_args!(
                        "{} {} {}",
                        name.sysname().display(),
                        name.release().display(),
                        name.machine().display()
                    ),
                );
            }
            fields.add("multiplexing_api", "epoll");
            fields.add("process_id", std::process::id());
            fields.add("process_supervised", "no");
            fields.add("executable", std::env::current_exe().unwrap_or_default().display());
        }
        Section::Memory => {
            let (resident, used) = (memory::reported_size("/proc/self/status", "VmRSS:"), memory::used());
            fields.bytes("used_memory_rss", resident as u64);
            fields.bytes("total_system_memory", memory::reported_size("/proc/meminfo", "MemTotal:") as u64);
            fields.add("mem_fragmentation_ratio", format_args!("{:.2}", resident as f64 / used as f64));
            fields.add("mem_fragmentation_bytes", resident as i64 - used as i64);
        }
        Section::Cpu => {
            let users = [
                ("", UsageWho::RUSAGE_SELF),
                ("_children", UsageWho::RUSAGE_CHILDREN),
                ("_main_thread", UsageWho::RUSAGE_THREAD),
            ];
            let seconds = |time: TimeVal| format!("{}.{:06}", time.tv_sec(), time.tv_usec());
            for (suffix, usage) in
                users.into_iter().filter_map(|(suffix, who)| Some((suffix, getrusage(who).ok()?)))
            {
                fields.add(format_args!("used_cpu_sys{suffix}"), seconds(usage.system_time()));
                fields.add(format_args!("used_cpu_user{suffix}"), seconds(usage.user_time()));
            }
        }
        _ => {}
    }
}
