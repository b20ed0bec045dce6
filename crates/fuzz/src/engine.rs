//! An engine without sockets, which all inputs on a thread share.

use std::cell::RefCell;

use redoubt_commands::{ClientId, ClientKind, Engine, Host, Peer};
use redoubt_config::Config;
use redoubt_resp::{Args, Frame, FrameError, split_args};

pub struct NoHost;

impl Host for NoHost {}

pub struct Session {
    pub engine: Engine,
    client: ClientId,
}

thread_local! {
    static SESSION: RefCell<Session> = RefCell::new(Session::new());
}

impl Session {
    fn new() -> Self {
        let mut config = Config::default();
        config.script_max_memory = 16 << 20;
        let mut engine = Engine::new(config, &[]).expect("the defaults are valid");
        let client = engine.connect(ClientKind::Normal, Peer::Unix { path: "fuzz".into(), descriptor: 0 });
        Self { engine, client }
    }

    /// Works with the engine, which has no keys at first.
    pub fn with<T>(work: impl FnOnce(&mut Self) -> T) -> T {
        SESSION.with_borrow_mut(|session| {
            session.run("FLUSHDB SYNC");
            work(session)
        })
    }

    pub fn run(&mut self, line: &str) -> Frame {
        let words = split_args(line.as_bytes()).expect("the quotes are balanced");
        self.call(&Vec::from_iter(words.iter().map(Vec::as_slice)))
    }

    /// Runs a command, which must give exactly one reply.
    pub fn call(&mut self, words: &[&[u8]]) -> Frame {
        self.engine.clock.refresh();
        self.engine.execute(&mut NoHost, self.client, &Args::new(words));
        let output = self.engine.clients[self.client].take_unsent();
        match Frame::parse(&output) {
            Ok(Some((reply, len))) if len == output.len() => reply,
            // A script may nest its reply more deeply than we read one.
            Err(FrameError::TooDeep) => Frame::Null,
            _ => panic!("the reply to {} is malformed", words[0].escape_ascii()),
        }
    }
}
