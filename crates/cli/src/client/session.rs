//! Runs commands and prints their replies, across redirections and reconnections.

use std::io::{IsTerminal, Write};

use redoubt_resp::Frame;

use super::connection::{self, Connection};
use super::{Options, print};
use crate::Result;

/// A cluster whose nodes disagree could otherwise send a command round for ever.
const MAX_REDIRECTIONS: usize = 16;

/// Commands whose reply is a page of text, which quoting would make unreadable.
const TEXT_COMMANDS: &[&str] = &[
    "info",
    "client list",
    "client info",
    "cluster nodes",
    "cluster info",
    "cluster members",
    "latency doctor",
    "memory doctor",
];

/// Commands after which the server speaks without being asked.
const FEED_COMMANDS: &[&str] = &["subscribe", "psubscribe", "ssubscribe", "monitor"];

pub struct Session {
    /// How to connect. It follows what the user's commands change, so that a new connection matches.
    pub options: Options,
    connection: Option<Connection>,
    is_raw: bool,
}

impl Session {
    pub fn open(options: Options) -> Result<Self> {
        let is_raw = options.raw || !(options.no_raw || std::io::stdout().is_terminal());
        Ok(Self { connection: Some(Connection::open(&options)?), options, is_raw })
    }

    pub fn prompt(&self) -> String {
        match (connection::name(&self.options), self.options.database) {
            (server, 0) => format!("{server}> "),
            (server, database) => format!("{server}[{database}]> "),
        }
    }

    /// Runs a command and prints its reply. After an error the next command reconnects.
    pub fn run(&mut self, words: &[Vec<u8>]) -> Result {
        self.run_connected(words).inspect_err(|_| self.connection = None)
    }

    fn run_connected(&mut self, words: &[Vec<u8>]) -> Result {
        let Some(reply) = self.call(words)? else {
            return if is_one_of(words, &["shutdown"]) {
                Ok(())
            } else {
                Err("The server closed the connection".into())
            };
        };
        match reply {
            Frame::Error(error) if self.options.exit_on_error => return Err(error.into()),
            Frame::Error(_) => return self.print(&reply, false),
            _ => self.print(&reply, is_one_of(words, TEXT_COMMANDS))?,
        }
        self.remember(words);
        while is_one_of(words, FEED_COMMANDS) {
            let message = self.connection()?.read()?;
            self.print(&message, false)?;
        }
        Ok(())
    }

    fn call(&mut self, words: &[Vec<u8>]) -> Result<Option<Frame>> {
        for _ in 0..MAX_REDIRECTIONS {
            self.connection()?.send(words)?;
            let reply = self.read_reply(words)?;
            let error = reply.as_ref().and_then(Frame::as_error).filter(|_| self.options.cluster);
            match error.map(|error| error.split(' ').collect::<Vec<_>>()).as_deref() {
                Some(&[kind @ ("MOVED" | "ASK"), slot, address]) => {
                    self.redirect(kind == "ASK", slot, address)?
                }
                _ => return Ok(reply),
            }
        }
        Err(format!("The command was redirected {MAX_REDIRECTIONS} times; the nodes disagree about its slot")
            .into())
    }

    /// Prints the pushes that come first, unless a push is the answer.
    fn read_reply(&mut self, words: &[Vec<u8>]) -> Result<Option<Frame>> {
        let is_answered_by_push = words[0].to_ascii_lowercase().ends_with(b"subscribe");
        loop {
            match self.connection()?.read_unless_closed()? {
                Some(push @ Frame::Push(_)) if !is_answered_by_push => self.print(&push, false)?,
                reply => return Ok(reply),
            }
        }
    }

    fn redirect(&mut self, is_asking: bool, slot: &str, address: &str) -> Result {
        let (host, port) = address.rsplit_once(':').ok_or("A redirection names no port")?;
        // No host means the same one.
        if !host.is_empty() {
            self.options.host = host.into();
        }
        (self.options.port, self.options.socket, self.connection) = (port.parse()?, None, None);
        if !self.is_raw {
            println!("-> Redirected to slot [{slot}] located at {address}");
        }
        if is_asking {
            self.connection()?.expect_success(&["ASKING"])?;
        }
        Ok(())
    }

    fn remember(&mut self, words: &[Vec<u8>]) {
        let arguments: Vec<_> =
            words[1..].iter().map(|word| String::from_utf8_lossy(word).into_owned()).collect();
        let options = &mut self.options;
        match (&*words[0].to_ascii_lowercase(), &arguments[..]) {
            (b"select", [number]) => options.database = number.parse().unwrap_or(options.database),
            (b"auth", [user @ .., password]) => {
                (options.user, options.password) = (user.first().cloned(), Some(password.clone()))
            }
            (b"hello", [version, ..]) => options.resp3 = version == "3",
            _ => {}
        }
    }

    fn connection(&mut self) -> Result<&mut Connection> {
        let connection = self.connection.take().map_or_else(|| Connection::open(&self.options), Ok)?;
        Ok(self.connection.insert(connection))
    }

    fn print(&self, reply: &Frame, is_text: bool) -> Result {
        let mut text =
            if self.is_raw || is_text { print::raw(reply) } else { print::formatted(reply).into_bytes() };
        if !(is_text && text.ends_with(b"\n")) {
            text.push(b'\n');
        }
        Ok(std::io::stdout().write_all(&text)?)
    }
}

/// Whether `words` start with one of `commands`, which may be of two words.
pub fn is_one_of(words: &[Vec<u8>], commands: &[&str]) -> bool {
    commands.iter().any(|command| {
        let mut names = command.split(' ').enumerate();
        names.all(|(index, name)| {
            words.get(index).is_some_and(|word| word.eq_ignore_ascii_case(name.as_bytes()))
        })
    })
}
