//! Work on other threads, and the way back to the main one.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};

use redoubt_commands::Engine;

use crate::net::Poller;
use crate::shell::Shell;

/// Something to do on the main thread.
pub type Completion = Box<dyn FnOnce(&mut Shell, &mut Engine) + Send>;

/// The main thread's inbox.
pub struct Jobs {
    mailbox: Mailbox,
    completions: mpsc::Receiver<Completion>,
}

/// Reaches the main thread from any other.
#[derive(Clone)]
pub struct Mailbox {
    completions: mpsc::Sender<Completion>,
    alarm: Arc<Alarm>,
}

struct Alarm {
    waker: mio::Waker,
    /// Cleared only by the main thread, before it looks for work, so that no wake-up is lost.
    is_ringing: AtomicBool,
}

impl Jobs {
    pub fn new(poller: &Poller) -> io::Result<Self> {
        let (sender, completions) = mpsc::channel();
        let alarm = Arc::new(Alarm { waker: poller.waker()?, is_ringing: AtomicBool::new(false) });
        Ok(Self { mailbox: Mailbox { completions: sender, alarm }, completions })
    }

    pub fn mailbox(&self) -> &Mailbox {
        &self.mailbox
    }

    /// A function that causes a turn of the loop, from any thread.
    pub fn wake(&self) -> Arc<dyn Fn() + Send + Sync> {
        let alarm = self.mailbox.alarm.clone();
        Arc::new(move || alarm.ring())
    }

    pub fn next_completion(&self) -> Option<Completion> {
        self.mailbox.alarm.is_ringing.swap(false, Ordering::AcqRel);
        self.completions.try_recv().ok()
    }
}

impl Mailbox {
    /// Has the main thread run `completion` in its next turn.
    pub fn post(&self, completion: impl FnOnce(&mut Shell, &mut Engine) + Send + 'static) {
        if self.completions.send(Box::new(completion)).is_ok() {
            self.alarm.ring();
        }
    }

    /// Runs `work` on a thread of its own, and then `done` on the main thread.
    pub fn spawn<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> io::Result<T> + Send + 'static,
        done: impl FnOnce(&mut Shell, &mut Engine, io::Result<T>) + Clone + Send + 'static,
    ) {
        let (mailbox, failed) = (self.clone(), done.clone());
        let thread = std::thread::Builder::new().name("job".into()).spawn(move || {
            let result = work();
            mailbox.post(|shell, engine| done(shell, engine, result));
        });
        if let Err(error) = thread {
            self.post(|shell, engine| failed(shell, engine, Err(error)));
        }
    }
}

impl Alarm {
    fn ring(&self) {
        if !self.is_ringing.swap(true, Ordering::AcqRel) {
            // Should this fail, the next tick does the same.
            _ = self.waker.wake();
        }
    }
}
