//! Writes a data set as the commands that would build it.

use std::io::{self, Write};

use redoubt_resp::{encode_command, format_f64};
use redoubt_store::{Entry, Stream, ValueRef};

use crate::Header;
use crate::aof::write_timestamp;
use crate::rdb::output::CHUNK;
use crate::snapshot::Contents;

/// The most elements of a collection that one command adds.
const ELEMENTS_PER_COMMAND: usize = 64;

/// Writes `contents` to `sink` and gives it back.
pub(crate) fn write<W: Write>(sink: W, header: &Header, contents: impl Contents) -> io::Result<W> {
    let mut out = Commands { sink, buffer: Vec::new() };
    if let Some(seconds) = header.timestamp {
        write_timestamp(&mut out.buffer, seconds);
    }
    for code in &header.functions {
        out.command(&[b"FUNCTION", b"LOAD", code])?;
    }
    let mut selected = None;
    contents.for_each(|db, entry| {
        if selected.replace(db) != Some(db) {
            out.command(&[b"SELECT", &text(db)])?;
        }
        out.entry(&entry)
    })?;
    out.sink.write_all(&out.buffer)?;
    Ok(out.sink)
}

pub(crate) struct Commands<W> {
    pub sink: W,
    pub buffer: Vec<u8>,
}

impl<W: Write> Commands<W> {
    pub fn command(&mut self, words: &[&[u8]]) -> io::Result<()> {
        encode_command(&mut self.buffer, words);
        if self.buffer.len() >= CHUNK {
            self.sink.write_all(&self.buffer)?;
            self.buffer.clear();
        }
        Ok(())
    }

    /// Adds `elements`, of `N` words each, to `key` with as many `name` commands as it takes.
    fn add<const N: usize, E: AsRef<[u8]>>(
        &mut self,
        name: &[u8],
        key: &[u8],
        mut elements: impl Iterator<Item = [E; N]>,
    ) -> io::Result<()> {
        loop {
            let some: Vec<_> = elements.by_ref().take(ELEMENTS_PER_COMMAND).flatten().collect();
            if some.is_empty() {
                return Ok(());
            }
            self.command(&[name, key].into_iter().chain(some.iter().map(E::as_ref)).collect::<Vec<_>>())?;
        }
    }

    pub fn entry(&mut self, entry: &Entry) -> io::Result<()> {
        let key = entry.key();
        match entry.value() {
            ValueRef::String(value) => self.command(&[b"SET", key, value])?,
            ValueRef::List(list) => self.add(b"RPUSH", key, list.iter().map(|element| [element]))?,
            ValueRef::Set(set) => self.add(b"SADD", key, set.iter().map(|member| [member.to_vec()]))?,
            ValueRef::SortedSet(set) => {
                let pairs = set
                    .iter()
                    .map(|(member, score)| [format_f64(score).as_bytes().to_vec(), member.to_vec()]);
                self.add(b"ZADD", key, pairs)?;
            }
            ValueRef::Hash(hash) => {
                self.add(b"HMSET", key, hash.iter().map(|field| [field.name, field.value]))?;
                for (name, expiry) in hash.iter().filter_map(|field| Some((field.name, field.expiry?))) {
                    self.command(&[b"HPEXPIREAT", key, &text(expiry), b"FIELDS", b"1", name])?;
                }
            }
            ValueRef::Stream(stream) => self.stream(key, stream)?,
        }
        entry.expiry().map_or(Ok(()), |expiry| self.command(&[b"PEXPIREAT", key, &text(expiry)]))
    }

    /// No command restores a pending entry that was deleted, or a consumer's times, so a stream with
    /// consumers goes as a payload. Any server that has streams can load that too.
    fn stream(&mut self, key: &[u8], stream: &Stream) -> io::Result<()> {
        let history = stream.log().history();
        if stream.group_count() > 0 || stream.is_empty() {
            let payload = crate::dump::serialize(&Entry::new(key, stream.clone(), None), &Default::default());
            return self.command(&[b"RESTORE", key, b"0", &payload]);
        }
        for entry in stream.log().iter() {
            let id = text(entry.id);
            let fields = entry.fields.flat_map(|(name, value)| [name, value]);
            self.command(&[b"XADD", key, &id].into_iter().chain(fields).collect::<Vec<_>>())?;
        }
        let (last, added, deleted) =
            (text(history.last_id), text(history.entries_added), text(history.max_deleted_id));
        self.command(&[b"XSETID", key, &last, b"ENTRIESADDED", &added, b"MAXDELETEDID", &deleted])
    }
}

fn text(value: impl ToString) -> Vec<u8> {
    value.to_string().into_bytes()
}
