//! A child process that cannot outlive the test, even one that is itself killed.
#![allow(unsafe_code)]

use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus};
use std::sync::LazyLock;
use std::sync::mpsc::{Sender, channel};

/// A signal that tests send.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(i32)]
pub enum Signal {
    /// Asks for a clean shutdown.
    Terminate = libc::SIGTERM,
    /// A crash.
    Kill = libc::SIGKILL,
    /// Freezes the process, so that its peers meet silence.
    Stop = libc::SIGSTOP,
    /// Thaws it.
    Continue = libc::SIGCONT,
}

/// A child in a process group of its own. Dropping it kills the group, forked children included.
#[derive(Debug)]
pub struct Process {
    child: Child,
    /// Set once the child is reaped, after which its id may be another's.
    status: Option<ExitStatus>,
}

type SpawnRequest = (Command, Sender<io::Result<Child>>);

/// The kernel kills a child when the *thread* that forked it ends, so one lasting thread forks them all.
static SPAWNER: LazyLock<Sender<SpawnRequest>> = LazyLock::new(|| {
    let (requests, queue) = channel::<SpawnRequest>();
    std::thread::spawn(move || {
        for (mut command, answer) in queue {
            answer.send(command.spawn()).expect("the requester waits for the answer");
        }
    });
    requests
});

impl Process {
    /// Starts `command`.
    pub fn spawn(mut command: Command) -> io::Result<Self> {
        // SAFETY: the closure makes one async-signal-safe system call and touches no memory.
        unsafe {
            command.process_group(0).pre_exec(|| match libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL) {
                0 => Ok(()),
                _ => Err(io::Error::last_os_error()),
            });
        }
        let (answer, child) = channel();
        SPAWNER.send((command, answer)).expect("the spawner never ends");
        Ok(Self { child: child.recv().expect("the spawner answers")?, status: None })
    }

    /// Its process id.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Sends a signal, unless the process has ended.
    pub fn signal(&self, signal: Signal) {
        self.send(self.id() as i32, signal);
    }

    /// How it ended, if it has. Whatever it left running is then killed.
    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        if self.status.is_none() && self.has_ended() {
            self.kill();
        }
        self.status
    }

    /// Kills the whole group, and waits for the process to be gone.
    pub fn kill(&mut self) {
        self.send(-(self.id() as i32), Signal::Kill);
        self.status = self.child.wait().ok();
    }

    /// Looks without reaping, so that the id still names the group.
    fn has_ended(&self) -> bool {
        // SAFETY: `siginfo_t` is plain data, for which zeroes are valid; `waitid` writes only there, and
        // leaves the process id zero while the child runs.
        unsafe {
            let mut info: libc::siginfo_t = std::mem::zeroed();
            libc::waitid(libc::P_PID, self.id(), &mut info, libc::WEXITED | libc::WNOHANG | libc::WNOWAIT);
            info.si_pid() != 0
        }
    }

    fn send(&self, target: i32, signal: Signal) {
        if self.status.is_none() {
            // SAFETY: `kill` touches no memory, and the id is ours until the child is reaped.
            unsafe { libc::kill(target, signal as i32) };
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}
