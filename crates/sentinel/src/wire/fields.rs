//! The encoding of our own messages: names and values in turn, as bulk strings.
//!
//! A reader skips names it does not know, so that versions can be mixed during an upgrade.

use std::fmt::Display;
use std::str::FromStr;
use std::time::Duration;

use redoubt_replication::Address;
use redoubt_resp::Frame;

use super::{is_word, parse_address};
use crate::Epoch;

/// A message's fields. A name may repeat.
#[derive(Debug, Default)]
pub(crate) struct Fields(Vec<(String, String)>);

/// The named field is absent or unreadable.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("ERR the field '{0}' is missing or malformed")]
pub(crate) struct Malformed(pub &'static str);

/// Reads an epoch, which is at most [`crate::LAST_EPOCH`].
pub(crate) fn parse_epoch(text: &str) -> Option<Epoch> {
    text.parse::<i64>().ok()?.try_into().ok()
}

impl Fields {
    pub fn from_words<W: AsRef<[u8]>>(words: &[W]) -> Self {
        let text = |word: &W| String::from_utf8_lossy(word.as_ref()).into_owned();
        Self(words.chunks_exact(2).map(|pair| (text(&pair[0]), text(&pair[1]))).collect())
    }

    pub fn from_frame(frame: &Frame) -> Self {
        let items = frame.as_array().unwrap_or_default();
        Self::from_words(&items.iter().map(|item| item.as_bytes().unwrap_or_default()).collect::<Vec<_>>())
    }

    pub fn into_words(self) -> impl Iterator<Item = String> {
        self.0.into_iter().flat_map(|(name, value)| [name, value])
    }

    pub fn into_array(self) -> Frame {
        Frame::Array(self.into_words().map(|word| Frame::Bulk(word.into())).collect())
    }

    pub fn into_map(self) -> Frame {
        let bulk = |text: String| Frame::Bulk(text.into());
        Frame::Map(self.0.into_iter().map(|(name, value)| (bulk(name), bulk(value))).collect())
    }

    pub fn put(&mut self, name: &str, value: impl Display) {
        self.0.push((name.to_owned(), value.to_string()));
    }

    pub fn put_some(&mut self, name: &str, value: Option<impl Display>) {
        if let Some(value) = value {
            self.put(name, value);
        }
    }

    pub fn put_duration(&mut self, name: &str, value: impl Into<Option<Duration>>) {
        self.put_some(name, value.into().map(|duration| duration.as_millis()));
    }

    pub fn put_address(&mut self, name: &str, address: &Address) {
        self.put(name, format_args!("{} {}", address.host, address.port));
    }

    pub fn all(&self, name: &'static str) -> impl Iterator<Item = &str> {
        self.0.iter().filter(move |(key, _)| key == name).map(|(_, value)| value.as_str())
    }

    fn read<T>(&self, name: &'static str, parse: impl Fn(&str) -> Option<T>) -> Result<Option<T>, Malformed> {
        self.all(name).next().map(|value| parse(value).ok_or(Malformed(name))).transpose()
    }

    pub fn optional<T: FromStr>(&self, name: &'static str) -> Result<Option<T>, Malformed> {
        self.read(name, |value| value.parse().ok())
    }

    pub fn get<T: FromStr>(&self, name: &'static str) -> Result<T, Malformed> {
        self.optional(name)?.ok_or(Malformed(name))
    }

    pub fn word(&self, name: &'static str) -> Result<String, Malformed> {
        self.read(name, |value| is_word(value).then(|| value.to_owned()))?.ok_or(Malformed(name))
    }

    pub fn optional_epoch(&self, name: &'static str) -> Result<Option<Epoch>, Malformed> {
        self.read(name, parse_epoch)
    }

    pub fn epoch(&self, name: &'static str) -> Result<Epoch, Malformed> {
        self.optional_epoch(name)?.ok_or(Malformed(name))
    }

    pub fn duration(&self, name: &'static str) -> Result<Option<Duration>, Malformed> {
        Ok(self.optional(name)?.map(Duration::from_millis))
    }

    pub fn addresses(&self, name: &'static str) -> impl Iterator<Item = Address> {
        self.all(name).filter_map(read_address)
    }

    pub fn address(&self, name: &'static str) -> Result<Option<Address>, Malformed> {
        self.read(name, read_address)
    }
}

fn read_address(value: &str) -> Option<Address> {
    let (host, port) = value.split_once(' ')?;
    parse_address(host, port)
}
