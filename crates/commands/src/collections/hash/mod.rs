//! Hashes.
//!
//! On a primary, looking a hash up removes its expired fields. A replica keeps them until its primary
//! says otherwise, so every read also leaves out the fields that expired before the [`horizon`].

mod expiry;
mod fields;
mod with_expiry;

use redoubt_store::{Field, Limits};

use self::expiry::{expire, hpersist, time_to_live};
use self::fields::{
    Part, hdel, hexists, hget, hincrby, hincrbyfloat, hmget, hmset, hset, hsetnx, hstrlen, list,
};
use self::with_expiry::{hgetdel, hgetex, hsetex};
use super::sample::hrandfield;
use super::scan::scan;
use super::*;
use crate::parse::ExpiryUnit::{Millis, Seconds, UnixMillis, UnixSeconds};

const FIELDS: &str = "key FIELDS numfields field [field ...]";

pub const COMMANDS: &[Command] = &[
    Command::new("hset", AtLeast(4), hset)
        .flags(&[WRITE, DENYOOM, FAST])
        .keys(UPDATES_KEY)
        .doc("key field value [field value ...]", "Sets fields of a hash, and counts the new ones."),
    Command::new("hmset", AtLeast(4), hmset)
        .flags(&[WRITE, DENYOOM, FAST])
        .keys(UPDATES_KEY)
        .doc("key field value [field value ...]", "Sets fields of a hash."),
    Command::new("hsetnx", Exactly(4), hsetnx)
        .flags(&[WRITE, DENYOOM, FAST])
        .keys(INSERTS_IN_KEY)
        .doc("key field value", "Sets a field unless it exists."),
    Command::new("hincrby", Exactly(4), hincrby)
        .flags(&[WRITE, DENYOOM, FAST])
        .keys(READS_AND_UPDATES_KEY)
        .doc("key field increment", "Adds an integer to a field."),
    Command::new("hincrbyfloat", Exactly(4), hincrbyfloat)
        .flags(&[WRITE, DENYOOM, FAST])
        .keys(READS_AND_UPDATES_KEY)
        .doc("key field increment", "Adds a number to a field."),
    Command::new("hdel", AtLeast(3), hdel)
        .flags(&[WRITE, FAST])
        .keys(TRIMS_KEY)
        .doc("key field [field ...]", "Removes fields from a hash."),
    Command::new("hget", Exactly(3), hget)
        .flags(&[READONLY, FAST])
        .keys(READS_KEY)
        .doc("key field", "Gives a field's value."),
    Command::new("hmget", AtLeast(3), hmget)
        .flags(&[READONLY, FAST])
        .keys(READS_KEY)
        .doc("key field [field ...]", "Gives the values of several fields."),
    Command::new("hexists", Exactly(3), hexists)
        .flags(&[READONLY, FAST])
        .keys(INSPECTS_KEY)
        .doc("key field", "Says whether a hash has a field."),
    Command::new("hstrlen", Exactly(3), hstrlen)
        .flags(&[READONLY, FAST])
        .keys(INSPECTS_KEY)
        .doc("key field", "Counts the bytes of a field's value."),
    Command::new("hlen", Exactly(2), size::<Hash>)
        .flags(&[READONLY, FAST])
        .keys(INSPECTS_KEY)
        .doc("key", "Counts a hash's fields."),
    Command::new("hkeys", Exactly(2), |cx, args, reply| list(cx, args, reply, Part::Names))
        .flags(&[READONLY])
        .keys(READS_KEY)
        .tips(ANY_ORDER)
        .doc("key", "Lists the names of a hash's fields."),
    Command::new("hvals", Exactly(2), |cx, args, reply| list(cx, args, reply, Part::Values))
        .flags(&[READONLY])
        .keys(READS_KEY)
        .tips(ANY_ORDER)
        .doc("key", "Lists the values of a hash's fields."),
    Command::new("hgetall", Exactly(2), |cx, args, reply| list(cx, args, reply, Part::Both))
        .flags(&[READONLY])
        .keys(READS_KEY)
        .tips(ANY_ORDER)
        .doc("key", "Lists a hash's fields with their values."),
    Command::new("hrandfield", AtLeast(2), hrandfield)
        .flags(&[READONLY])
        .keys(READS_KEY)
        .tips(ANY_OUTPUT)
        .doc("key [count [WITHVALUES]]", "Picks random fields; a negative count allows repeats."),
    Command::new("hscan", AtLeast(3), scan::<Hash>).flags(&[READONLY]).keys(READS_KEY).tips(ANY_OUTPUT).doc(
        "key cursor [MATCH pattern] [COUNT count] [NOVALUES]",
        "Lists a hash's fields a page at a time.",
    ),
    Command::new("hexpire", AtLeast(6), |cx, args, reply| expire(cx, args, reply, Seconds))
        .flags(&[WRITE, FAST])
        .keys(UPDATES_KEY)
        .doc(
            "key seconds [NX|XX|GT|LT] FIELDS numfields field [field ...]",
            "Has fields expire after some seconds.",
        ),
    Command::new("hpexpire", AtLeast(6), |cx, args, reply| expire(cx, args, reply, Millis))
        .flags(&[WRITE, FAST])
        .keys(UPDATES_KEY)
        .doc(
            "key milliseconds [NX|XX|GT|LT] FIELDS numfields field [field ...]",
            "Has fields expire after some milliseconds.",
        ),
    Command::new("hexpireat", AtLeast(6), |cx, args, reply| expire(cx, args, reply, UnixSeconds))
        .flags(&[WRITE, FAST])
        .keys(UPDATES_KEY)
        .doc(
            "key unix-seconds [NX|XX|GT|LT] FIELDS numfields field [field ...]",
            "Has fields expire at a Unix second.",
        ),
    Command::new("hpexpireat", AtLeast(6), |cx, args, reply| expire(cx, args, reply, UnixMillis))
        .flags(&[WRITE, FAST])
        .keys(UPDATES_KEY)
        .doc(
            "key unix-milliseconds [NX|XX|GT|LT] FIELDS numfields field [field ...]",
            "Has fields expire at a Unix millisecond.",
        ),
    Command::new("httl", AtLeast(5), |cx, args, reply| time_to_live(cx, args, reply, Seconds))
        .flags(&[READONLY, FAST])
        .keys(READS_KEY)
        .tips(ANY_OUTPUT)
        .doc(FIELDS, "Gives the seconds that fields have left."),
    Command::new("hpttl", AtLeast(5), |cx, args, reply| time_to_live(cx, args, reply, Millis))
        .flags(&[READONLY, FAST])
        .keys(READS_KEY)
        .tips(ANY_OUTPUT)
        .doc(FIELDS, "Gives the milliseconds that fields have left."),
    Command::new("hexpiretime", AtLeast(5), |cx, args, reply| time_to_live(cx, args, reply, UnixSeconds))
        .flags(&[READONLY, FAST])
        .keys(READS_KEY)
        .doc(FIELDS, "Gives the Unix seconds at which fields expire."),
    Command::new("hpexpiretime", AtLeast(5), |cx, args, reply| time_to_live(cx, args, reply, UnixMillis))
        .flags(&[READONLY, FAST])
        .keys(READS_KEY)
        .doc(FIELDS, "Gives the Unix milliseconds at which fields expire."),
    Command::new("hpersist", AtLeast(5), hpersist)
        .flags(&[WRITE, FAST])
        .keys(UPDATES_KEY)
        .doc(FIELDS, "Keeps fields from expiring."),
    Command::new("hgetdel", AtLeast(5), hgetdel)
        .flags(&[WRITE, FAST])
        .keys(POPS_KEY)
        .doc(FIELDS, "Gives the values of fields, and removes them."),
    Command::new("hgetex", AtLeast(5), hgetex).flags(&[WRITE, FAST]).keys(READS_AND_UPDATES_KEY).doc(
        "key [EX seconds|PX milliseconds|EXAT unix-seconds|PXAT unix-milliseconds|PERSIST] \
             FIELDS numfields field [field ...]",
        "Gives the values of fields, and changes when they expire.",
    ),
    Command::new("hsetex", AtLeast(6), hsetex).flags(&[WRITE, DENYOOM, FAST]).keys(UPDATES_KEY).doc(
        "key [FNX|FXX] [EX seconds|PX milliseconds|EXAT unix-seconds|PXAT \
                 unix-milliseconds|KEEPTTL] FIELDS numfields field value [field value ...]",
        "Sets fields, and when they expire.",
    ),
];

/// The time before which an expiry hides a field from this command. The primary's own commands see all.
#[inline]
pub(super) fn horizon(cx: &Context<'_>) -> u64 {
    if cx.is_authority() { 0 } else { cx.now() }
}

/// A hash, or the lack of one, as a command may see it.
#[derive(Clone, Copy)]
pub(super) struct Visible<'a> {
    hash: Option<&'a Hash>,
    horizon: u64,
}

impl<'a> Visible<'a> {
    #[inline]
    pub fn at(cx: &'a mut Context<'_>, key: &[u8], lookup: Lookup) -> Result<Self> {
        Ok(Self { horizon: horizon(cx), hash: cx.collection(key, lookup)? })
    }

    #[inline]
    fn field(self, name: &[u8]) -> Option<Field<'a>> {
        self.hash?.get(name).filter(|field| field.is_live(self.horizon))
    }

    #[inline]
    pub fn value(self, name: &[u8]) -> Option<&'a [u8]> {
        self.field(name).map(|field| field.value)
    }
}

/// Changes the hash at `key`, creating it if need be, and keeps the sweep's schedule in step.
///
/// It reports nothing. The caller sees to it that a new hash gets a field.
#[inline]
fn edit<R>(cx: &mut Context<'_>, key: &[u8], change: impl FnOnce(&mut Hash, &Limits) -> R) -> Result<R> {
    let limits = cx.limits();
    let hash = cx.write_or_create::<Hash>(key)?;
    let next_expiry = hash.next_expiry();
    let outcome = change(hash, &limits);
    if hash.next_expiry() != next_expiry
        && let Some(place) = cx.db().find(key)
    {
        cx.db_mut().reschedule(place);
    }
    Ok(outcome)
}

/// Removes those of `names` that the hash at `key` has, as HDEL does, and counts them. The hash exists.
fn remove(cx: &mut Context<'_>, key: &[u8], names: &[&[u8]]) -> Result<usize> {
    let (removed, left) =
        edit(cx, key, |hash, _| (names.iter().filter(|name| hash.remove(name)).count(), hash.len()))?;
    report_removal::<Hash>(cx, key, "hdel", removed, left);
    Ok(removed)
}
