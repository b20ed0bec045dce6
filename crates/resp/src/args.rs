//! The words of one command, borrowed or owned, and their encoding.

use std::ops::Deref;

use crate::reply::{put_bulk, put_header};

/// The words of a command, its name first. Dereferences to a slice, so slice patterns and `chunks` work.
#[derive(Clone, Copy, Debug)]
pub struct Args<'a> {
    words: &'a [&'a [u8]],
    encoded: Option<&'a [u8]>,
}

impl<'a> Args<'a> {
    /// Wraps words that have no encoding at hand.
    pub fn new(words: &'a [&'a [u8]]) -> Self {
        Self { words, encoded: None }
    }

    /// Wraps words together with the bytes they were parsed from, which makes re-encoding one copy.
    pub fn parsed(words: &'a [&'a [u8]], encoded: &'a [u8]) -> Self {
        Self { words, encoded: Some(encoded) }
    }

    /// The words, with the lifetime of the request rather than of this value.
    pub fn words(&self) -> &'a [&'a [u8]] {
        self.words
    }

    /// Appends the command to `out` as an array of bulk strings.
    pub fn encode(&self, out: &mut Vec<u8>) {
        match self.encoded {
            Some(encoded) => out.extend_from_slice(encoded),
            None => encode_command(out, self.words),
        }
    }

    /// Copies the words, so that they outlive the connection's buffer.
    pub fn to_owned_args(&self) -> OwnedArgs {
        self.words.iter().collect()
    }
}

impl<'a> Deref for Args<'a> {
    type Target = [&'a [u8]];

    fn deref(&self) -> &Self::Target {
        self.words
    }
}

/// A command that is kept for later, such as one queued by MULTI.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct OwnedArgs {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl OwnedArgs {
    /// Adds a word.
    pub fn push(&mut self, word: &[u8]) {
        self.bytes.extend_from_slice(word);
        self.ends.push(self.bytes.len());
    }

    /// The words, ready for [`Args::new`].
    pub fn words(&self) -> Vec<&[u8]> {
        let mut start = 0;
        self.ends.iter().map(|&end| &self.bytes[std::mem::replace(&mut start, end)..end]).collect()
    }

    /// The bytes of heap that the command holds.
    pub fn memory_usage(&self) -> usize {
        self.bytes.capacity() + self.ends.capacity() * size_of::<usize>()
    }
}

impl<W: AsRef<[u8]>> FromIterator<W> for OwnedArgs {
    fn from_iter<I: IntoIterator<Item = W>>(words: I) -> Self {
        let mut owned = Self::default();
        words.into_iter().for_each(|word| owned.push(word.as_ref()));
        owned
    }
}

/// Appends a command to `out` as an array of bulk strings.
pub fn encode_command<W: AsRef<[u8]>>(out: &mut Vec<u8>, words: &[W]) {
    put_header(out, b'*', words.len());
    for word in words {
        put_bulk(out, word.as_ref());
    }
}

/// A command as an array of bulk strings.
pub fn command_bytes<W: AsRef<[u8]>>(words: &[W]) -> Vec<u8> {
    let mut out = Vec::new();
    encode_command(&mut out, words);
    out
}
