//! Sends the same random commands to two servers, and compares replies, keyspace events and the final data.

use redoubt_resp::{Frame, command_bytes};

use crate::{Agreement, Call, Client, Dump, RandomCommands, Server};

/// The directives that decide when a collection leaves its packed form.
const PACKING_LIMITS: [&str; 5] = [
    "list-max-listpack-size",
    "hash-max-listpack-entries",
    "set-max-listpack-entries",
    "set-max-intset-entries",
    "zset-max-listpack-entries",
];

/// Empties both servers and runs `steps` commands or transactions of `seed` on them, or describes the first
/// difference. Odd seeds speak RESP3, and every other pair of seeds keeps few collections packed.
pub fn compare_servers(servers: [&Server; 2], seed: u64, steps: usize) -> Result<(), String> {
    let mut pair = Pair(servers.map(|server| Side::prepare(server, seed)));
    RandomCommands::new(seed)
        .take(steps)
        .enumerate()
        .try_for_each(|(step, calls)| pair.step(&calls).map_err(|error| format!("step {step}: {error}")))
        .and_then(|()| pair.compare_data())
        .map_err(|error| format!("seed {seed}, {error}"))
}

struct Side {
    client: Client,
    subscriber: Client,
}

impl Side {
    fn prepare(server: &Server, seed: u64) -> Self {
        let (mut client, mut subscriber) = (server.client(), server.client());
        for line in ["FLUSHALL", "FUNCTION FLUSH", "CONFIG SET notify-keyspace-events EAn"] {
            client.ok(line);
        }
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
    fn put_back(&mut self, key: &[u8], popped: &Frame) -> Result<(), String> {
        let members = popped.as_array().unwrap_or(std::slice::from_ref(popped));
        for member in members.iter().filter_map(Frame::as_bytes) {
            if self.client.call(&[b"SADD", key, member]) != Frame::Integer(1) {
                return Err(format!("SPOP returned {} and left a member behind", show(popped)));
            }
        }
        Ok(())
    }
}

struct Pair([Side; 2]);

impl Pair {
    fn step(&mut self, calls: &[Call]) -> Result<(), String> {
        let described = || Vec::from_iter(calls.iter().map(Call::to_string)).join("; ");
        for call in calls {
            self.call(call).map_err(|error| format!("{}\n{error}", described()))?;
        }
        let [left, right] = self.0.each_mut().map(Side::events);
        if left == right {
            Ok(())
        } else {
            Err(format!("{}\n  events {left:?}\n  against {right:?}", described()))
        }
    }

    /// Runs one call on both sides, and returns the first side's reply.
    fn call(&mut self, call: &Call) -> Result<Frame, String> {
        self.0.iter_mut().for_each(|side| side.client.send_bytes(&command_bytes(&call.words)));
        let [left, right] = self.0.each_mut().map(|side| side.client.try_read());
        let lost = |error| format!("  no reply: {error}");
        let (left, right) = (left.map_err(lost)?, right.map_err(lost)?);
        if !call.agreement.holds(&left, &right) && !resumes_a_scan(call, [&left, &right]) {
            return Err(format!("  reply {}\n  against {}", show(&left), show(&right)));
        }
        if let [name, key, ..] = &call.words[..]
            && name.eq_ignore_ascii_case(b"SPOP")
        {
            self.0
                .iter_mut()
                .zip([&left, &right])
                .try_for_each(|(side, popped)| side.put_back(key, popped))?;
        }
        Ok(left)
    }

    fn compare_data(&mut self) -> Result<(), String> {
        self.0.iter_mut().for_each(|side| drop(side.client.run("HELLO 2")));
        for db in [b"0", b"1"] {
            self.call(&Call::exact(&[b"SELECT", db]))?;
            let keys = self.call(&Call::new(Agreement::Unordered, &[b"KEYS", b"*"]))?;
            for key in strings(&keys) {
                self.align_expiries(key)
                    .map_err(|error| format!("at the end: {}\n{error}", key.escape_ascii()))?;
            }
        }
        let [left, right] = self.0.each_mut().map(|side| Dump::of(&mut side.client));
        left.differences(&right).first().map_or(Ok(()), |difference| Err(format!("at the end: {difference}")))
    }

    /// Checks that the expiries of a key and its fields differ only by the clock, and then makes them equal.
    fn align_expiries(&mut self, key: &[u8]) -> Result<(), String> {
        const LATER: &[u8] = b"5000000000000";
        self.call(&Call::new(Agreement::Near, &[b"PEXPIRETIME", key]))?;
        self.call(&Call::exact(&[b"PEXPIREAT", key, LATER, b"XX"]))?;
        for field in strings(&self.call(&Call::new(Agreement::Unordered, &[b"HKEYS", key]))?) {
            self.call(&Call::new(Agreement::Near, &[b"HPEXPIRETIME", key, b"FIELDS", b"1", field]))?;
            self.call(&Call::exact(&[b"HPEXPIREAT", key, LATER, b"XX", b"FIELDS", b"1", field]))?;
        }
        Ok(())
    }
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
