//! Big-endian fields, read with bounds checks.

use std::sync::Arc;

use crate::{NodeId, SlotSet};

/// Why bytes from a peer are not a bus packet. The link must be closed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    /// The frame does not start with a known signature.
    #[error("the peer does not speak the cluster bus protocol")]
    Signature,
    /// The frame is of a protocol version other than 1.
    #[error("the peer speaks version {0} of the cluster bus protocol")]
    Version(u16),
    /// The frame's length is impossible, or more than allowed.
    #[error("a packet of {0} bytes is not acceptable")]
    Length(usize),
    /// A field reaches past the end of the frame.
    #[error("a packet is shorter than its contents")]
    Truncated,
    /// A field has a value that it cannot have.
    #[error("a packet has an invalid {0}")]
    Invalid(&'static str),
}

pub(super) type Result<T> = std::result::Result<T, DecodeError>;

pub(super) struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn take(&mut self, length: usize) -> Result<&'a [u8]> {
        self.0.split_off(..length).ok_or(DecodeError::Truncated)
    }

    pub fn array<const N: usize>(&mut self) -> Result<&'a [u8; N]> {
        self.take(N)?.try_into().map_err(|_| DecodeError::Truncated)
    }

    pub fn u8(&mut self) -> Result<u8> {
        Ok(self.array::<1>()?[0])
    }

    pub fn u16(&mut self) -> Result<u16> {
        Ok(u16::from_be_bytes(*self.array()?))
    }

    pub fn u32(&mut self) -> Result<u32> {
        Ok(u32::from_be_bytes(*self.array()?))
    }

    pub fn u64(&mut self) -> Result<u64> {
        Ok(u64::from_be_bytes(*self.array()?))
    }

    pub fn node_id(&mut self) -> Result<NodeId> {
        NodeId::parse(self.take(40)?).ok_or(DecodeError::Invalid("node id"))
    }

    pub fn slots(&mut self) -> Result<SlotSet> {
        Ok(SlotSet::from_bitmap(self.array()?))
    }

    /// Text in a field of `width` bytes, up to the first NUL.
    pub fn text(&mut self, width: usize) -> Result<Arc<str>> {
        let text = self.take(width)?.split(|&byte| byte == 0).next().unwrap_or_default();
        Ok(String::from_utf8_lossy(text).into())
    }

    /// An IP or host name. These end up in `nodes.conf` and in redirections, where a separator would corrupt both.
    pub fn host(&mut self, width: usize) -> Result<Arc<str>> {
        let host = self.text(width)?;
        let plain = host.bytes().all(|byte| byte.is_ascii_graphic() && !b",@".contains(&byte));
        if plain { Ok(host) } else { Err(DecodeError::Invalid("address")) }
    }

    /// A count, then that many items.
    pub fn list<T>(&mut self, item: impl Fn(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        (0..self.u16()?).map(|_| item(self)).collect()
    }
}

pub(super) trait Writer {
    fn u16(&mut self, value: u16);
    fn u32(&mut self, value: u32);
    fn u64(&mut self, value: u64);
    fn zeros(&mut self, count: usize);
    /// Text in a field of `width` bytes, cut so that a NUL ends it.
    fn text(&mut self, text: &str, width: usize);
    /// A count, then that many items.
    fn list<T>(&mut self, items: &[T], item: impl Fn(&mut Self, &T));
}

impl Writer for Vec<u8> {
    fn u16(&mut self, value: u16) {
        self.extend_from_slice(&value.to_be_bytes());
    }

    fn u32(&mut self, value: u32) {
        self.extend_from_slice(&value.to_be_bytes());
    }

    fn u64(&mut self, value: u64) {
        self.extend_from_slice(&value.to_be_bytes());
    }

    fn zeros(&mut self, count: usize) {
        self.resize(self.len() + count, 0);
    }

    fn text(&mut self, text: &str, width: usize) {
        let length = text.len().min(width - 1);
        self.extend_from_slice(&text.as_bytes()[..length]);
        self.zeros(width - length);
    }

    fn list<T>(&mut self, items: &[T], item: impl Fn(&mut Self, &T)) {
        self.u16(items.len() as u16);
        items.iter().for_each(|each| item(self, each));
    }
}
