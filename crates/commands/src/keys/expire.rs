//! Setting and reading the expiry of keys.

use redoubt_store::Place;

use crate::parse::ExpiryUnit::{self, Millis, Seconds, UnixMillis, UnixSeconds};
use crate::prelude::*;

const SETS: &[Flags] = &[WRITE, FAST];
const READS: &[Flags] = &[READONLY, FAST];
const UPDATED: &[KeySpec] = &[KeySpec::at(1, Access::UPDATES)];
const READ: &[KeySpec] = &[KeySpec::at(1, Access::READS)];

pub const COMMANDS: &[Command] = &[
    Command::new("expire", AtLeast(3), |cx, args, reply| expire(cx, args, reply, Seconds, "expire"))
        .flags(SETS)
        .keys(UPDATED)
        .doc("key seconds [NX|XX|GT|LT]", "Makes a key expire after some seconds."),
    Command::new("pexpire", AtLeast(3), |cx, args, reply| expire(cx, args, reply, Millis, "pexpire"))
        .flags(SETS)
        .keys(UPDATED)
        .doc("key milliseconds [NX|XX|GT|LT]", "Makes a key expire after some milliseconds."),
    Command::new("expireat", AtLeast(3), |cx, args, reply| expire(cx, args, reply, UnixSeconds, "expireat"))
        .flags(SETS)
        .keys(UPDATED)
        .doc("key unix-time-seconds [NX|XX|GT|LT]", "Makes a key expire at a Unix second."),
    Command::new("pexpireat", AtLeast(3), |cx, args, reply| expire(cx, args, reply, UnixMillis, "pexpireat"))
        .flags(SETS)
        .keys(UPDATED)
        .doc("key unix-time-milliseconds [NX|XX|GT|LT]", "Makes a key expire at a Unix millisecond."),
    Command::new("persist", Exactly(2), persist)
        .flags(SETS)
        .keys(UPDATED)
        .doc("key", "Removes a key's expiry."),
    Command::new("ttl", Exactly(2), |cx, args, reply| ttl(cx, args, reply, Seconds))
        .flags(READS)
        .keys(READ)
        .tips(ANY_OUTPUT)
        .doc("key", "Gives the seconds until a key expires."),
    Command::new("pttl", Exactly(2), |cx, args, reply| ttl(cx, args, reply, Millis))
        .flags(READS)
        .keys(READ)
        .tips(ANY_OUTPUT)
        .doc("key", "Gives the milliseconds until a key expires."),
    Command::new("expiretime", Exactly(2), |cx, args, reply| ttl(cx, args, reply, UnixSeconds))
        .flags(READS)
        .keys(READ)
        .doc("key", "Gives the Unix second at which a key expires."),
    Command::new("pexpiretime", Exactly(2), |cx, args, reply| ttl(cx, args, reply, UnixMillis))
        .flags(READS)
        .keys(READ)
        .doc("key", "Gives the Unix millisecond at which a key expires."),
];

/// When a new expiry replaces the old. Having none counts as expiring never.
#[derive(Default)]
pub struct Conditions {
    unset: bool,
    set: bool,
    later: bool,
    sooner: bool,
}

impl Conditions {
    /// Reads any of NX, XX, GT and LT.
    pub fn parse(words: &[&[u8]]) -> Result<Self> {
        let mut given = Self::default();
        for word in words {
            match Keyword::new(word).as_str() {
                "NX" => given.unset = true,
                "XX" => given.set = true,
                "GT" => given.later = true,
                "LT" => given.sooner = true,
                _ => return Err(Error::new(format_args!("Unsupported option {}", excerpt(word)))),
            }
        }
        if given.unset && (given.set || given.later || given.sooner) {
            return Err(Error::fixed("ERR NX and XX, GT or LT options at the same time are not compatible"));
        }
        if given.later && given.sooner {
            return Err(Error::fixed("ERR GT and LT options at the same time are not compatible"));
        }
        Ok(given)
    }

    /// Whether `new` may replace `old`.
    pub fn allow(&self, old: Option<u64>, new: i64) -> bool {
        match old.map(|old| old as i64) {
            None => !self.set && !self.later,
            Some(old) => !self.unset && (!self.later || new > old) && (!self.sooner || new < old),
        }
    }
}

fn expire(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply, unit: ExpiryUnit, name: &str) -> Result {
    let conditions = Conditions::parse(&args[3..])?;
    let expiry = unit.resolve(parse::integer(args[2])?, cx.now()).ok_or_else(|| Error::expiry(name))?;
    let found =
        cx.find(args[1], Lookup::Write).filter(|&place| conditions.allow(cx.db().at(place).expiry(), expiry));
    if let Some(place) = found {
        expire_at(cx, args[1], place, expiry);
    }
    reply.flag(found.is_some());
    Ok(())
}

/// Gives the key at `place` an expiry, or deletes it if that has passed, and states the effect.
pub(crate) fn expire_at(cx: &mut Context<'_>, key: &[u8], place: Place, expiry: i64) {
    if cx.is_past(expiry) {
        cx.delete(key);
        cx.propagate(&[b"DEL", key]);
    } else {
        cx.set_expiry(key, place, Some(expiry.max(0).unsigned_abs()));
        cx.changed(key, Class::GENERIC, "expire");
        cx.propagate(&[b"PEXPIREAT", key, itoa::Buffer::new().format(expiry).as_bytes()]);
    }
}

/// Removes the expiry of the key at `place`, and says whether it had one.
pub(crate) fn remove_expiry(cx: &mut Context<'_>, key: &[u8], place: Place) -> bool {
    let had_expiry = cx.db().at(place).expiry().is_some();
    if had_expiry {
        cx.set_expiry(key, place, None);
        cx.changed(key, Class::GENERIC, "persist");
    }
    had_expiry
}

fn persist(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    reply.flag(cx.find(args[1], Lookup::Write).is_some_and(|place| remove_expiry(cx, args[1], place)));
    Ok(())
}

fn ttl(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply, unit: ExpiryUnit) -> Result {
    let now = cx.now();
    match cx.entry(args[1], Lookup::Inspect).map(|entry| entry.expiry()) {
        None => reply.integer(-2),
        Some(None) => reply.integer(-1),
        Some(Some(expiry)) => reply.unsigned(match unit {
            Seconds => (expiry.saturating_sub(now) + 500) / 1000,
            Millis => expiry.saturating_sub(now),
            UnixSeconds => expiry.saturating_add(500) / 1000,
            UnixMillis => expiry,
        }),
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use crate::testing::Bench;

    #[test]
    fn a_primary_deletes_an_expired_key_unasked_and_says_so() {
        let mut bench = Bench::new();
        bench.run("SET k v PX 1");
        bench.effects();
        bench.upkeep_until(|bench| bench.engine.keyspace.is_empty());
        assert_eq!(bench.effects(), "[DEL k]");
    }

    #[test]
    fn a_replica_hides_an_expired_key_from_clients_but_not_from_its_primary() {
        let mut bench = Bench::new();
        bench.engine.status.is_replica = true;
        let primary = bench.engine.connect(crate::ClientKind::Primary, crate::Peer::Internal);
        bench.run_as(primary, "SET k 1 PXAT 1");
        bench.expect(&[("GET k", "nil"), ("KEYS *", "[]"), ("DBSIZE", "1")]);
        assert_eq!(bench.run_as(primary, "INCR k"), "2");
    }
}
