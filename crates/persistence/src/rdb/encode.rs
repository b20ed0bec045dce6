//! Writes one value.
//!
//! Collections are written as plain sequences of strings rather than as packed containers. Every
//! peer loads those and packs them by its own limits, and they need no buffer however large they are.

use std::io::{self, Write};

use redoubt_store::{Collection, Entry, Field, Hash, ValueRef};

use super::format::kind;
use super::output::Output;
use super::{Dialect, stream};

/// The latest expiry that Redis accepts for a field.
const MAX_FIELD_EXPIRY: u64 = (1 << 48) - 1;

/// The type that `value` is written as.
pub(crate) fn kind_of(value: ValueRef<'_>, dialect: Dialect) -> u8 {
    match value {
        ValueRef::String(_) => kind::STRING,
        ValueRef::List(_) => kind::LIST,
        ValueRef::Set(_) => kind::SET,
        ValueRef::SortedSet(_) => kind::SORTED_SET,
        ValueRef::Stream(_) => kind::STREAM_WITH_HISTORY,
        ValueRef::Hash(hash) => match (hash.next_expiry(), dialect) {
            (None, _) => kind::HASH,
            (Some(_), Dialect::Redis) => kind::REDIS_EXPIRING_HASH,
            (Some(_), Dialect::Valkey) => kind::VALKEY_EXPIRING_HASH,
        },
    }
}

/// Writes the body of a value whose type is [`kind_of`] it.
///
/// It takes the entry so that it can let go of a collection chunk by chunk: the live collection
/// has to copy a chunk before writing to it only while we still hold it.
#[inline]
pub(crate) fn encode_value(out: &mut Output<impl Write>, entry: Entry, dialect: Dialect) -> io::Result<()> {
    let mut out = Steps { out, outcome: Ok(()) };
    match entry.value() {
        ValueRef::String(bytes) => return out.out.string(bytes),
        ValueRef::Stream(stream) => return stream::write(out.out, stream),
        ValueRef::List(list) => {
            out.out.count(list.len());
            let mut walk = instead_of(list.clone(), entry).into_walk();
            while walk.step(|element| out.step(|out| out.string(element))) {}
        }
        ValueRef::Set(set) => {
            out.out.count(set.len());
            let mut walk = instead_of(set.clone(), entry).into_walk();
            while walk.step(|member| out.step(|out| out.string(member))) {}
        }
        ValueRef::SortedSet(set) => {
            out.out.count(set.len());
            let mut walk = instead_of(set.clone(), entry).into_walk();
            while walk.step(|member, score| {
                out.step(|out| out.string(member).map(|()| out.raw(&score.to_le_bytes())));
            }) {}
        }
        ValueRef::Hash(hash) => {
            let form = start_hash(out.out, hash, dialect);
            let mut walk = instead_of(hash.clone(), entry).into_walk();
            while walk.step(|field| out.step(|out| write_field(out, field, form))) {}
        }
    }
    out.outcome
}

fn instead_of<T: Collection>(value: T, entry: Entry) -> T {
    drop(entry);
    value
}

/// Remembers the first error, since a walk's visitor cannot return one.
struct Steps<'a, W> {
    out: &'a mut Output<W>,
    outcome: io::Result<()>,
}

impl<W> Steps<'_, W> {
    fn step(&mut self, write: impl FnOnce(&mut Output<W>) -> io::Result<()>) {
        if self.outcome.is_ok() {
            self.outcome = write(self.out);
        }
    }
}

/// Where a field's expiry goes.
#[derive(Clone, Copy)]
enum FieldExpiry {
    Nowhere,
    /// Before the field, counted from this time.
    Since(u64),
    /// After the value.
    Absolute,
}

fn start_hash(out: &mut Output<impl Write>, hash: &Hash, dialect: Dialect) -> FieldExpiry {
    let form = match (hash.next_expiry(), dialect) {
        (None, _) => FieldExpiry::Nowhere,
        (Some(earliest), Dialect::Redis) => FieldExpiry::Since(earliest.min(MAX_FIELD_EXPIRY)),
        (Some(_), Dialect::Valkey) => FieldExpiry::Absolute,
    };
    if let FieldExpiry::Since(earliest) = form {
        out.time(Some(earliest));
    }
    out.count(hash.len());
    form
}

fn write_field(out: &mut Output<impl Write>, field: Field<'_>, form: FieldExpiry) -> io::Result<()> {
    if let FieldExpiry::Since(earliest) = form {
        out.length(field.expiry.map_or(0, |time| time.min(MAX_FIELD_EXPIRY) - earliest + 1));
    }
    out.string(field.name)?;
    out.string(field.value)?;
    if let FieldExpiry::Absolute = form {
        out.time(field.expiry);
    }
    Ok(())
}
