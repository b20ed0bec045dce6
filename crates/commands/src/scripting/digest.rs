//! The name by which a cached script is called.

use sha1::{Digest as _, Sha1};

/// A SHA-1 digest, in lower-case hexadecimal.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Digest([u8; 40]);

impl Digest {
    /// The digest of `text`.
    pub fn of(text: &[u8]) -> Self {
        let mut digits = [0; 40];
        hex::encode_to_slice(Sha1::digest(text), &mut digits).expect("20 bytes make 40 digits");
        Self(digits)
    }

    /// What a client sent as a digest, in either case, if it has the length of one.
    pub fn parse(word: &[u8]) -> Option<Self> {
        Some(Self(<[u8; 40]>::try_from(word).ok()?.map(|digit| digit.to_ascii_lowercase())))
    }

    /// The digits.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}
