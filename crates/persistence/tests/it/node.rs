//! The least of a server that uses a [`Persister`]: it appends 1, 2, 3... to one string.
//!
//! A write that is lost, repeated or out of order therefore shows in the data.

use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use redoubt_config::Config;
use redoubt_persistence::aof::Piece;
use redoubt_persistence::disk::SimulatedDisk;
use redoubt_persistence::{
    Header, Moment, Persister, Plan, Position, Recovery, RecoveryError, RecoveryStep, Task,
};
use redoubt_store::{Entry, Keyspace};

use crate::data;
use crate::snapshot::alarm;

const KEY: &[u8] = b"log";

pub struct Node {
    pub persister: Persister,
    pub keyspace: Keyspace,
    pub config: Config,
    /// The offset that the files stated when they were loaded.
    pub recovered_offset: Option<u64>,
    /// The number of writes in the data, and how many of those were there at the start.
    pub written: u64,
    loaded: u64,
    rung: Receiver<()>,
}

/// A configuration with the AOF on and synced always, and then these settings.
pub fn config(settings: &[(&str, &str)]) -> Config {
    let mut config = Config::default();
    for (name, value) in
        [("appendonly", "yes"), ("appendfsync", "always"), ("save", "")].iter().chain(settings)
    {
        config.set(name, value).unwrap();
    }
    config.dir = "/data".into();
    config
}

fn numbers(count: u64) -> String {
    (1..=count).map(|number| format!("{number},")).collect()
}

fn position(offset: u64) -> Position {
    Position { id: "a".repeat(40), offset, db: 0, extra: String::new() }
}

fn run(keyspace: &mut Keyspace, words: &[&[u8]]) {
    let db = keyspace.db_mut(0);
    match *words {
        [b"SELECT", b"0"] => {}
        [b"SET" | b"APPEND", KEY, value] => {
            let old = db.get(KEY).and_then(Entry::as_string).unwrap_or_default();
            db.insert(Entry::string(KEY, &[old, value].concat(), None));
        }
        _ => panic!("{words:?} was never written"),
    }
}

impl Node {
    pub fn start(disk: &SimulatedDisk, config: &Config) -> Result<Self, RecoveryError> {
        let (disk, (wake, rung), mut keyspace) = (Arc::new(disk.clone()), alarm(), data::empty());
        let target = (data::empty(), Default::default());
        let mut recovery =
            Recovery::start(disk.clone(), Plan::Start, config, target, Header::default(), wake.clone())?;
        let recovered = loop {
            match recovery.wait() {
                RecoveryStep::Piece(Piece::Base(base)) => keyspace = base.0,
                RecoveryStep::Piece(Piece::File(_)) => {}
                RecoveryStep::Piece(Piece::Commands(batch)) => batch.replay(|_, words| {
                    run(&mut keyspace, words);
                    Ok::<_, RecoveryError>(())
                })?,
                RecoveryStep::Done(outcome) => break outcome?,
            }
        };
        let log = keyspace.db(0).get(KEY).and_then(Entry::as_string).unwrap_or_default();
        let written = log.iter().filter(|&&byte| byte == b',').count() as u64;
        assert_eq!(str::from_utf8(log).unwrap(), numbers(written));

        let recovered_offset = recovered.position.as_ref().map(|position| position.offset);
        let mut persister = Persister::new(disk, wake);
        persister.resume(recovered)?;
        Ok(Self {
            persister,
            keyspace,
            config: config.clone(),
            recovered_offset,
            written,
            loaded: written,
            rung,
        })
    }

    pub fn write(&mut self) {
        self.written += 1;
        let number = format!("{},", self.written);
        let words = [b"APPEND", KEY, number.as_bytes()];
        run(&mut self.keyspace, &words);
        let commands = redoubt_resp::command_bytes(&words);
        self.persister.aof.append(&commands, self.written, Some(&position(self.written)), None);
    }

    /// How many writes have been acknowledged under `appendfsync always`.
    pub fn acknowledged(&self) -> u64 {
        self.persister.acknowledgeable(&self.config).unwrap_or(0).max(self.loaded)
    }

    pub fn at_this_moment<T>(&mut self, act: impl FnOnce(&mut Persister, Moment<'_>) -> T) -> T {
        let header = Header { position: Some(position(self.written)), ..Header::default() };
        let moment =
            Moment { keyspace: &mut self.keyspace, config: &self.config, header, changes: self.written };
        act(&mut self.persister, moment)
    }

    pub fn begin(&mut self, task: Task) {
        // A failure shows in the tally.
        let _ = self.at_this_moment(|persister, moment| persister.start(task, moment));
    }

    /// One turn of the event loop.
    pub fn turn(&mut self) -> bool {
        if let Some(task) = self.persister.due(&self.config, self.written) {
            self.begin(task);
        }
        self.persister.aof.append(&[], self.written, Some(&position(self.written)), None);
        self.persister.drive(&mut self.keyspace, &self.config, Duration::ZERO)
    }

    #[track_caller]
    pub fn run_until(&mut self, condition: impl Fn(&Self) -> bool) {
        let deadline = Instant::now() + Duration::from_secs(60);
        loop {
            let has_more = self.turn();
            if condition(self) {
                return;
            }
            assert!(Instant::now() < deadline, "the condition never held");
            if !has_more {
                let _ = self.rung.recv_timeout(Duration::from_millis(20));
            }
        }
    }

    /// Whether every write is acknowledged and no job is left.
    pub fn is_settled(&self) -> bool {
        self.acknowledged() == self.written
            && self.persister.running().is_none()
            && self.persister.aof.is_recording()
    }
}
