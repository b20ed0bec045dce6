//! A run of neighbouring stream entries, packed into one buffer.
//!
//! Entries of a stream nearly always have the same field names, so the buffer opens with the names
//! of its first entry, and an entry that repeats them stores only its values:
//!
//! ```text
//! buffer = count name* entry*
//! entry  = ms-since-first seq (0 value* | count+1 (name value)*)
//! ```
//!
//! Numbers are LEB128, and a string is its length and its bytes. Removing an entry drops only its
//! offset; the bytes go when the whole chunk does.

use std::ops::Range;

use super::StreamId;

/// No entry starts past this offset, whatever the limits say, so offsets fit 32 bits.
const MAX_BYTES: usize = 1 << 30;

/// When a chunk is full. Zero means no limit. Approximate trimming drops whole chunks, so users see these.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ChunkLimits {
    /// `stream-node-max-entries`.
    pub entries: usize,
    /// `stream-node-max-bytes`.
    pub bytes: usize,
}

impl Default for ChunkLimits {
    fn default() -> Self {
        Self { entries: 100, bytes: 4096 }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Chunk {
    buffer: Vec<u8>,
    /// Where each remaining entry starts.
    offsets: Vec<u32>,
    first_ms: u64,
    /// The last id appended, which may since have been removed.
    ceiling: StreamId,
    /// How many entries were appended, the removed ones included.
    appended: usize,
}

impl Chunk {
    /// A chunk with one entry. `like` is the chunk before it, the best guess at its final size.
    pub fn new<'a>(id: StreamId, fields: impl FieldList<'a>, like: Option<&Chunk>) -> Self {
        let (bytes, entries) = like.map_or((0, 0), |chunk| (chunk.buffer.len(), chunk.appended));
        let usual = ChunkLimits::default();
        let mut buffer = Vec::with_capacity(bytes.min(usual.bytes));
        put_number(&mut buffer, fields.clone().count() as u64);
        fields.clone().for_each(|(name, _)| put_string(&mut buffer, name));
        let offsets = Vec::with_capacity(entries.min(usual.entries));
        let mut chunk = Self { buffer, offsets, first_ms: id.ms, ceiling: id, appended: 0 };
        chunk.push(id, fields);
        chunk
    }

    /// Whether an entry with this many bytes of names and values may be appended.
    pub fn has_room(&self, payload: usize, limits: ChunkLimits) -> bool {
        let max_bytes = if limits.bytes == 0 { MAX_BYTES } else { limits.bytes.min(MAX_BYTES) };
        self.buffer.len() + payload < max_bytes && (limits.entries == 0 || self.appended < limits.entries)
    }

    pub fn push<'a>(&mut self, id: StreamId, fields: impl FieldList<'a>) {
        let (count, mut names) = self.shared_names();
        let own_count = fields.clone().count();
        let shares_names =
            own_count == count && fields.clone().all(|(name, _)| name == take_string(&mut names));

        let offset = u32::try_from(self.buffer.len()).expect("an entry starts within 4 GiB");
        self.offsets.push(offset);
        put_number(&mut self.buffer, id.ms - self.first_ms);
        put_number(&mut self.buffer, id.seq);
        put_number(&mut self.buffer, if shares_names { 0 } else { own_count as u64 + 1 });
        for (name, value) in fields {
            if !shares_names {
                put_string(&mut self.buffer, name);
            }
            put_string(&mut self.buffer, value);
        }
        self.ceiling = id;
        self.appended += 1;
    }

    /// Gives back spare capacity, once nothing more will be appended.
    pub fn seal(&mut self) {
        self.buffer.shrink_to_fit();
        self.offsets.shrink_to_fit();
    }

    pub fn len(&self) -> usize {
        self.offsets.len()
    }

    /// No entry here is higher, and every entry of later chunks is.
    pub fn ceiling(&self) -> StreamId {
        self.ceiling
    }

    /// How many entries lie below `id`.
    pub fn rank(&self, id: StreamId) -> usize {
        self.offsets.partition_point(|&offset| self.id_at(offset).0 < id)
    }

    pub fn entry(&self, index: usize) -> StreamEntry<'_> {
        let (id, mut data) = self.id_at(self.offsets[index]);
        let fields = match take_number(&mut data) as usize {
            0 => {
                let (remaining, names) = self.shared_names();
                Fields { remaining, shared_names: Some(names), data }
            }
            count => Fields { remaining: count - 1, shared_names: None, data },
        };
        StreamEntry { id, fields }
    }

    pub fn remove(&mut self, indices: Range<usize>) {
        self.offsets.drain(indices);
    }

    pub fn memory_usage(&self) -> usize {
        size_of::<Self>() + self.buffer.capacity() + self.offsets.capacity() * size_of::<u32>()
    }

    fn id_at(&self, offset: u32) -> (StreamId, &[u8]) {
        let mut data = &self.buffer[offset as usize..];
        let ms = self.first_ms + take_number(&mut data);
        (StreamId::new(ms, take_number(&mut data)), data)
    }

    fn shared_names(&self) -> (usize, &[u8]) {
        let mut data = &self.buffer[..];
        (take_number(&mut data) as usize, data)
    }
}

/// The names and values of a new entry, which are walked more than once.
pub(super) trait FieldList<'a>: Iterator<Item = (&'a [u8], &'a [u8])> + Clone {}

impl<'a, T: Iterator<Item = (&'a [u8], &'a [u8])> + Clone> FieldList<'a> for T {}

/// One entry of a stream, borrowed from it.
#[derive(Clone, Debug)]
pub struct StreamEntry<'a> {
    /// Its id.
    pub id: StreamId,
    /// Its names and values.
    pub fields: Fields<'a>,
}

/// The names and values of an entry, in the order given.
#[derive(Clone, Debug)]
pub struct Fields<'a> {
    remaining: usize,
    shared_names: Option<&'a [u8]>,
    data: &'a [u8],
}

impl<'a> Iterator for Fields<'a> {
    type Item = (&'a [u8], &'a [u8]);

    fn next(&mut self) -> Option<Self::Item> {
        self.remaining = self.remaining.checked_sub(1)?;
        let name = take_string(self.shared_names.as_mut().unwrap_or(&mut self.data));
        Some((name, take_string(&mut self.data)))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.remaining, Some(self.remaining))
    }
}

impl ExactSizeIterator for Fields<'_> {}

fn put_number(buffer: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        buffer.push(number as u8 | 0x80);
        number >>= 7;
    }
    buffer.push(number as u8);
}

fn put_string(buffer: &mut Vec<u8>, string: &[u8]) {
    put_number(buffer, string.len() as u64);
    buffer.extend_from_slice(string);
}

fn take_number(data: &mut &[u8]) -> u64 {
    let (mut number, mut shift) = (0, 0);
    loop {
        let byte = data[0];
        *data = &data[1..];
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return number;
        }
        shift += 7;
    }
}

fn take_string<'a>(data: &mut &'a [u8]) -> &'a [u8] {
    let len = take_number(data) as usize;
    let (string, rest) = data.split_at(len);
    *data = rest;
    string
}
