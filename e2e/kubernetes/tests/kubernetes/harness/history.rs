//! Clients that read and write a few keys at once, and the check of what they saw.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use redis::{ConnectionLike, RedisResult};
use serde_json::{Value, json};

use super::clients::Mode;
use super::{Entrance, Tool, ensure, eventually};

const CLIENTS: u64 = 3;
const KEYS: u64 = 4;
const PACE: Duration = Duration::from_millis(15);

/// Clients that run until they are stopped or dropped.
pub struct Observers {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<Vec<Value>>>,
}

struct Shared {
    entrance: Entrance,
    start: Instant,
    last_value: AtomicU64,
    answered: AtomicU64,
    is_stopping: AtomicBool,
}

impl Observers {
    pub fn start(entrance: Entrance) -> Observers {
        let (last_value, answered, is_stopping) = Default::default();
        let shared = Arc::new(Shared { entrance, start: Instant::now(), last_value, answered, is_stopping });
        let spawn = |_| {
            let shared = shared.clone();
            std::thread::spawn(move || shared.observe())
        };
        Observers { threads: (0..CLIENTS).map(spawn).collect(), shared }
    }

    pub fn wait_for_progress(&self) {
        let answered = || self.shared.answered.load(Ordering::Relaxed);
        let goal = answered() + 10 * KEYS;
        eventually(|| ensure(answered() >= goal, "reads and writes are not answered"));
    }

    /// Stops them, and gives every operation that may have had an effect.
    pub fn stop(mut self) -> Vec<Value> {
        self.shared.is_stopping.store(true, Ordering::Relaxed);
        self.threads.drain(..).flat_map(|thread| thread.join().expect("a client does not panic")).collect()
    }
}

impl Drop for Observers {
    fn drop(&mut self) {
        self.shared.is_stopping.store(true, Ordering::Relaxed);
    }
}

impl Shared {
    /// No command is ever sent again, as a client library would: that could make one write take effect twice.
    fn observe(&self) -> Vec<Value> {
        let (mut history, mut kept, mut redirected_to) = (Vec::new(), None, None);
        while !self.is_stopping.load(Ordering::Relaxed) {
            std::thread::sleep(PACE);
            let Ok(mut link) = kept.take().map_or_else(|| self.connect(redirected_to.take()), Ok) else {
                continue;
            };
            let (key, is_write) = (format!("{{b}}register:{}", fastrand::u64(..KEYS)), fastrand::bool());
            let (value, called) = (self.last_value.fetch_add(1, Ordering::Relaxed) + 1, self.now());
            let outcome = match is_write {
                true => redis::cmd("SET").arg(&key).arg(value).exec(&mut *link).map(|()| value),
                false => redis::cmd("GET").arg(&key).query(&mut *link).map(Option::unwrap_or_default),
            };
            let (value, returned) = match outcome {
                Ok(value) => (value, Some(self.now())),
                // An error from the server says that nothing was done.
                Err(error) if error.code().is_some() || !is_write => {
                    redirected_to = error.redirect_node().map(|(address, _)| address.to_owned());
                    continue;
                }
                Err(_) => (value, None),
            };
            history.push(
                json!({"key": key, "isWrite": is_write, "value": value, "called": called, "returned": returned}),
            );
            kept = returned.map(|_| link);
            self.answered.fetch_add(kept.is_some().into(), Ordering::Relaxed);
        }
        history
    }

    fn connect(&self, address: Option<String>) -> RedisResult<Box<dyn ConnectionLike + Send>> {
        let entrance = &self.entrance;
        if entrance.mode == Mode::Cluster {
            let ip = address.as_ref().and_then(|address| address.rsplit_once(':')).map(|(ip, _)| ip);
            return entrance.dial(ip.unwrap_or(&entrance.ip), 6379);
        }
        // Sentinel's clients check the role, since a Sentinel may be behind.
        let mut link = entrance.connect()?;
        let info: String = redis::cmd("INFO").arg("replication").query(&mut *link)?;
        if info.contains("role:master") {
            Ok(link)
        } else {
            Err(std::io::Error::other("not a primary").into())
        }
    }

    fn now(&self) -> u64 {
        self.start.elapsed().as_nanos() as u64
    }
}

/// Porcupine's verdict on a history.
pub fn check_history(history: &[Value]) -> Result<String, String> {
    let checker = std::env::var("LINEARIZABILITY").expect("e2e/test builds the checker");
    Tool::new(checker, "").input(json!(history)).try_run()
}
