//! The one encoding of a collection's member, in packed buffers and hash tables alike.
//!
//! ```text
//! varint(key length << 2 | flags)  key  [stamp: 8 bytes]  [varint(value length)  value]
//! ```
//!
//! Parts that a type does not use take no room, so a set member costs one byte more than its text.

use triomphe::Arc;

const HAS_VALUE: usize = 1;
const HAS_STAMP: usize = 2;

/// A member, with whatever its collection attaches to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Record<'a> {
    pub key: &'a [u8],
    /// A hash field's value.
    pub value: &'a [u8],
    /// A hash field's expiry, or a sorted-set member's score.
    pub stamp: Option<u64>,
}

impl<'a> Record<'a> {
    /// A record that is only a key.
    pub fn bare(key: &'a [u8]) -> Self {
        Self { key, value: &[], stamp: None }
    }

    /// The length of the encoding.
    #[inline]
    pub fn size(&self) -> usize {
        let value = if self.value.is_empty() { 0 } else { varint_size(self.value.len()) + self.value.len() };
        varint_size(self.key.len() << 2) + self.key.len() + self.stamp.map_or(0, |_| 8) + value
    }

    /// Encodes into `out`, which is [`Self::size`] bytes long.
    #[inline]
    pub fn write(&self, mut out: &mut [u8]) {
        let has_value = if self.value.is_empty() { 0 } else { HAS_VALUE };
        out = put_varint(out, self.key.len() << 2 | self.stamp.map_or(0, |_| HAS_STAMP) | has_value);
        out = put(out, self.key);
        if let Some(stamp) = self.stamp {
            out = put(out, &stamp.to_le_bytes());
        }
        if !self.value.is_empty() {
            put(put_varint(out, self.value.len()), self.value);
        }
    }

    /// Decodes the record that `bytes` starts with, and moves `bytes` past it.
    #[inline]
    pub fn read(bytes: &mut &'a [u8]) -> Self {
        let head = take_varint(bytes);
        let key = take(bytes, head >> 2);
        let stamp = (head & HAS_STAMP != 0)
            .then(|| u64::from_le_bytes(take(bytes, 8).try_into().expect("eight bytes were taken")));
        let value_len = if head & HAS_VALUE == 0 { 0 } else { take_varint(bytes) };
        Self { key, value: take(bytes, value_len), stamp }
    }

    /// Decodes the record that `bytes` starts with.
    #[inline]
    pub fn decode(mut bytes: &'a [u8]) -> Self {
        Self::read(&mut bytes)
    }
}

/// A long record in an allocation of its own, so that moving or copying its page leaves it in place.
#[derive(Clone, Debug)]
pub(crate) struct SharedRecord(Arc<[u8]>);

impl SharedRecord {
    pub fn new(record: Record<'_>) -> Self {
        let mut bytes: Arc<[u8]> = std::iter::repeat_n(0, record.size()).collect();
        record.write(Arc::get_mut(&mut bytes).expect("it is new"));
        Self(bytes)
    }

    #[inline]
    pub fn get(&self) -> Record<'_> {
        Record::decode(&self.0)
    }
}

#[inline]
fn varint_size(number: usize) -> usize {
    (number | 1).ilog2() as usize / 7 + 1
}

#[inline]
fn put<'a>(out: &'a mut [u8], bytes: &[u8]) -> &'a mut [u8] {
    let (head, rest) = out.split_at_mut(bytes.len());
    head.copy_from_slice(bytes);
    rest
}

#[inline]
fn put_varint(mut out: &mut [u8], mut number: usize) -> &mut [u8] {
    while number >= 0x80 {
        out = put(out, &[number as u8 | 0x80]);
        number >>= 7;
    }
    put(out, &[number as u8])
}

#[inline]
fn take<'a>(bytes: &mut &'a [u8], len: usize) -> &'a [u8] {
    let (head, rest) = bytes.split_at(len);
    *bytes = rest;
    head
}

#[inline]
fn take_varint(bytes: &mut &[u8]) -> usize {
    let (mut number, mut shift) = (0, 0);
    loop {
        let byte = take(bytes, 1)[0];
        number |= usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return number;
        }
        shift += 7;
    }
}
