//! Writes a data set as an RDB.

use std::io::{self, Write};

use redoubt_store::{Entry, UsageClock, ValueRef};

use super::format::{aux, opcode};
use super::output::Output;
use super::{Version, encode_value, kind_of, stream};
use crate::snapshot::Contents;
use crate::{Header, Position, WriteOptions};

/// Writes `contents` to `sink` in the oldest version that holds them, and gives the sink back.
pub(crate) fn write<W: Write>(sink: W, header: &Header, contents: impl Contents) -> io::Result<W> {
    let options = &header.options;
    let mut outline = contents.outline();
    let mut out = Output::new(sink, options.compress);
    out.raw(Version::holding(outline.has_field_expiry, options.dialect).magic().as_bytes());
    write_header(&mut out, header)?;

    let mut selected = None;
    contents.for_each(|db, entry| {
        if selected.replace(db) != Some(db) {
            out.byte(opcode::SELECT);
            out.count(db);
            if let Some(size) = outline.databases.get_mut(db).and_then(Option::take) {
                out.byte(opcode::DATABASE_SIZE);
                out.count(size.keys);
                out.count(size.expiring);
            }
        }
        write_entry(&mut out, entry, options)
    })?;
    out.byte(opcode::END);
    out.finish(options.checksum)
}

fn write_header(out: &mut Output<impl Write>, header: &Header) -> io::Result<()> {
    for (name, value) in &header.aux {
        write_aux(out, name, value)?;
    }
    if let Some(Position { id, offset, db, extra }) = &header.position {
        write_aux(out, aux::REPLICATION_DB, db.to_string().as_bytes())?;
        write_aux(out, aux::REPLICATION_ID, id.as_bytes())?;
        write_aux(out, aux::REPLICATION_OFFSET, offset.to_string().as_bytes())?;
        write_aux(out, aux::REPLICATION_EXTRA, extra.as_bytes())?;
    }
    header.functions.iter().try_for_each(|code| {
        out.byte(opcode::FUNCTION);
        out.string(code)
    })
}

fn write_aux(out: &mut Output<impl Write>, name: &str, value: &[u8]) -> io::Result<()> {
    out.byte(opcode::AUX);
    out.string(name.as_bytes())?;
    out.string(value)
}

#[inline]
fn write_entry(out: &mut Output<impl Write>, entry: Entry, options: &WriteOptions) -> io::Result<()> {
    let value = entry.value();
    if let ValueRef::Stream(stream) = value
        && let Some(activity) = stream::activity(stream)
    {
        write_aux(out, aux::CONSUMER_ACTIVITY, &activity)?;
    }
    if entry.expiry().is_some() {
        out.byte(opcode::EXPIRY_MS);
        out.time(entry.expiry());
    }
    match options.access {
        Some(clock) if clock.tracks_frequency() => {
            out.raw(&[opcode::FREQUENCY, clock.frequency_of(entry.usage())])
        }
        Some(clock) => {
            out.byte(opcode::IDLE);
            out.length(idle_seconds(clock, &entry));
        }
        None => {}
    }
    out.byte(kind_of(value, options.dialect));
    out.string(entry.key())?;
    encode_value(out, entry, options.dialect)
}

/// The clock stands at the snapshot's start, so a key that was read since looks as if it had been
/// idle for almost a whole turn of the clock. Such a key is not idle at all.
fn idle_seconds(clock: UsageClock, entry: &Entry) -> u64 {
    const DAY: u64 = 24 * 60 * 60;
    let whole_turn = clock.idle_of(clock.with_idle(u64::MAX));
    Some(clock.idle_of(entry.usage())).filter(|idle| idle + DAY < whole_turn).unwrap_or(0)
}
