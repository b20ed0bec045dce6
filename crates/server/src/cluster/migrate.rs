//! `MIGRATE`: moving single keys to another server.
//!
//! It holds up the whole server until the target answers, as in Redis. That is what makes the move atomic.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use redoubt_commands::prelude::*;
use redoubt_commands::{Span, Start, dump};
use redoubt_resp::encode_command;

use crate::net::Tls;
use crate::shell::Shell;

const KEYS: Access = Access::POPS;

pub const COMMANDS: &[Command] = &[Command::new("migrate", AtLeast(6), migrate)
    .flags(&[WRITE])
    .category(Categories::DANGEROUS)
    .keys(&[
        KeySpec::at(3, KEYS),
        KeySpec {
            start: Start::After { keyword: "KEYS", from: -2 },
            span: Span::Range { last: -1, step: 1, limit: 0 },
            access: KEYS.union(Access::INCOMPLETE),
        },
    ])
    .key_finder(|words, visit| Request::parse(words).map_or(3..4, |request| request.keys).for_each(|at| visit(at, KEYS)))
    .tips(&["nondeterministic_output"])
    .doc(
        "host port key destination-db timeout [COPY] [REPLACE] [AUTH password|AUTH2 username password] [KEYS key [key ...]]",
        "Moves keys to another server.",
    )];

const MAX_TARGETS: usize = 64;
/// How long an unused connection stays open.
const IDLE: Duration = Duration::from_secs(10);
const LONGEST_LINE: u64 = 4096;

/// Open connections, by host and port, with the time of their last use.
#[derive(Default)]
pub struct Targets(BTreeMap<(String, u16), (Connection, Duration)>);

trait Duplex: Read + Write {}

impl<T: Read + Write> Duplex for T {}

struct Connection {
    stream: BufReader<Box<dyn Duplex>>,
    /// The socket beneath, for its timeouts.
    socket: TcpStream,
}

impl Targets {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn close_idle(&mut self, now: Duration) {
        self.0.retain(|_, (_, used)| now < *used + IDLE);
    }
}

/// The options, with the positions of the words that they span.
struct Request {
    copy: bool,
    replace: bool,
    credentials: std::ops::Range<usize>,
    keys: std::ops::Range<usize>,
}

impl Request {
    fn parse(words: &[&[u8]]) -> Result<Self> {
        let mut request = Self { copy: false, replace: false, credentials: 0..0, keys: 3..4 };
        let mut at = 6;
        while let Some(word) = words.get(at) {
            at += 1;
            match Keyword::new(word).as_str() {
                "COPY" => request.copy = true,
                "REPLACE" => request.replace = true,
                "AUTH" if at < words.len() => request.credentials = at..at + 1,
                "AUTH2" if at + 1 < words.len() => request.credentials = at..at + 2,
                "KEYS" if words[3].is_empty() => return Ok(Self { keys: at..words.len(), ..request }),
                "KEYS" => {
                    return Err(Error::new(
                        "When using MIGRATE KEYS option, the key argument must be set to the empty string",
                    ));
                }
                _ => return Err(Error::SYNTAX),
            }
            at = at.max(request.credentials.end);
        }
        Ok(request)
    }
}

fn migrate(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let request = Request::parse(args).inspect_err(|_| (6..args.len()).for_each(|at| cx.redact(at)))?;
    // A login that a later one replaces is a secret too.
    let is_keyword =
        |at: usize| ["auth", "auth2", "copy", "replace"].iter().any(|word| parse::is(args[at], word));
    for at in (6..request.credentials.end).filter(|&at| request.credentials.contains(&at) || !is_keyword(at))
    {
        cx.redact(at);
    }
    let timeout = u64::try_from(parse::integer(args[5])?).ok().filter(|&millis| millis > 0).unwrap_or(1000);
    parse::integer(args[4])?;

    let mut commands = Vec::new();
    if !request.credentials.is_empty() {
        encode_command(&mut commands, &[&[&b"AUTH"[..]], &args[request.credentials.clone()]].concat());
    }
    encode_command(&mut commands, &[b"SELECT", args[4]]);
    let preamble = 1 + usize::from(!request.credentials.is_empty());
    let mut keys = args[request.keys.clone()].to_vec();
    keys.retain(|key| encode_restore(cx, key, request.replace, &mut commands));
    if keys.is_empty() {
        reply.simple("NOKEY");
        return Ok(());
    }

    let (shell, engine) = Shell::of(cx);
    let exchange = Exchange {
        commands: &commands,
        count: preamble + keys.len(),
        timeout: Duration::from_millis(timeout),
        tls: engine.config.tls_cluster.then_some(&shell.links.tls),
    };
    let (answers, outcome) =
        exchange.run(&mut shell.cluster.targets, args[1], args[2], engine.clock.uptime());
    let is_accepted = |answer: &String| !answer.starts_with('-');
    if !request.copy && answers.iter().take(preamble).all(is_accepted) {
        let moved = keys.iter().zip(answers.iter().skip(preamble)).filter(|(_, answer)| is_accepted(answer));
        let moved: Vec<&[u8]> = moved.map(|(&key, _)| key).filter(|key| cx.delete(key)).collect();
        if !moved.is_empty() {
            cx.propagate(&[&[&b"DEL"[..]], &moved[..]].concat());
        }
    }
    match answers.iter().find(|answer| !is_accepted(answer)) {
        Some(error) => {
            Err(Error::new(format_args!("Target instance replied with error: {}", error[1..].trim_end())))
        }
        None => outcome.map(|()| reply.ok()),
    }
}

/// Appends the command that recreates `key`, and tells whether there is such a key.
fn encode_restore(cx: &mut Context<'_>, key: &[u8], replace: bool, out: &mut Vec<u8>) -> bool {
    let Some(place) = cx.find(key, Lookup::Read) else { return false };
    let entry = cx.db().at(place);
    let ttl = entry.expiry().map_or(0, |at| at.saturating_sub(cx.now()).max(1)).to_string();
    let name = if cx.engine.config.cluster_enabled { "RESTORE-ASKING" } else { "RESTORE" };
    let words = [name.as_bytes(), key, ttl.as_bytes(), &dump::payload(cx, entry), b"REPLACE"];
    encode_command(out, &words[..4 + usize::from(replace)]);
    true
}

/// Commands for a target, and how many one-line answers they have.
struct Exchange<'a> {
    commands: &'a [u8],
    count: usize,
    timeout: Duration,
    tls: Option<&'a Tls>,
}

impl Exchange<'_> {
    /// Gives the answers that came, and the error for the client if some did not.
    fn run(&self, targets: &mut Targets, host: &[u8], port: &[u8], now: Duration) -> (Vec<String>, Result) {
        let port = redoubt_resp::parse_i64(port).and_then(|port| u16::try_from(port).ok());
        let address = (String::from_utf8_lossy(host).into_owned(), port.unwrap_or(0));
        let (mut answers, mut cached) = (Vec::new(), targets.0.remove(&address));
        loop {
            let is_cached = cached.is_some();
            let Ok(mut stream) =
                cached.take().map_or_else(|| self.connect(&address), |(stream, _)| Ok(stream))
            else {
                return (answers, Err(Error::fixed("IOERR error or timeout connecting to the client")));
            };
            let written = self.write(&mut stream).map_err(|error| ("writing", error));
            match written
                .and_then(|()| self.read(&mut stream, &mut answers).map_err(|error| ("reading", error)))
            {
                Ok(()) => {
                    if targets.len() >= MAX_TARGETS {
                        targets.0.pop_first();
                    }
                    targets.0.insert(address, (stream, now));
                    return (answers, Ok(()));
                }
                // The target may have closed the connection since its last use.
                Err((_, error))
                    if is_cached && answers.is_empty() && error.kind() != io::ErrorKind::WouldBlock => {}
                Err((doing, _)) => {
                    return (
                        answers,
                        Err(Error::with_code(
                            "IOERR",
                            format_args!("error or timeout {doing} to target instance"),
                        )),
                    );
                }
            }
        }
    }

    fn connect(&self, address: &(String, u16)) -> io::Result<Connection> {
        let mut attempts =
            address.to_socket_addrs()?.map(|address| TcpStream::connect_timeout(&address, self.timeout));
        let socket = attempts.find_map(io::Result::ok).ok_or(io::ErrorKind::NotConnected)?;
        socket.set_nodelay(true)?;
        let stream: Box<dyn Duplex> = match self.tls {
            Some(tls) => Box::new(tls.wrap_blocking(socket.try_clone()?)?),
            None => Box::new(socket.try_clone()?),
        };
        Ok(Connection { stream: BufReader::new(stream), socket })
    }

    fn write(&self, Connection { stream, socket }: &mut Connection) -> io::Result<()> {
        socket.set_write_timeout(Some(self.timeout))?;
        socket.set_read_timeout(Some(self.timeout))?;
        stream.get_mut().write_all(self.commands)?;
        stream.get_mut().flush()
    }

    fn read(&self, Connection { stream, .. }: &mut Connection, answers: &mut Vec<String>) -> io::Result<()> {
        while answers.len() < self.count {
            let mut line = Vec::new();
            stream.by_ref().take(LONGEST_LINE).read_until(b'\n', &mut line)?;
            // Anything but a plain answer must not pass for success, since the key would then be deleted.
            if !matches!(line[..], [b'+' | b'-', .., b'\n']) {
                return Err(io::ErrorKind::InvalidData.into());
            }
            answers.push(String::from_utf8_lossy(&line).into_owned());
        }
        Ok(())
    }
}
