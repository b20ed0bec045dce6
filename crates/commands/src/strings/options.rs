//! The conditions and expiries that SET and its kin take.

use redoubt_store::Entry;
use xxhash_rust::xxh3::xxh3_64;

use crate::parse::ExpiryUnit;
use crate::prelude::*;

/// When a write goes ahead.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Condition<'a> {
    #[default]
    Always,
    Absent,
    Present,
    /// The string, or its digest, equals `given`, or differs from it.
    Compares {
        given: &'a [u8],
        by_digest: bool,
        equal: bool,
    },
}

impl<'a> Condition<'a> {
    /// The comparison that `IFEQ`, `IFNE`, `IFDEQ` or `IFDNE` and the next word ask for.
    pub fn comparison(keyword: &str, options: &mut Options<'a>) -> Result<Self> {
        let (by_digest, equal) = match keyword {
            "IFEQ" => (false, true),
            "IFNE" => (false, false),
            "IFDEQ" => (true, true),
            "IFDNE" => (true, false),
            _ => return Err(Error::SYNTAX),
        };
        Ok(Self::Compares { given: options.value()?, by_digest, equal })
    }

    #[inline]
    pub fn holds_for(self, entry: Option<&Entry>) -> Result<bool> {
        Ok(match (self, entry) {
            (Self::Always, _) => true,
            (Self::Absent, _) => entry.is_none(),
            (Self::Present, _) => entry.is_some(),
            (Self::Compares { equal, .. }, None) => !equal,
            (Self::Compares { given, by_digest, equal }, Some(entry)) => {
                let value = entry.as_string().ok_or(Error::WRONG_TYPE)?;
                equal == if by_digest { parse::is(given, &digest_of(value)) } else { given == value }
            }
        })
    }
}

pub(super) fn digest_of(value: &[u8]) -> String {
    format!("{:016x}", xxh3_64(value))
}

/// What becomes of the key's expiry.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Lifetime {
    #[default]
    Unstated,
    Keep,
    Persist,
    Until(u64),
}

impl Lifetime {
    /// An expiry as the command `name` takes it: a positive number.
    pub fn until(cx: &Context<'_>, unit: ExpiryUnit, word: &[u8], name: &str) -> Result<Self> {
        let expiry = Some(parse::integer(word)?)
            .filter(|&amount| amount > 0)
            .and_then(|amount| unit.resolve(amount, cx.now()));
        expiry.map(|expiry| Self::Until(expiry.unsigned_abs())).ok_or_else(|| Error::expiry(name))
    }
}

/// Which command's options are being read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Dialect {
    Set,
    MSetEx,
    GetEx,
}

/// The options as they were written. An option may be repeated, but not contradicted.
#[derive(Default)]
pub(super) struct WriteOptions<'a> {
    pub condition: Condition<'a>,
    pub returns_old: bool,
    lifetime: Lifetime,
    expiry: Option<(ExpiryUnit, &'a [u8])>,
}

impl<'a> WriteOptions<'a> {
    #[inline]
    pub fn parse(words: &'a [&'a [u8]], dialect: Dialect) -> Result<Self> {
        let (mut parsed, mut options) = (Self::default(), Options::new(words));
        while let Some(keyword) = options.keyword() {
            let (keyword, writes) = (keyword.as_str(), dialect != Dialect::GetEx);
            let same_unit = |unit: &ExpiryUnit| parsed.expiry.is_none_or(|(old, _)| old == *unit);
            match (keyword, parsed.condition, ExpiryUnit::from_keyword(keyword).filter(same_unit)) {
                (_, _, Some(unit)) if parsed.lifetime == Lifetime::Unstated => {
                    parsed.expiry = Some((unit, options.value()?))
                }
                ("NX", Condition::Always | Condition::Absent, _) if writes => {
                    parsed.condition = Condition::Absent
                }
                ("XX", Condition::Always | Condition::Present, _) if writes => {
                    parsed.condition = Condition::Present
                }
                ("GET", ..) if dialect == Dialect::Set => parsed.returns_old = true,
                ("KEEPTTL", ..) if writes && parsed.expiry.is_none() => parsed.lifetime = Lifetime::Keep,
                ("PERSIST", ..) if !writes && parsed.expiry.is_none() => parsed.lifetime = Lifetime::Persist,
                (_, Condition::Always, _) if dialect == Dialect::Set => {
                    parsed.condition = Condition::comparison(keyword, &mut options)?;
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(parsed)
    }

    /// Reads the expiry's number, for the command `name`.
    #[inline]
    pub fn lifetime(&self, cx: &Context<'_>, name: &str) -> Result<Lifetime> {
        self.expiry.map_or(Ok(self.lifetime), |(unit, word)| Lifetime::until(cx, unit, word, name))
    }
}
