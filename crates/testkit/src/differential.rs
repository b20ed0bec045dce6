//! Sends the same random commands to two servers, and compares replies, keyspace events and the final data.

use redoubt_resp::{Frame, command_bytes, format_f64, parse_f64};

use crate::{Agreement, Call, Client, Dump, RandomCommands, Server};

/// The directives that decide when a collection leaves its packed form.
const PACKING_LIMITS: [&str; 5] = [
    "list-max-listpack-size",
    "hash-max-listpack-entries",
    "set-max-listpack-entries",
    "set-max-intset-entries",
    "zset-max-listpack-entries",
];

/// How many commands are sent at once. Events are compared after each batch.
const PIPELINE: usize = 20;

/// Empties both servers and runs `steps` commands or transactions of `seed` on them, or describes the first
/// difference. Odd seeds speak RESP3, and every other pair of seeds keeps few collections packed.
pub fn compare_servers(servers: [&Server; 2], seed: u64, steps: usize) -> Result<(), String> {
    let mut pair = Pair(servers.map(|server| Side::prepare(server, seed)));
    let calls = Vec::from_iter(RandomCommands::new(seed).take(steps).flatten());
    calls
        .split_inclusive(is_spop)
        .flat_map(|run| run.chunks(PIPELINE))
        .try_for_each(|batch| pair.run(batch))
        .and_then(|()| pair.compare_data())
        .map_err(|error| format!("seed {seed}: {error}"))
}

struct Side {
    client: Client,
    subscriber: Client,
}

impl Side {
    fn prepare(server: &Server, seed: u64) -> Self {
        let (mut client, mut subscriber) = (server.client(), server.client());
        client.ok("FLUSHALL");
        // Not FUNCTION FLUSH, which can crash Redis 8.2 after these commands.
        client.run("FUNCTION DELETE library");
        client.ok("CONFIG SET notify-keyspace-events EAn");
        for directive in PACKING_LIMITS {
            client.ok(format!("CONFIG SET {directive} {}", if seed & 2 == 0 { 128 } else { 3 }));
        }
        client.run(format!("HELLO {}", 2 + seed % 2));
        subscriber.run("PSUBSCRIBE __keyevent@*");
        Self { client, subscriber }
    }

    /// The events that came before the reply to a PING.
    fn events(&mut self) -> Vec<String> {
        self.subscriber.send("PING");
        std::iter::from_fn(|| match self.subscriber.read().as_array()? {
            [_, _, channel, key] => Some(format!("{} {}", show(channel), show(key))),
            _ => None,
        })
        .collect()
    }

    /// Undoes an SPOP, whose choice is each server's own, and checks that it removed what it returned.
    fn put_back(&mut self, spop: &Call, popped: &Frame) -> Result<(), String> {
        let members = popped.as_array().unwrap_or(std::slice::from_ref(popped));
        for member in members.iter().filter_map(Frame::as_bytes) {
            if self.client.call(&[b"SADD", &spop.words[1][..], member]) != Frame::Integer(1) {
                return Err(format!("SPOP returned {} and left a member behind", show(popped)));
            }
        }
        Ok(())
    }
}

struct Pair([Side; 2]);

impl Pair {
    /// Runs `batch`, of which only the last call may be an SPOP.
    fn run(&mut self, batch: &[Call]) -> Result<(), String> {
        self.send(batch);
        for call in batch {
            let replies = self.receive(call)?;
            if is_spop(call) {
                self.0.iter_mut().zip(&replies).try_for_each(|(side, popped)| side.put_back(call, popped))?;
            }
        }
        let [left, right] = self.0.each_mut().map(Side::events);
        let Some(at) = (0..left.len().max(right.len())).find(|&at| left.get(at) != right.get(at)) else {
            return Ok(());
        };
        let calls = Vec::from_iter(batch.iter().map(Call::to_string)).join("\n    ");
        Err(format!("event {:?} against {:?}, in\n    {calls}", left.get(at), right.get(at)))
    }

    fn send(&mut self, calls: &[Call]) {
        let bytes = Vec::from_iter(calls.iter().flat_map(|call| command_bytes(&call.words)));
        self.0.iter_mut().for_each(|side| side.client.send_bytes(&bytes));
    }

    /// The replies to `call`, if they agree.
    fn receive(&mut self, call: &Call) -> Result<[Frame; 2], String> {
        let lost = |error| format!("{call}\n  no reply: {error}");
        let [left, right] = self.0.each_mut().map(|side| side.client.try_read().map_err(lost));
        let [left, right] = [left?, right?].map(|reply| respelled(call, reply));
        let right = with_older_errors(right, &left);
        if call.agreement.holds(&left, &right) || resumes_a_scan(call, [&left, &right]) {
            Ok([left, right])
        } else {
            Err(format!("{call}\n  reply {}\n  against {}", show(&left), show(&right)))
        }
    }

    /// Runs one call, and gives the first side's reply.
    fn call(&mut self, call: &Call) -> Result<Frame, String> {
        self.send(std::slice::from_ref(call));
        self.receive(call).map(|[left, _]| left)
    }

    fn compare_data(&mut self) -> Result<(), String> {
        self.0.iter_mut().for_each(|side| drop(side.client.run("HELLO 2")));
        for db in [b"0", b"1"] {
            self.call(&Call::exact(&[b"SELECT", db]))?;
            let keys = self.call(&Call::new(Agreement::Unordered, &[b"KEYS", b"*"]))?;
            strings(&keys).try_for_each(|key| self.align_expiries(key))?;
        }
        let [left, right] = self.0.each_mut().map(|side| Dump::of(&mut side.client));
        left.differences(&right).first().map_or(Ok(()), |difference| Err(format!("at the end: {difference}")))
    }

    /// Checks that the expiries of a key and its fields differ only by the clock, and then makes them equal.
    fn align_expiries(&mut self, key: &[u8]) -> Result<(), String> {
        const LATER: &[u8] = b"5000000000000";
        let mut calls = vec![
            Call::new(Agreement::Near, &[b"PEXPIRETIME", key]),
            Call::exact(&[b"PEXPIREAT", key, LATER, b"XX"]),
        ];
        for field in strings(&self.call(&Call::new(Agreement::Unordered, &[b"HKEYS", key]))?) {
            calls.push(Call::new(Agreement::Near, &[b"HPEXPIRETIME", key, b"FIELDS", b"1", field]));
            calls.push(Call::exact(&[b"HPEXPIREAT", key, LATER, b"XX", b"FIELDS", b"1", field]));
        }
        self.send(&calls);
        calls.iter().try_for_each(|call| self.receive(call).map(drop))
    }
}

fn is_spop(call: &Call) -> bool {
    call.words[0].eq_ignore_ascii_case(b"SPOP")
}

/// Evens out the scores that Redis spells in two ways, by the size of the sorted set: -0, and all in ZSCAN.
fn respelled(call: &Call, reply: Frame) -> Frame {
    match reply {
        Frame::Array(items) => Frame::Array(items.into_iter().map(|item| respelled(call, item)).collect()),
        Frame::Bulk(text) if text == b"-0" || call.words[0].eq_ignore_ascii_case(b"ZSCAN") => {
            Frame::Bulk(parse_f64(&text).map_or(text, |score| format_f64(score + 0.0).as_bytes().to_vec()))
        }
        other => other,
    }
}

/// Puts the `older` wording in place of the errors that Redis has reworded since 7.4, which is what we report.
fn with_older_errors(reply: Frame, older: &Frame) -> Frame {
    match (reply, older) {
        (Frame::Array(items), Frame::Array(older)) if items.len() == older.len() => Frame::Array(
            items.into_iter().zip(older).map(|(item, old)| with_older_errors(item, old)).collect(),
        ),
        (reply, _) if reply.as_error().zip(older.as_error()).is_some_and(is_reworded) => older.clone(),
        (reply, _) => reply,
    }
}

fn is_reworded((new, old): (&str, &str)) -> bool {
    const OLD_ABOUT_FIELDS: [&str; 3] = ["fields", "'hsetex' command", "'hgetex' command"];
    const NEW_ABOUT_FIELDS: [&str; 3] = ["fields", "err unknown argument: ", "err wrong number of arguments"];
    let mentions = |text: &str, parts: [&str; 3]| parts.iter().any(|part| text.to_lowercase().contains(part));
    old.strip_suffix(", with args beginning with: ") == Some(new)
        || (mentions(old, OLD_ABOUT_FIELDS) && mentions(new, NEW_ABOUT_FIELDS))
}

/// Whether both servers took a cursor other than 0, which means something different to each.
fn resumes_a_scan(call: &Call, replies: [&Frame; 2]) -> bool {
    let cursor = call.words.get(if call.words[0].eq_ignore_ascii_case(b"SCAN") { 1 } else { 2 });
    call.agreement == Agreement::Scan
        && cursor.is_some_and(|cursor| cursor != b"0")
        && replies.iter().all(|reply| reply.as_array().is_some())
}

fn strings(reply: &Frame) -> impl Iterator<Item = &[u8]> {
    reply.as_array().unwrap_or_default().iter().filter_map(Frame::as_bytes)
}

fn show(frame: &Frame) -> String {
    match frame {
        Frame::Bulk(bytes) => format!("\"{}\"", bytes.escape_ascii()),
        Frame::Array(items) => format!("[{}]", Vec::from_iter(items.iter().map(show)).join(" ")),
        other => format!("{other:?}"),
    }
}
