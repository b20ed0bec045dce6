//! Reads one value, in any of the forms that versions of Redis and Valkey have used.

use std::io::Read;

use redoubt_store::{Collection, Entry, Field, Hash, HashLoader, List, ListLoader};
use redoubt_store::{Set, SetLoader, SortedSet, SortedSetLoader};

use super::format::kind;
use super::input::Input;
use super::packed::{self, Element, listpack, ziplist, zipmap};
use super::{Cause, Dialect, ReadOptions, Version, stream};

const MALFORMED: Cause = Cause::Corrupt("a packed collection is malformed");

/// The forms of a node in a [`kind::LIST_OF_LISTPACKS`].
const PLAIN_NODE: u64 = 1;
const PACKED_NODE: u64 = 2;

/// Turns the body of a value into an entry.
pub(crate) struct Decoder<'a, R> {
    pub input: &'a mut Input<R>,
    pub version: Version,
    pub options: &'a ReadOptions,
}

impl<R: Read> Decoder<'_, R> {
    /// Reads a value of type `kind`. An empty collection, which no key can hold, gives `None`.
    /// `activity` is what [`stream::activity`] saved for it.
    #[inline]
    pub fn entry(
        &mut self,
        kind: u8,
        key: &[u8],
        expiry: Option<u64>,
        activity: &[u8],
    ) -> Result<Option<Entry>, Cause> {
        fn hold<T: Collection>(key: &[u8], value: T, expiry: Option<u64>) -> Option<Entry> {
            (!value.is_spent()).then(|| Entry::new(key, value, expiry))
        }
        use Dialect::{Redis, Valkey};
        Ok(match (kind, self.version.dialect()) {
            (kind::STRING, _) => Some(Entry::string(key, self.input.string()?, expiry)),
            (kind::LIST | kind::LIST_ZIPLIST | kind::LIST_OF_ZIPLISTS | kind::LIST_OF_LISTPACKS, _) => {
                hold(key, self.list(kind)?, expiry)
            }
            (kind::SET | kind::SET_INTSET | kind::SET_LISTPACK, _) => hold(key, self.set(kind)?, expiry),
            (
                kind::SORTED_SET_TEXT
                | kind::SORTED_SET
                | kind::SORTED_SET_ZIPLIST
                | kind::SORTED_SET_LISTPACK,
                _,
            ) => hold(key, self.sorted_set(kind)?, expiry),
            (kind::HASH | kind::HASH_ZIPMAP | kind::HASH_ZIPLIST | kind::HASH_LISTPACK, _)
            | (kind::REDIS_EXPIRING_HASH | kind::REDIS_EXPIRING_HASH_LISTPACK, Redis)
            | (kind::VALKEY_EXPIRING_HASH, Valkey) => hold(key, self.hash(kind)?, expiry),
            (kind::STREAM | kind::STREAM_WITH_HISTORY | kind::STREAM_WITH_ACTIVITY, _)
            | (kind::REDIS_STREAM_WITH_PRODUCERS | kind::REDIS_STREAM_WITH_RELEASED, Redis) => {
                let mut value = stream::read(self.input, kind, self.options.stream_limits)?;
                stream::apply_activity(&mut value, activity);
                hold(key, value, expiry)
            }
            (kind::MODULE | kind::PRERELEASE_MODULE, _) => return Err(module(self.input.length()?)),
            _ => return Err(Cause::UnknownType { kind, version: self.version.number() }),
        })
    }

    fn list(&mut self, kind: u8) -> Result<List, Cause> {
        let mut list = ListLoader::new(&self.options.limits);
        for _ in 0..if kind == kind::LIST_ZIPLIST { 1 } else { self.input.length()? } {
            let is_plain = match kind {
                kind::LIST_OF_LISTPACKS => match self.input.length()? {
                    form @ (PLAIN_NODE | PACKED_NODE) => form == PLAIN_NODE,
                    _ => return Err(Cause::Corrupt("a list node has an unknown form")),
                },
                _ => kind == kind::LIST,
            };
            if is_plain {
                list.push(self.input.string()?);
            } else {
                for element in self.packed(kind)? {
                    list.push(element.bytes(&mut itoa::Buffer::new()));
                }
            }
        }
        Ok(list.finish())
    }

    fn set(&mut self, kind: u8) -> Result<Set, Cause> {
        let mut set = SetLoader::new(&self.options.limits);
        if kind == kind::SET {
            for _ in 0..self.input.length()? {
                unique(set.push(self.input.string()?))?;
            }
        } else {
            for member in self.packed(kind)? {
                unique(set.push(member.bytes(&mut itoa::Buffer::new())))?;
            }
        }
        Ok(set.finish())
    }

    fn sorted_set(&mut self, kind: u8) -> Result<SortedSet, Cause> {
        let mut set = SortedSetLoader::new(&self.options.limits);
        let mut add = |member: &[u8], score: Option<f64>| match score {
            Some(score) if !score.is_nan() => unique(set.push(member, score)),
            _ => Err(Cause::Corrupt("a score is not a number")),
        };
        if matches!(kind, kind::SORTED_SET | kind::SORTED_SET_TEXT) {
            let mut member = Vec::new();
            for _ in 0..self.input.length()? {
                self.input.string_into(&mut member)?;
                let is_binary = kind == kind::SORTED_SET;
                add(
                    &member,
                    if is_binary {
                        Some(f64::from_le_bytes(self.input.array()?))
                    } else {
                        self.text_score()?
                    },
                )?;
            }
        } else {
            for &[member, score] in groups(&self.packed(kind)?)? {
                let score = match score {
                    Element::Integer(score) => Some(score as f64),
                    Element::Bytes(text) => parse_score(text),
                };
                add(member.bytes(&mut itoa::Buffer::new()), score)?;
            }
        }
        Ok(set.finish())
    }

    /// A score as text after a one-byte length, three values of which stand for special scores.
    fn text_score(&mut self) -> Result<Option<f64>, Cause> {
        Ok(match self.input.byte()? {
            253 => None,
            254 => Some(f64::INFINITY),
            255 => Some(f64::NEG_INFINITY),
            length => parse_score(self.input.bytes(length.into())?),
        })
    }

    fn hash(&mut self, kind: u8) -> Result<Hash, Cause> {
        let (mut hash, options) = (HashLoader::new(&self.options.limits), self.options);
        let mut add = |name: &[u8], value: &[u8], expiry: Option<i64>| {
            let expiry = expiry.map(u64::try_from).transpose();
            let expiry = expiry.map_err(|_| Cause::Corrupt("a field's expiry is out of range"))?;
            unique(options.has_expired(expiry) || hash.push(Field { name, value, expiry }))
        };
        let (mut name_digits, mut value_digits) = (itoa::Buffer::new(), itoa::Buffer::new());
        let is_timed = matches!(kind, kind::REDIS_EXPIRING_HASH | kind::REDIS_EXPIRING_HASH_LISTPACK);
        let earliest = if is_timed { self.input.time()? } else { 0 };
        match kind {
            kind::HASH | kind::REDIS_EXPIRING_HASH | kind::VALKEY_EXPIRING_HASH => {
                let (mut name, mut value) = (Vec::new(), Vec::new());
                for _ in 0..self.input.length()? {
                    let delay = if is_timed { self.input.length()?.checked_sub(1) } else { None };
                    self.input.string_into(&mut name)?;
                    if kind == kind::VALKEY_EXPIRING_HASH {
                        self.input.string_into(&mut value)?;
                        add(&name, &value, Some(self.input.time()?).filter(|&time| time != -1))?;
                    } else {
                        add(
                            &name,
                            self.input.string()?,
                            delay.map(|delay| earliest.wrapping_add_unsigned(delay)),
                        )?;
                    }
                }
            }
            kind::REDIS_EXPIRING_HASH_LISTPACK => {
                for &[name, value, expiry] in groups(&self.packed(kind)?)? {
                    let expiry = Some(expiry.integer().ok_or(MALFORMED)?).filter(|&time| time != 0);
                    add(name.bytes(&mut name_digits), value.bytes(&mut value_digits), expiry)?;
                }
            }
            _ => {
                for &[name, value] in groups(&self.packed(kind)?)? {
                    add(name.bytes(&mut name_digits), value.bytes(&mut value_digits), None)?;
                }
            }
        }
        Ok(hash.finish())
    }

    /// The elements of the next string, which is the container that values of type `kind` use.
    fn packed(&mut self, kind: u8) -> Result<Vec<Element<'_>>, Cause> {
        let decode = match kind {
            kind::HASH_ZIPMAP => zipmap::decode,
            kind::SET_INTSET => packed::intset,
            kind::LIST_ZIPLIST | kind::LIST_OF_ZIPLISTS | kind::SORTED_SET_ZIPLIST | kind::HASH_ZIPLIST => {
                ziplist::decode
            }
            _ => listpack::decode,
        };
        decode(self.input.string()?).ok_or(MALFORMED)
    }
}

fn groups<'a, 'b, const N: usize>(elements: &'a [Element<'b>]) -> Result<&'a [[Element<'b>; N]], Cause> {
    match elements.as_chunks() {
        (groups, []) => Ok(groups),
        _ => Err(MALFORMED),
    }
}

fn unique(is_new: bool) -> Result<(), Cause> {
    if is_new { Ok(()) } else { Err(Cause::Corrupt("a collection has the same member twice")) }
}

fn parse_score(text: &[u8]) -> Option<f64> {
    str::from_utf8(text).ok()?.parse().ok()
}

/// The refusal for a module's data. Its id packs nine characters of six bits above a ten-bit version.
pub(super) fn module(id: u64) -> Cause {
    const ALPHABET: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    Cause::Module(
        (0..9).rev().map(|place| char::from(ALPHABET[(id >> (10 + 6 * place)) as usize & 63])).collect(),
    )
}
