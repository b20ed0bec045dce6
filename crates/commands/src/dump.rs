//! DUMP and RESTORE.

use std::borrow::Cow;

use redoubt_persistence::dump;
use redoubt_store::{Entry, Hash};

use crate::Freeing;
use crate::prelude::*;

const RESTORE: Command = Command::new("restore", AtLeast(4), restore)
    .flags(&[WRITE, DENYOOM])
    .category(Categories::DANGEROUS)
    .keys(&[KeySpec::at(1, Access::OVERWRITES)])
    .doc(
        "key ttl serialized-value [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ frequency]",
        "Creates a key from what DUMP gave.",
    );

pub(crate) const COMMANDS: &[Command] = &[
    Command::new("dump", Exactly(2), dump)
        .flags(&[READONLY])
        .keys(&[KeySpec::at(1, Access::READS)])
        .tips(ANY_OUTPUT)
        .doc("key", "Serializes a key's value for RESTORE."),
    RESTORE,
    Command {
        name: "restore-asking",
        summary: "As RESTORE, also into a slot that is being imported.",
        ..RESTORE
    }
    .flags(&[ASKING]),
];

/// What DUMP gives for `entry`.
pub fn payload(cx: &Context<'_>, entry: &Entry) -> Vec<u8> {
    dump::serialize(entry, &cx.engine.write_options())
}

fn dump(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let place = cx.find(args[1], Lookup::Read);
    reply.optional_bulk(place.map(|place| payload(cx, cx.db().at(place))));
    Ok(())
}

#[derive(Default)]
struct Terms {
    replace: bool,
    is_absolute: bool,
    idle: Option<u64>,
    frequency: Option<u8>,
}

impl Terms {
    fn parse(words: &[&[u8]]) -> Result<Self> {
        const BAD_IDLE: Error = Error::fixed("ERR Invalid IDLETIME value, must be >= 0");
        const BAD_FREQUENCY: Error = Error::fixed("ERR Invalid FREQ value, must be >= 0 and <= 255");
        let (mut terms, mut options) = (Self::default(), Options::new(words));
        while let Some(keyword) = options.keyword() {
            match keyword.as_str() {
                "REPLACE" => terms.replace = true,
                "ABSTTL" => terms.is_absolute = true,
                "IDLETIME" if terms.frequency.is_none() => {
                    terms.idle = Some(parse::integer(options.value()?)?.try_into().map_err(|_| BAD_IDLE)?);
                }
                "FREQ" if terms.idle.is_none() => {
                    terms.frequency =
                        Some(parse::integer(options.value()?)?.try_into().map_err(|_| BAD_FREQUENCY)?);
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(terms)
    }

    /// The Unix millisecond that `ttl` stands for.
    fn expiry(&self, ttl: &[u8], now: u64) -> Result<Option<i64>> {
        match parse::integer(ttl)? {
            ..0 => Err(Error::fixed("ERR Invalid TTL value, must be >= 0")),
            0 => Ok(None),
            time if self.is_absolute => Ok(Some(time)),
            delay => delay.checked_add_unsigned(now).map(Some).ok_or_else(|| Error::expiry("restore")),
        }
    }
}

fn restore(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (key, terms) = (args[1], Terms::parse(&args[4..])?);
    if !terms.replace && cx.find(key, Lookup::Write).is_some() {
        return Err(Error::fixed("BUSYKEY Target key name already exists."));
    }
    let expiry = terms.expiry(args[2], cx.now())?;
    let options = cx.engine.read_options();
    let mut entry = dump::deserialize(args[3], key, &options).map_err(Error::new)?;
    reply.ok();
    if expiry.is_some_and(|expiry| cx.is_past(expiry)) {
        let is_lazy = cx.engine.config.lazyfree_lazy_server_del;
        if cx.delete_with(key, Freeing::lazily_if(is_lazy)) {
            cx.propagate(&[if is_lazy { &b"UNLINK"[..] } else { b"DEL" }, key]);
        }
        return Ok(());
    }

    entry.set_expiry(expiry.map(i64::unsigned_abs));
    let (place, clock) = (cx.store_as_new(entry), options.clock);
    let usage = match clock.tracks_frequency() {
        true => terms.frequency.map(|counter| clock.with_frequency(counter)),
        false => terms.idle.map(|seconds| clock.with_idle(seconds)),
    };
    cx.db_mut().update_usage(place, |_| usage.unwrap_or(clock.fresh()));
    cx.changed(key, Class::GENERIC, "restore");
    let is_relative = expiry.is_some() && !terms.is_absolute;
    if cx.wants_effects() && (is_relative || !dump::is_portable(args[3])) {
        let entry = cx.db().at(place).clone();
        propagate_portably(cx, args, entry);
    }
    Ok(())
}

/// States a RESTORE with an absolute expiry, and with a payload that every peer reads. No version of a
/// payload carries field expiry to both Redis and Valkey, so that follows as commands.
fn propagate_portably(cx: &mut Context<'_>, args: &Args<'_>, entry: Entry) {
    let (key, limits) = (args[1], cx.limits());
    let fields = entry.get::<Hash>().filter(|hash| hash.next_expiry().is_some());
    let expiring =
        || fields.iter().flat_map(|hash| hash.iter()).filter_map(|field| Some((field.name, field.expiry?)));
    let portable = match fields.cloned() {
        Some(mut plain) => {
            expiring().for_each(|(name, _)| _ = plain.set_expiry(name, None, &limits));
            Cow::Owned(payload(cx, &Entry::new(key, plain, None)))
        }
        None if dump::is_portable(args[3]) => Cow::Borrowed(args[3]),
        None => Cow::Owned(payload(cx, &entry)),
    };
    let expiry = entry.expiry().unwrap_or(0).to_string();
    cx.propagate(&[&args[..2], &[expiry.as_bytes(), &portable], &args[4..], &[b"ABSTTL"]].concat());
    for (name, expiry) in expiring() {
        cx.propagate(&[b"HPEXPIREAT", key, expiry.to_string().as_bytes(), b"FIELDS", b"1", name]);
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::Bench;

    /// What Redis 7.0 gives for the string `bar`.
    const BAR: &str = r#""\x00\x03bar\n\x00\xe6\xbeI`\xeef\xfd\x17""#;

    #[test]
    fn a_refused_restore_leaves_the_old_value() {
        Bench::new().expect(&[
            ("SET k old", "OK"),
            (&format!("RESTORE k 0 {BAR}"), "-BUSYKEY Target key name already exists."),
            (&format!("RESTORE k -1 {BAR} REPLACE"), "-ERR Invalid TTL value, must be >= 0"),
            (
                &format!("RESTORE k {} {BAR} REPLACE", i64::MAX),
                "-ERR invalid expire time in 'restore' command",
            ),
            (
                &format!("RESTORE k 0 {BAR} REPLACE FREQ 256"),
                "-ERR Invalid FREQ value, must be >= 0 and <= 255",
            ),
            (&format!("RESTORE k 0 {BAR} REPLACE FREQ 1 IDLETIME 1"), "-ERR syntax error"),
            ("RESTORE k 0 nonsense REPLACE", "-ERR DUMP payload version or checksum are wrong"),
            ("GET k", "old"),
        ]);
    }

    #[test]
    fn replicas_get_an_absolute_time_or_a_deletion() {
        let mut bench = Bench::new();
        bench.expect(&[(&format!("RESTORE k 5000 {BAR}"), "OK"), ("GET k", "bar")]);
        let (expiry, effects) = (bench.run("PEXPIRETIME k"), bench.effects());
        assert!(
            effects.contains(&format!("[RESTORE k {expiry} ")) && effects.ends_with(" ABSTTL]"),
            "{effects}"
        );
        bench.expect(&[(&format!("RESTORE k 1 {BAR} ABSTTL REPLACE"), "OK"), ("EXISTS k", "0")]);
        assert_eq!(bench.effects(), "[UNLINK k]");
    }
}
