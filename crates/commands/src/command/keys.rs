//! Which of a command's words are keys, and what it does to them.

use redoubt_resp::parse_i64;

use super::Command;
use crate::parse;

bitflags::bitflags! {
    /// What a command does to a key. ACLs need read permission for `ACCESS`, and write permission for
    /// `UPDATE`, `INSERT` and `DELETE`.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Access: u16 {
        /// Only reads.
        const RO = 1;
        /// Reads and changes.
        const RW = 1 << 1;
        /// Overwrites.
        const OW = 1 << 2;
        /// Removes.
        const RM = 1 << 3;
        const ACCESS = 1 << 4;
        const UPDATE = 1 << 5;
        const INSERT = 1 << 6;
        const DELETE = 1 << 7;
        /// The word only decides the slot, as a shard channel does.
        const NOT_KEY = 1 << 8;
        const INCOMPLETE = 1 << 9;
        const VARIABLE_FLAGS = 1 << 10;
    }
}

impl Access {
    /// Reveals only facts about the value, such as its length.
    pub const INSPECTS: Self = Self::RO;
    pub const READS: Self = Self::RO.union(Self::ACCESS);
    pub const UPDATES: Self = Self::RW.union(Self::UPDATE);
    pub const READS_AND_UPDATES: Self = Self::UPDATES.union(Self::ACCESS);
    pub const INSERTS: Self = Self::RW.union(Self::INSERT);
    /// Deletes parts of the value without revealing them.
    pub const TRIMS: Self = Self::RW.union(Self::DELETE);
    pub const POPS: Self = Self::TRIMS.union(Self::ACCESS);
    pub const OVERWRITES: Self = Self::OW.union(Self::UPDATE);
    /// Writes only a key that does not exist.
    pub const CREATES: Self = Self::OW.union(Self::INSERT);
    pub const REMOVES: Self = Self::RM.union(Self::DELETE);
}

/// Reports the position of each key among a command's words, of which there are as many as its arity needs.
pub type KeyFinder = fn(&[&[u8]], &mut dyn FnMut(usize, Access));

/// One run of keys.
#[derive(Clone, Copy, Debug)]
pub struct KeySpec {
    pub start: Start,
    pub span: Span,
    pub access: Access,
}

/// Where a run of keys starts.
#[derive(Clone, Copy, Debug)]
pub enum Start {
    At(usize),
    /// After `keyword`, which is searched for from the word `from`; backwards if that is negative.
    After {
        keyword: &'static str,
        from: isize,
    },
    Unknown,
}

/// How far a run of keys goes.
#[derive(Clone, Copy, Debug)]
pub enum Span {
    /// To `last`, counted from the start, or from the end if negative. A `limit` of n takes one nth of the words.
    Range {
        last: isize,
        step: usize,
        limit: usize,
    },
    /// The first word is the number of keys, which follow at every `step`th word.
    Counted {
        step: usize,
    },
    Unknown,
}

impl KeySpec {
    /// The one word at `index`.
    pub const fn at(index: usize, access: Access) -> Self {
        Self::range(index, 0, 1, access)
    }

    /// Every word from `index` on.
    pub const fn from(index: usize, access: Access) -> Self {
        Self::range(index, -1, 1, access)
    }

    /// Every `step`th word from `index` to `last`; see [`Span::Range`].
    pub const fn range(index: usize, last: isize, step: usize, access: Access) -> Self {
        Self { start: Start::At(index), span: Span::Range { last, step, limit: 0 }, access }
    }

    /// As many words as the number at `index` says, right after it.
    pub const fn counted(index: usize, access: Access) -> Self {
        Self { start: Start::At(index), span: Span::Counted { step: 1 }, access }
    }

    /// The positions of the keys; none if the words are malformed.
    #[inline]
    fn positions(&self, words: &[&[u8]]) -> Option<impl Iterator<Item = usize> + use<>> {
        let start = match self.start {
            Start::At(index) => index,
            Start::After { keyword, from } => {
                let is_keyword = |&index: &usize| parse::is(words[index], keyword);
                1 + match usize::try_from(from) {
                    Ok(from) => (from..words.len()).find(is_keyword)?,
                    Err(_) => (1..=words.len().checked_add_signed(from)?).rfind(is_keyword)?,
                }
            }
            Start::Unknown => return None,
        };
        let (first, end, step) = match self.span {
            Span::Range { last: last @ 0.., step, .. } => (start, start + last.unsigned_abs() + 1, step),
            Span::Range { last, step, limit } => {
                let available = words.len().checked_sub(start)? / limit.max(1);
                (start, (start + available).checked_add_signed(last + 1)?, step)
            }
            Span::Counted { step } => {
                let count = usize::try_from(parse_i64(words.get(start)?)?).ok()?;
                (start + 1, count.checked_mul(step)?.checked_add(start + 1)?, step)
            }
            Span::Unknown => return None,
        };
        (end <= words.len()).then(|| (first..end).step_by(step))
    }
}

impl Command {
    /// Visits each word that decides the command's slot: keys, and those marked [`Access::NOT_KEY`].
    #[inline]
    pub fn for_each_routed<'a>(&self, words: &[&'a [u8]], mut visit: impl FnMut(&'a [u8], Access)) {
        if let Some(finder) = self.key_finder {
            return finder(words, &mut |index, access| visit(words[index], access));
        }
        for spec in self.key_specs {
            spec.positions(words).into_iter().flatten().for_each(|index| visit(words[index], spec.access));
        }
    }

    /// Visits each key.
    #[inline]
    pub fn for_each_key<'a>(&self, words: &[&'a [u8]], mut visit: impl FnMut(&'a [u8], Access)) {
        self.for_each_routed(words, |key, access| {
            if !access.contains(Access::NOT_KEY) {
                visit(key, access);
            }
        });
    }

    /// Whether the command can have keys.
    pub fn has_keys(&self) -> bool {
        self.key_specs.iter().any(|spec| !spec.access.contains(Access::NOT_KEY))
    }
}
