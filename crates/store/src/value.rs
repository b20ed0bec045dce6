//! What all types of value have in common.

use crate::entry::Payload;
use crate::{Entry, Hash, List, Probe, Set, SortedSet, Stream, memory};

/// A value of any type.
#[derive(Clone, Copy)]
pub enum ValueRef<'a> {
    String(&'a [u8]),
    List(&'a List),
    Set(&'a Set),
    Hash(&'a Hash),
    SortedSet(&'a SortedSet),
    Stream(&'a Stream),
}

/// A type of value other than a string.
pub trait Collection: Payload + Default {
    /// Whether a key that holds this value ceases to exist. An empty stream lives on.
    fn is_spent(&self) -> bool;
}

macro_rules! spent_when_empty {
    ($($type:ty),*) => {
        $(impl Collection for $type {
            fn is_spent(&self) -> bool {
                self.is_empty()
            }
        })*
    };
}

spent_when_empty!(List, Set, Hash, SortedSet);

impl Collection for Stream {
    fn is_spent(&self) -> bool {
        false
    }
}

/// Evaluates `$string` for a string, and `$body` with `$name` bound for any collection.
macro_rules! by_type {
    ($entry:expr, $string:expr, |$name:ident| $body:expr) => {
        match $entry.value() {
            ValueRef::String(_) => $string,
            ValueRef::List($name) => $body,
            ValueRef::Set($name) => $body,
            ValueRef::Hash($name) => $body,
            ValueRef::SortedSet($name) => $body,
            ValueRef::Stream($name) => $body,
        }
    };
}

impl ValueRef<'_> {
    /// The name that TYPE reports.
    pub fn type_name(self) -> &'static str {
        match self {
            Self::String(_) => "string",
            Self::List(_) => "list",
            Self::Set(_) => "set",
            Self::Hash(_) => "hash",
            Self::SortedSet(_) => "zset",
            Self::Stream(_) => "stream",
        }
    }
}

impl Entry {
    /// The name that OBJECT ENCODING reports: the one Redis would use for such a value.
    pub fn encoding(&self) -> &'static str {
        let string = || match self.as_string().filter(|_| self.string_capacity().is_none()) {
            Some(bytes) if redoubt_resp::parse_i64(bytes).is_some() => "int",
            Some(bytes) if bytes.len() <= 44 => "embstr",
            _ => "raw",
        };
        by_type!(self, string(), |value| value.encoding())
    }

    /// The bytes of heap that the key and its value hold.
    pub fn memory_usage(&self) -> usize {
        memory::allocated_size(self.allocation_size())
            + by_type!(self, self.string_capacity().unwrap_or(0), |value| value.memory_usage())
    }

    /// Starts loading the member that `words`, which follow the key in a command, probably name.
    #[inline]
    pub fn prefetch_member(&self, words: &[&[u8]]) -> Option<Probe<'_>> {
        match self.value() {
            ValueRef::Hash(hash) => hash.probe(words.first()?),
            ValueRef::Set(set) => set.probe(words.first()?),
            ValueRef::SortedSet(set) => set.probe(words.last()?),
            _ => None,
        }
    }

    /// Roughly how many allocations dropping the entry frees.
    #[inline]
    pub fn allocations(&self) -> usize {
        by_type!(self, 1, |value| value.allocations())
    }
}

/// An entry whose value may be changed. Its key and expiry are the database's to change.
pub struct ValueMut<'a>(pub(crate) &'a mut Entry);

impl<'a> ValueMut<'a> {
    /// The value, if it is a `T`.
    #[inline]
    pub fn collection<T: Collection>(self) -> Option<&'a mut T> {
        self.0.payload_mut()
    }

    /// The value as a growable buffer, if it is a string.
    pub fn string(self) -> Option<&'a mut Vec<u8>> {
        self.0.string_mut()
    }
}
