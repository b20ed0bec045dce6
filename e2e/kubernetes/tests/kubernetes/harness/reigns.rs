//! Shows that two primaries of a shard never accept writes at once.
//!
//! Every data pod is sent writes to one key throughout, whatever its role. A reign is an unbroken run of
//! acceptances on one connection. It surely lasted from the first reply until the last request, so two
//! reigns whose spans overlap are proof, however late the test's own threads run.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::sync::{Mutex, MutexGuard};
use std::thread;
use std::time::{Duration, Instant};

use super::{Db, Entrance, POLL, ensure, eventually};

/// In a cluster of up to four shards, it belongs to the first.
const KEY: &str = "{b}reigns";
const PACE: Duration = Duration::from_millis(30);

#[derive(Debug)]
struct Reign {
    ip: String,
    first_reply: Instant,
    last_request: Instant,
}

#[derive(Clone, Default)]
struct Reigns(Arc<Mutex<Vec<Reign>>>);

impl Db {
    /// Runs `disturbance`, and checks that no two pods accept writes to shard 0 at once until all has healed.
    /// Afterwards, the key that it wrote is gone.
    #[track_caller]
    pub fn has_one_primary_at_a_time(&self, disturbance: impl FnOnce()) {
        let reigns = &Reigns::default();
        thread::scope(|scope| {
            let (_running, stopped) = channel();
            scope.spawn(move || reigns.follow_pods(self, &stopped));
            reigns.wait_for_a_write();
            disturbance();
            self.wait_until_healed();
            reigns.wait_for_a_write();
        });
        self.with_client(|client| redis::cmd("DEL").arg(KEY).exec(client));
        let reigns = reigns.all();
        assert!(reigns.len() > 1, "the disturbance ended no reign");
        for (index, one) in reigns.iter().enumerate() {
            for other in reigns[..index].iter().filter(|other| other.ip != one.ip) {
                let overlap = one.first_reply < other.last_request && other.first_reply < one.last_request;
                assert!(!overlap, "two primaries accepted writes at once: {one:?} and {other:?}");
            }
        }
    }
}

impl Reigns {
    fn all(&self) -> MutexGuard<'_, Vec<Reign>> {
        self.0.lock().expect("the writers do not panic")
    }

    fn wait_for_a_write(&self) {
        let now = Instant::now();
        eventually(|| ensure(self.all().iter().any(|it| it.last_request > now), "no pod accepts writes"));
    }

    /// Keeps a writer on each address that a data pod has. One stops when its sender is dropped.
    fn follow_pods(&self, db: &Db, stopped: &Receiver<()>) {
        let login = &db.user("default", &db.password());
        thread::scope(|scope| {
            let mut writers = BTreeMap::<String, Sender<()>>::new();
            while goes_on(stopped, POLL) {
                let mut pods = db.pods();
                pods.retain(|pod| pod.shard().is_some() && !pod.ip().is_empty());
                writers.retain(|ip, _| pods.iter().any(|pod| pod.ip() == ip));
                for pod in pods {
                    writers.entry(pod.ip().into()).or_insert_with(|| {
                        let (running, stopped) = channel();
                        scope.spawn(move || self.write(login, pod.ip(), &stopped));
                        running
                    });
                }
            }
        });
    }

    fn write(&self, login: &Entrance, ip: &str, stopped: &Receiver<()>) {
        while goes_on(stopped, PACE) {
            let Ok(mut connection) = login.dial(ip, 6379) else { continue };
            let mut current: Option<usize> = None;
            while goes_on(stopped, PACE) {
                let request = Instant::now();
                match (redis::cmd("INCR").arg(KEY).exec(&mut *connection), current) {
                    (Ok(()), Some(index)) => self.all()[index].last_request = request,
                    (Ok(()), None) => {
                        let mut all = self.all();
                        current = Some(all.len());
                        all.push(Reign { ip: ip.into(), first_reply: Instant::now(), last_request: request });
                    }
                    (Err(error), _) if error.code().is_some() => current = None,
                    (Err(_), _) => break,
                }
            }
        }
    }
}

/// Waits for `pause`, and says whether the sender is still there.
fn goes_on(stopped: &Receiver<()>, pause: Duration) -> bool {
    stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout)
}
