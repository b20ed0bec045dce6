//! An engine without sockets, for tests. Commands are lines, and replies are compact text.

use redoubt_config::Config;
use redoubt_resp::{Args, Frame, split_args};

use crate::{ClientId, ClientKind, Engine, Host, Peer, Targets};

struct NoHost;

impl Host for NoHost {}

pub struct Bench {
    pub engine: Engine,
    pub client: ClientId,
}

impl Bench {
    /// An engine with one client, whose effects are recorded.
    pub fn new() -> Self {
        let mut engine = Engine::new(Config::default(), &[]).unwrap();
        engine.effects.consumers = Targets::all();
        let client = engine.connect(ClientKind::Normal, Self::peer());
        Self { engine, client }
    }

    fn peer() -> Peer {
        Peer::Unix { path: "test".into(), descriptor: 0 }
    }

    pub fn connect(&mut self) -> ClientId {
        self.engine.connect(ClientKind::Normal, Self::peer())
    }

    /// Runs a line as the first client.
    pub fn run(&mut self, line: &str) -> String {
        self.run_as(self.client, line)
    }

    /// Runs a line, and gives all that the client has been sent: `OK`, `3`, `nil`, `-ERR ..` or `[a b]`.
    pub fn run_as(&mut self, client: ClientId, line: &str) -> String {
        let words = split_args(line.as_bytes()).unwrap();
        let words: Vec<&[u8]> = words.iter().map(Vec::as_slice).collect();
        self.engine.clock.refresh();
        self.engine.execute(&mut NoHost, client, &Args::new(&words));
        self.output(client)
    }

    /// Checks the replies to some lines.
    #[track_caller]
    pub fn expect(&mut self, exchanges: &[(&str, &str)]) {
        for (line, reply) in exchanges {
            assert_eq!(self.run(line), *reply, "in reply to {line}");
        }
    }

    /// Takes what a client has been sent.
    pub fn output(&mut self, client: ClientId) -> String {
        show_all(&self.engine.clients[client].take_unsent())
    }

    /// Takes the effects that replicas would get.
    pub fn effects(&mut self) -> String {
        self.engine
            .effects
            .take()
            .map_or(String::new(), |batch| show_all(&batch.commands_for(Targets::REPLICAS)))
    }

    /// Does the engine's background work until `done`.
    pub fn upkeep_until(&mut self, mut done: impl FnMut(&mut Self) -> bool) {
        while !done(self) {
            assert!(self.engine.clock.uptime().as_secs() < 60, "the condition never held");
            std::thread::sleep(self.engine.next_upkeep().saturating_sub(self.engine.clock.refresh()));
            self.engine.upkeep(&mut NoHost);
        }
    }
}

fn show_all(mut bytes: &[u8]) -> String {
    let frames = std::iter::from_fn(|| {
        let (frame, len) = Frame::parse(bytes).unwrap()?;
        bytes = &bytes[len..];
        Some(show(&frame))
    });
    frames.collect::<Vec<_>>().join(" ")
}

fn show(frame: &Frame) -> String {
    let list = |items: Vec<String>| format!("[{}]", items.join(" "));
    match frame {
        Frame::Error(text) => format!("-{text}"),
        Frame::Integer(number) => number.to_string(),
        Frame::Map(pairs) => list(pairs.iter().flat_map(|(key, value)| [show(key), show(value)]).collect()),
        _ if frame.is_null() => "nil".into(),
        _ => match (frame.as_array(), frame.as_bytes()) {
            (Some(items), _) => list(items.iter().map(show).collect()),
            (_, Some(bytes)) => String::from_utf8_lossy(bytes).into(),
            _ => format!("{frame:?}"),
        },
    }
}
