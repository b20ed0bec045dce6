//! Writes replies straight into a connection's output buffer, in the protocol that it speaks.

use crate::{Frame, format_f64};

/// The protocol version chosen with HELLO.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

/// An output buffer. RESP3's types fall back to their RESP2 forms as they do in Redis.
#[derive(Debug)]
pub struct Reply {
    bytes: Vec<u8>,
    protocol: Protocol,
    ceiling: usize,
}

impl Default for Reply {
    fn default() -> Self {
        Self::new(Protocol::default())
    }
}

/// The place of an aggregate's header whose length is not known yet. Finish inner ones first.
#[derive(Debug)]
#[must_use]
pub struct Deferred(usize);

impl Reply {
    /// An empty buffer.
    pub fn new(protocol: Protocol) -> Self {
        Self { bytes: Vec::new(), protocol, ceiling: usize::MAX }
    }

    /// Has strings left out once the buffer holds `len` bytes, so that a short command which names a large value
    /// many times cannot fill memory.
    #[inline]
    pub fn set_ceiling(&mut self, len: usize) {
        self.ceiling = len;
    }

    /// Whether the ceiling is reached. What has been written may then be incomplete, and must not be sent.
    #[inline]
    pub fn is_cut(&self) -> bool {
        self.bytes.len() >= self.ceiling
    }

    /// The protocol that replies are written in.
    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    /// Changes the protocol for what is written from now on.
    pub fn set_protocol(&mut self, protocol: Protocol) {
        self.protocol = protocol;
    }

    /// Whether the protocol is RESP3.
    #[inline]
    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    /// What has been written.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The buffer itself, to drain, truncate or recycle it.
    #[inline]
    pub fn buffer(&mut self) -> &mut Vec<u8> {
        &mut self.bytes
    }

    /// The bytes of heap that the buffer holds.
    pub fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    /// Appends bytes that are already encoded.
    #[inline]
    pub fn raw(&mut self, encoded: &[u8]) {
        self.bytes.extend_from_slice(encoded);
    }

    /// `+OK`.
    #[inline]
    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    /// A status line. Line breaks in it become spaces.
    pub fn simple(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'+', text.as_ref());
    }

    /// An error line, which starts with its code, such as `ERR`. Line breaks in it become spaces.
    pub fn error(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'-', text.as_ref());
    }

    /// An integer.
    #[inline]
    pub fn integer(&mut self, value: i64) {
        self.number(b':', value);
    }

    /// An integer that counts something.
    #[inline]
    pub fn count(&mut self, value: usize) {
        put_header(&mut self.bytes, b':', value);
    }

    /// An integer from a counter or a time, capped at the largest that the protocol carries.
    pub fn unsigned(&mut self, value: u64) {
        self.integer(i64::try_from(value).unwrap_or(i64::MAX));
    }

    /// The integer 1 or 0, in both protocols.
    #[inline]
    pub fn flag(&mut self, value: bool) {
        self.raw(if value { b":1\r\n" } else { b":0\r\n" });
    }

    /// A boolean; 1 or 0 in RESP2.
    pub fn boolean(&mut self, value: bool) {
        match self.protocol {
            Protocol::Resp2 => self.flag(value),
            Protocol::Resp3 => self.raw(if value { b"#t\r\n" } else { b"#f\r\n" }),
        }
    }

    /// A binary-safe string.
    #[inline]
    pub fn bulk(&mut self, value: impl AsRef<[u8]>) {
        if !self.is_cut() {
            put_bulk(&mut self.bytes, value.as_ref());
        }
    }

    /// What surrounds a string of `len` bytes. Gives the place in the buffer where the sender has to put those.
    pub fn hollow_bulk(&mut self, len: usize) -> usize {
        put_header(&mut self.bytes, b'$', len);
        let place = self.bytes.len();
        self.raw(b"\r\n");
        place
    }

    /// A string, or null.
    #[inline]
    pub fn optional_bulk(&mut self, value: Option<impl AsRef<[u8]>>) {
        match value {
            Some(value) => self.bulk(value),
            None => self.null(),
        }
    }

    /// An integer's digits as a string.
    pub fn bulk_integer(&mut self, value: impl itoa::Integer) {
        self.bulk(itoa::Buffer::new().format(value));
    }

    /// An array of strings.
    pub fn bulks<I>(&mut self, values: I)
    where
        I: IntoIterator<Item: AsRef<[u8]>, IntoIter: ExactSizeIterator>,
    {
        let values = values.into_iter();
        self.array(values.len());
        values.for_each(|value| self.bulk(value));
    }

    /// A double; a string in RESP2.
    pub fn double(&mut self, value: f64) {
        self.line_or_bulk(b',', format_f64(value).as_ref());
    }

    /// An integer of any size; a string in RESP2.
    pub fn big_number(&mut self, digits: &[u8]) {
        self.line_or_bulk(b'(', digits);
    }

    /// Text meant for a person, such as INFO's; a string in RESP2.
    pub fn text(&mut self, text: impl AsRef<[u8]>) {
        self.verbatim(*b"txt", text.as_ref());
    }

    /// Text in a named format; a string in RESP2.
    pub fn verbatim(&mut self, format: [u8; 3], text: &[u8]) {
        if !self.is_resp3() {
            return self.bulk(text);
        }
        put_header(&mut self.bytes, b'=', text.len() + 4);
        for part in [&format[..], b":", text, b"\r\n"] {
            self.raw(part);
        }
    }

    /// Null; the null string in RESP2.
    #[inline]
    pub fn null(&mut self) {
        self.raw(if self.is_resp3() { b"_\r\n" } else { b"$-1\r\n" });
    }

    /// Null; the null array in RESP2.
    pub fn null_array(&mut self) {
        self.raw(if self.is_resp3() { b"_\r\n" } else { b"*-1\r\n" });
    }

    /// The header of an array of `len` values.
    #[inline]
    pub fn array(&mut self, len: usize) {
        put_header(&mut self.bytes, b'*', len);
    }

    /// The header of a map of `len` pairs; a flat array in RESP2.
    pub fn map(&mut self, len: usize) {
        match self.protocol {
            Protocol::Resp2 => self.array(len * 2),
            Protocol::Resp3 => put_header(&mut self.bytes, b'%', len),
        }
    }

    /// The header of a set; an array in RESP2.
    pub fn set(&mut self, len: usize) {
        let kind = if self.is_resp3() { b'~' } else { b'*' };
        put_header(&mut self.bytes, kind, len);
    }

    /// The header of an out-of-band message; an array in RESP2.
    pub fn push(&mut self, len: usize) {
        let kind = if self.is_resp3() { b'>' } else { b'*' };
        put_header(&mut self.bytes, kind, len);
    }

    /// The header of `len` pairs that annotate the next reply. RESP2 has no such thing.
    pub fn attributes(&mut self, len: usize) {
        put_header(&mut self.bytes, b'|', len);
    }

    /// A whole value that was built beforehand.
    pub fn frame(&mut self, frame: &Frame) {
        match frame {
            Frame::Simple(text) => self.simple(text),
            Frame::Error(text) => self.error(text),
            Frame::Integer(value) => self.integer(*value),
            Frame::Bulk(bytes) => self.bulk(bytes),
            Frame::Null => self.null(),
            Frame::NullArray => self.null_array(),
            Frame::Double(value) => self.double(*value),
            Frame::Boolean(value) => self.boolean(*value),
            Frame::BigNumber(digits) => self.big_number(digits.as_bytes()),
            Frame::Verbatim { format, text } => self.verbatim(*format, text),
            Frame::Array(items) => self.array(items.len()),
            Frame::Set(items) => self.set(items.len()),
            Frame::Push(items) => self.push(items.len()),
            Frame::Map(pairs) => {
                self.map(pairs.len());
                pairs.iter().flat_map(|(name, value)| [name, value]).for_each(|item| self.frame(item));
            }
        }
        frame.as_array().into_iter().flatten().for_each(|item| self.frame(item));
    }

    /// Marks where an aggregate starts, for when its length is known only after its elements.
    pub fn defer(&mut self) -> Deferred {
        Deferred(self.bytes.len())
    }

    /// Makes what was written since `start` an array of `len` values.
    pub fn finish_array(&mut self, start: Deferred, len: usize) {
        self.insert_header(start, |reply| reply.array(len));
    }

    /// Makes what was written since `start` a map of `len` pairs.
    pub fn finish_map(&mut self, start: Deferred, len: usize) {
        self.insert_header(start, |reply| reply.map(len));
    }

    /// Makes what was written since `start` a set of `len` values.
    pub fn finish_set(&mut self, start: Deferred, len: usize) {
        self.insert_header(start, |reply| reply.set(len));
    }

    fn insert_header(&mut self, start: Deferred, write: impl FnOnce(&mut Self)) {
        let end = self.bytes.len();
        write(self);
        let header_len = self.bytes.len() - end;
        self.bytes[start.0..].rotate_right(header_len);
    }

    #[inline]
    fn number(&mut self, kind: u8, value: i64) {
        self.bytes.push(kind);
        self.raw(itoa::Buffer::new().format(value).as_bytes());
        self.raw(b"\r\n");
    }

    fn line(&mut self, kind: u8, text: &[u8]) {
        self.bytes.push(kind);
        self.bytes.extend(text.iter().map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }));
        self.raw(b"\r\n");
    }

    fn line_or_bulk(&mut self, kind: u8, text: &[u8]) {
        match self.protocol {
            Protocol::Resp2 => self.bulk(text),
            Protocol::Resp3 => self.line(kind, text),
        }
    }
}

#[inline]
pub(crate) fn put_header(out: &mut Vec<u8>, kind: u8, len: usize) {
    match len {
        0..10 => out.extend_from_slice(&[kind, b'0' + len as u8, b'\r', b'\n']),
        10..100 => out.extend_from_slice(&[kind, b'0' + len as u8 / 10, b'0' + len as u8 % 10, b'\r', b'\n']),
        _ => {
            out.push(kind);
            out.extend_from_slice(itoa::Buffer::new().format(len).as_bytes());
            out.extend_from_slice(b"\r\n");
        }
    }
}

#[inline]
pub(crate) fn put_bulk(out: &mut Vec<u8>, value: &[u8]) {
    // Reserved at once: otherwise the terminator of a huge value could double the buffer.
    out.reserve(value.len() + 25);
    put_header(out, b'$', value.len());
    if value.len() <= PIECE {
        out.extend_from_slice(value);
    } else {
        put_in_pieces(out, value);
    }
    out.extend_from_slice(b"\r\n");
}

/// Beyond this, glibc copies with `rep movsb`, which takes AMD's processors three times as long when source and
/// destination lie at about the same place in their pages. Values whose size is a multiple of a page's often do.
const PIECE: usize = 2048;

#[inline(never)]
fn put_in_pieces(out: &mut Vec<u8>, value: &[u8]) {
    value.chunks(PIECE).for_each(|piece| out.extend_from_slice(piece));
}

#[cfg(test)]
mod tests {
    use super::*;

    fn written(protocol: Protocol, write: impl Fn(&mut Reply)) -> String {
        let mut reply = Reply::new(protocol);
        write(&mut reply);
        String::from_utf8(reply.bytes).unwrap()
    }

    #[test]
    fn resp3_types_fall_back_in_resp2() {
        let write = |reply: &mut Reply| {
            let map = reply.defer();
            reply.double(1.5);
            reply.null();
            reply.boolean(true);
            reply.text("hi");
            reply.finish_map(map, 2);
        };
        assert_eq!(written(Protocol::Resp2, write), "*4\r\n$3\r\n1.5\r\n$-1\r\n:1\r\n$2\r\nhi\r\n");
        assert_eq!(written(Protocol::Resp3, write), "%2\r\n,1.5\r\n_\r\n#t\r\n=6\r\ntxt:hi\r\n");
    }

    #[test]
    fn a_line_break_in_an_error_injects_nothing() {
        assert_eq!(written(Protocol::Resp2, |reply| reply.error("ERR a\r\n+OK")), "-ERR a  +OK\r\n");
    }
}
