//! One key with its value and expiry, in one allocation behind one word.
//!
//! ```text
//! word:        tag (16 bits) | address (45 bits) | marks (3 bits)
//! allocation:  flags (1) usage (3) lengths (2 or 10) [expiry (6 or 8)] key, then string bytes or an aligned payload
//! ```
//!
//! Invariants, on which every `unsafe` block here rests:
//! - The address is that of a live allocation that this entry alone owns, laid out as its own [`Shape`] says.
//! - The shape's flags and lengths never change after [`Entry::allocate`], and every byte that is read was written.
//! - Unless the kind is `Inline`, the payload holds a valid value of the one type whose [`Payload::KIND`] it is.
//!
//! The tag and the marks belong to the table that holds the entry; see [`crate::table`].
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::mem::ManuallyDrop;
use std::num::NonZero;
use std::ptr::NonNull;
use std::{fmt, slice};

use triomphe::Arc;

use crate::{Collection, Hash, List, Set, SortedSet, Stream, ValueRef};

const ALIGN: usize = 8;
const TAG_SHIFT: u32 = 48;
const MARK_BITS: usize = ALIGN - 1;
const ADDRESS_BITS: usize = ((1 << TAG_SHIFT) - 1) & !MARK_BITS;

const KIND_BITS: u8 = 0b111;
const HAS_EXPIRY: u8 = 1 << 3;
/// The lengths and the expiry have their longer forms.
const WIDE: u8 = 1 << 4;
/// Not part of the shape: see [`Entry::note_field_expiry`].
const FIELD_EXPIRY_NOTED: u8 = 1 << 5;

/// A longer string lives apart, so that snapshots and replies can share it.
const MAX_INLINE: usize = 8 * 1024;

/// A longer string has pages nearly to itself, so moving it would free none.
const MAX_MOVED: usize = 32 * 1024;

/// Six bytes of milliseconds last until the year 10889.
const NARROW_EXPIRY: usize = 6;
const LATEST_NARROW: u64 = (1 << (8 * NARROW_EXPIRY)) - 1;

/// A string that lives apart from its entry. While it is shared, a write to the entry changes a copy.
pub type SharedString = Arc<Vec<u8>>;

/// What follows the key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Inline,
    Shared,
    List,
    Set,
    Hash,
    SortedSet,
    Stream,
}

/// A type that an entry can hold. It cannot be named outside the crate, so each kind has exactly one.
pub trait Payload: Clone + Send + Sync + 'static {
    const KIND: Kind;
}

macro_rules! payloads {
    ($($kind:ident => $type:ty),*) => {
        $(impl Payload for $type { const KIND: Kind = Kind::$kind; })*

        impl Kind {
            #[inline]
            fn from_flags(flags: u8) -> Self {
                $(if flags & KIND_BITS == Self::$kind as u8 { return Self::$kind; })*
                Self::Inline
            }

            #[inline]
            fn payload_size(self) -> usize {
                match self { Self::Inline => 0, $(Self::$kind => size_of::<$type>()),* }
            }
        }

        impl Entry {
            /// The same value under another key. A large value is shared, not copied.
            pub fn copy_as(&self, key: &[u8]) -> Self {
                $(if let Some(value) = self.payload::<$type>() {
                    return Self::with_payload(key, value.clone(), self.expiry());
                })*
                Self::string(key, self.as_string().unwrap_or_default(), self.expiry())
            }
        }

        impl Drop for Entry {
            #[inline]
            fn drop(&mut self) {
                let shape = self.shape();
                // SAFETY: the payload has the type of its kind, and nothing uses it or the allocation again.
                unsafe {
                    let payload = self.base().add(shape.value_at());
                    match shape.kind {
                        Kind::Inline => {}
                        $(Kind::$kind => payload.cast::<$type>().drop_in_place()),*
                    }
                    alloc::dealloc(self.base(), shape.layout());
                }
            }
        }
    };
}

payloads!(Shared => SharedString, List => List, Set => Set, Hash => Hash, SortedSet => SortedSet, Stream => Stream);

/// Where things lie in an allocation.
#[derive(Clone, Copy)]
struct Shape {
    kind: Kind,
    wide: bool,
    has_expiry: bool,
    key_len: usize,
    inline_len: usize,
}

impl Shape {
    #[inline]
    fn new(kind: Kind, key_len: usize, inline_len: usize, expiry: Option<u64>) -> Self {
        let wide = key_len.max(inline_len) > usize::from(u8::MAX) || expiry > Some(LATEST_NARROW);
        Self { kind, wide, has_expiry: expiry.is_some(), key_len, inline_len }
    }

    #[inline]
    fn expiry_at(self) -> usize {
        if self.wide { 14 } else { 6 }
    }

    #[inline]
    fn key_at(self) -> usize {
        let expiry_size = if self.wide { 8 } else { NARROW_EXPIRY };
        self.expiry_at() + if self.has_expiry { expiry_size } else { 0 }
    }

    #[inline]
    fn value_at(self) -> usize {
        let key_end = self.key_at() + self.key_len;
        if self.kind == Kind::Inline { key_end } else { key_end.next_multiple_of(ALIGN) }
    }

    #[inline]
    fn value_size(self) -> usize {
        self.inline_len + self.kind.payload_size()
    }

    #[inline]
    fn layout(self) -> Layout {
        Layout::from_size_align(self.value_at() + self.value_size(), ALIGN)
            .expect("the key is in memory already")
    }
}

/// A key, its value and its expiry. Cloning one with a large value shares the value.
#[repr(transparent)]
pub struct Entry(NonNull<u8>);

// SAFETY: an entry owns its allocation as a `Box` does, and every payload is `Send`.
unsafe impl Send for Entry {}
// SAFETY: nothing changes through `&Entry`, and every payload is `Sync`.
unsafe impl Sync for Entry {}

impl Entry {
    /// An entry that holds a string. `expiry` is in Unix milliseconds.
    #[inline]
    pub fn string(key: &[u8], value: &[u8], expiry: Option<u64>) -> Self {
        if value.len() > MAX_INLINE {
            return Self::with_payload(key, Arc::new(value.to_vec()), expiry);
        }
        // SAFETY: `value` is as many readable bytes as the shape says.
        unsafe { Self::allocate(Kind::Inline, key, value.as_ptr(), value.len(), expiry) }
    }

    /// As [`Entry::string`], without copying a large value.
    pub fn owned_string(key: &[u8], value: Vec<u8>, expiry: Option<u64>) -> Self {
        if value.len() > MAX_INLINE {
            Self::with_payload(key, Arc::new(value), expiry)
        } else {
            Self::string(key, &value, expiry)
        }
    }

    /// An entry that holds a collection.
    pub fn new<T: Collection>(key: &[u8], value: T, expiry: Option<u64>) -> Self {
        Self::with_payload(key, value, expiry)
    }

    fn with_payload<T: Payload>(key: &[u8], value: T, expiry: Option<u64>) -> Self {
        const { assert!(align_of::<T>() <= ALIGN) };
        let value = ManuallyDrop::new(value);
        // SAFETY: the value is of this kind's type, and is moved: the original is never dropped.
        unsafe { Self::allocate(T::KIND, key, (&raw const value).cast(), 0, expiry) }
    }

    /// # Safety
    /// `value` points at `inline_len <= MAX_INLINE` bytes, or at a value of `kind`'s type that the caller gives up.
    #[inline]
    unsafe fn allocate(
        kind: Kind,
        key: &[u8],
        value: *const u8,
        inline_len: usize,
        expiry: Option<u64>,
    ) -> Self {
        let shape = Shape::new(kind, key.len(), inline_len, expiry);
        let flags = kind as u8 | (u8::from(shape.has_expiry) * HAS_EXPIRY) | (u8::from(shape.wide) * WIDE);
        // SAFETY: the layout is never empty, and covers every offset that is written.
        unsafe {
            let base = NonNull::new(alloc::alloc(shape.layout()))
                .unwrap_or_else(|| alloc::handle_alloc_error(shape.layout()));
            assert_eq!(base.addr().get() & !ADDRESS_BITS, 0, "heap addresses must fit in 48 bits");
            base.cast().write([flags, 0, 0, 0]);
            if shape.wide {
                base.add(4).cast().write_unaligned(inline_len as u16);
                base.add(6).cast().write_unaligned(key.len() as u64);
            } else {
                base.add(4).cast().write([inline_len as u8, key.len() as u8]);
            }
            if let Some(expiry) = expiry {
                write_expiry(base.as_ptr(), shape, expiry);
            }
            base.as_ptr().add(shape.key_at()).copy_from_nonoverlapping(key.as_ptr(), key.len());
            base.as_ptr().add(shape.value_at()).copy_from_nonoverlapping(value, shape.value_size());
            Self(base)
        }
    }

    #[inline]
    fn base(&self) -> *mut u8 {
        self.0.as_ptr().map_addr(|word| word & ADDRESS_BITS)
    }

    #[inline]
    fn shape(&self) -> Shape {
        let base = self.base();
        // SAFETY: the flags say which lengths `allocate` wrote.
        unsafe {
            let flags = base.read();
            let wide = flags & WIDE != 0;
            let (inline_len, key_len) = if wide {
                (
                    usize::from(base.add(4).cast::<u16>().read()),
                    base.add(6).cast::<u64>().read_unaligned() as usize,
                )
            } else {
                (usize::from(base.add(4).read()), usize::from(base.add(5).read()))
            };
            Shape {
                kind: Kind::from_flags(flags),
                wide,
                has_expiry: flags & HAS_EXPIRY != 0,
                key_len,
                inline_len,
            }
        }
    }

    /// The key.
    #[inline]
    pub fn key(&self) -> &[u8] {
        let shape = self.shape();
        // SAFETY: the key was written there, and does not change while `self` is borrowed.
        unsafe { slice::from_raw_parts(self.base().add(shape.key_at()), shape.key_len) }
    }

    /// When the key expires, in Unix milliseconds.
    #[inline]
    pub fn expiry(&self) -> Option<u64> {
        let shape = self.shape();
        // SAFETY: these are the eight bytes before the key: the expiry, after the two lengths if it is narrow.
        let word =
            || u64::from_le_bytes(unsafe { self.base().add(shape.key_at() - 8).cast::<[u8; 8]>().read() });
        shape.has_expiry.then(|| if shape.wide { word() } else { word() >> 16 })
    }

    /// The first moment at which the key, or a field of it, may expire.
    #[inline]
    pub fn deadline(&self) -> Option<u64> {
        match (self.expiry(), self.payload::<Hash>().and_then(Hash::next_expiry)) {
            (Some(key), Some(field)) => Some(key.min(field)),
            (key, field) => key.or(field),
        }
    }

    /// Records whether a field has an expiry now, so that a count of such entries can be undone after the
    /// hash has changed.
    #[inline]
    pub(crate) fn note_field_expiry(&mut self) {
        if let Some(has_expiry) = self.payload::<Hash>().map(|hash| hash.next_expiry().is_some())
            && has_expiry != self.is_field_expiry_noted()
        {
            // SAFETY: the flags are the first byte, and this one does not bear on the shape.
            unsafe { *self.base() ^= FIELD_EXPIRY_NOTED };
        }
    }

    /// What [`Entry::note_field_expiry`] last recorded.
    #[inline]
    pub(crate) fn is_field_expiry_noted(&self) -> bool {
        // SAFETY: the flags are the first byte.
        unsafe { self.base().read() & FIELD_EXPIRY_NOTED != 0 }
    }

    /// Sets or removes the expiry.
    pub fn set_expiry(&mut self, expiry: Option<u64>) {
        let shape = self.shape();
        match (shape.has_expiry, expiry) {
            (false, None) => {}
            // SAFETY: the allocation has room for an expiry there.
            (true, Some(expiry)) if shape.wide || expiry <= LATEST_NARROW => unsafe {
                write_expiry(self.base(), shape, expiry)
            },
            _ => self.reshape(None, expiry),
        }
    }

    /// Gives the entry another key.
    pub fn set_key(&mut self, key: &[u8]) {
        self.reshape(Some(key), self.expiry());
    }

    /// Moves the value to a new allocation.
    fn reshape(&mut self, key: Option<&[u8]>, expiry: Option<u64>) {
        let shape = self.shape();
        // SAFETY: the value moves to the new entry; the old allocation is freed without dropping it.
        unsafe {
            let value = self.base().add(shape.value_at());
            let mut moved =
                Self::allocate(shape.kind, key.unwrap_or(self.key()), value, shape.inline_len, expiry);
            moved.set_usage(self.usage());
            alloc::dealloc(ManuallyDrop::new(self.replace(moved)).base(), shape.layout());
        }
    }

    /// The value, if it is a string.
    #[inline]
    pub fn as_string(&self) -> Option<&[u8]> {
        let shape = self.shape();
        if shape.kind != Kind::Inline {
            return self.payload::<SharedString>().map(|string| string.as_slice());
        }
        // SAFETY: the bytes were written there, and do not change while `self` is borrowed.
        Some(unsafe { slice::from_raw_parts(self.base().add(shape.value_at()), shape.inline_len) })
    }

    /// The value, if it is a string that is cheaper to share than to copy.
    #[inline]
    pub fn long_string(&self) -> Option<&SharedString> {
        self.payload::<SharedString>().filter(|string| string.len() > MAX_INLINE)
    }

    /// Moves the entry to a new allocation, and a string that lives apart too unless it is large.
    pub(crate) fn relocate(&mut self) {
        self.replace(self.clone());
        if let Some(string) = self.payload_mut::<SharedString>().filter(|string| string.len() <= MAX_MOVED) {
            *string = Arc::new(string.to_vec());
        }
    }

    /// Overwrites an inline string of the same length where it lies. Says whether that was possible.
    #[inline]
    pub(crate) fn overwrite_string(&mut self, value: &[u8]) -> bool {
        let shape = self.shape();
        let fits = shape.kind == Kind::Inline && shape.inline_len == value.len();
        if fits {
            // SAFETY: exactly the old bytes are overwritten, and `&mut self` keeps `value` from overlapping them.
            unsafe {
                self.base().add(shape.value_at()).copy_from_nonoverlapping(value.as_ptr(), value.len())
            };
        }
        fits
    }

    /// The value as a growable buffer, if it is a string. It stays in a buffer of its own from then on.
    pub(crate) fn string_mut(&mut self) -> Option<&mut Vec<u8>> {
        if self.shape().kind == Kind::Inline {
            let mut grown =
                Self::with_payload(self.key(), Arc::new(self.as_string()?.to_vec()), self.expiry());
            grown.set_usage(self.usage());
            self.replace(grown);
        }
        self.payload_mut::<SharedString>().map(Arc::make_mut)
    }

    /// The capacity of a string's own buffer, if it has one.
    pub(crate) fn string_capacity(&self) -> Option<usize> {
        self.payload::<SharedString>().map(|string| string.capacity())
    }

    /// The value, if it is a `T`.
    #[inline]
    pub fn get<T: Collection>(&self) -> Option<&T> {
        self.payload()
    }

    #[inline]
    fn payload<T: Payload>(&self) -> Option<&T> {
        let shape = self.shape();
        // SAFETY: the payload is aligned and has the type of its kind.
        (shape.kind == T::KIND).then(|| unsafe { &*self.base().add(shape.value_at()).cast::<T>() })
    }

    #[inline]
    pub(crate) fn payload_mut<T: Payload>(&mut self) -> Option<&mut T> {
        let shape = self.shape();
        // SAFETY: as in `payload`, and `&mut self` makes the reference unique.
        (shape.kind == T::KIND).then(|| unsafe { &mut *self.base().add(shape.value_at()).cast::<T>() })
    }

    /// The value, whatever its type.
    #[inline]
    pub fn value(&self) -> ValueRef<'_> {
        match self.shape().kind {
            Kind::Inline | Kind::Shared => self.as_string().map(ValueRef::String),
            Kind::List => self.payload().map(ValueRef::List),
            Kind::Set => self.payload().map(ValueRef::Set),
            Kind::Hash => self.payload().map(ValueRef::Hash),
            Kind::SortedSet => self.payload().map(ValueRef::SortedSet),
            Kind::Stream => self.payload().map(ValueRef::Stream),
        }
        .expect("each kind reads as its own type")
    }

    /// How recently or how often the key was used, in 24 bits; see [`crate::UsageClock`].
    #[inline]
    pub fn usage(&self) -> u32 {
        // SAFETY: the first four bytes are always written.
        u32::from_le_bytes(unsafe { self.base().cast::<[u8; 4]>().read() }) >> 8
    }

    /// Stores the low 24 bits of `usage`.
    #[inline]
    pub fn set_usage(&mut self, usage: u32) {
        let [low, middle, high, _] = usage.to_le_bytes();
        // SAFETY: these three bytes hold nothing else.
        unsafe { self.base().add(1).cast::<[u8; 3]>().write([low, middle, high]) };
    }

    /// The size of the entry's own allocation.
    pub(crate) fn allocation_size(&self) -> usize {
        self.shape().layout().size()
    }

    /// Starts loading the entry into the cache.
    #[inline]
    pub(crate) fn prefetch(&self) {
        self.prefetch_header();
        crate::memory::prefetch(self.base().wrapping_add(63));
    }

    #[inline]
    pub(crate) fn prefetch_header(&self) {
        crate::memory::prefetch(self.base());
    }

    #[inline]
    pub(crate) fn tag(&self) -> u16 {
        (self.0.addr().get() >> TAG_SHIFT) as u16
    }

    /// One bit for each of `cells` that has `tag`. A free cell has tag 0.
    #[inline]
    pub(crate) fn cells_tagged(cells: &[Option<Self>; 8], tag: u16) -> u32 {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: SSE2 is part of x86-64, and the cells are eight words, in which `None` is 0.
        unsafe {
            use std::arch::x86_64::*;
            // Shifted with their signs, the tags pass both narrowings unchanged.
            let pair = |at| _mm_srai_epi32::<16>(_mm_loadu_si128(cells.as_ptr().add(at).cast()));
            let four = |at| _mm_srai_epi32::<16>(_mm_packs_epi32(pair(at), pair(at + 2)));
            let equal = _mm_cmpeq_epi16(_mm_packs_epi32(four(0), four(4)), _mm_set1_epi16(tag as i16));
            _mm_movemask_epi8(_mm_packs_epi16(equal, _mm_setzero_si128())) as u32
        }
        #[cfg(not(target_arch = "x86_64"))]
        (0..)
            .zip(cells)
            .fold(0, |mask, (at, cell)| mask | u32::from(cell.as_ref().map_or(0, Self::tag) == tag) << at)
    }

    #[inline]
    pub(crate) fn marks(&self) -> u8 {
        (self.0.addr().get() & MARK_BITS) as u8
    }

    #[inline]
    pub(crate) fn label(&mut self, tag: u16, marks: u8) {
        let word = self.base().addr() | usize::from(tag) << TAG_SHIFT | usize::from(marks) & MARK_BITS;
        self.0 = self.0.with_addr(NonZero::new(word).expect("the address is not null"));
    }

    /// Puts `new` in this entry's place, under the same tag and marks.
    #[inline]
    pub(crate) fn replace(&mut self, mut new: Self) -> Self {
        new.label(self.tag(), self.marks());
        std::mem::replace(self, new)
    }
}

/// # Safety
/// `base` is an allocation of this `shape`, which has an expiry.
#[inline]
unsafe fn write_expiry(base: *mut u8, shape: Shape, expiry: u64) {
    let bytes = expiry.to_le_bytes();
    // SAFETY: the shape leaves this many bytes for it.
    unsafe {
        let at = base.add(shape.expiry_at());
        match shape.wide {
            true => at.cast::<[u8; 8]>().write(bytes),
            false => at.copy_from_nonoverlapping(bytes.as_ptr(), NARROW_EXPIRY),
        }
    }
}

impl Clone for Entry {
    fn clone(&self) -> Self {
        let mut clone = self.copy_as(self.key());
        clone.set_usage(self.usage());
        clone
    }
}

impl fmt::Debug for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.value().type_name(), self.key().escape_ascii())
    }
}

#[cfg(test)]
mod tests {
    use proptest::array::uniform8;
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn expiry() -> impl Strategy<Value = Option<u64>> {
        proptest::option::of(prop_oneof![any::<u64>(), 0..LATEST_NARROW, LATEST_NARROW..LATEST_NARROW + 2])
    }

    fn tag() -> impl Strategy<Value = u16> + Clone {
        prop_oneof![0..2_u16, 0x7fff..=0x8000_u16, Just(u16::MAX), any::<u16>()]
    }

    proptest! {
        #[test]
        fn the_cells_with_a_tag_are_found(tags in uniform8(proptest::option::of(tag())), wanted in tag()) {
            let cells = tags.map(|tag| {
                let mut entry = Entry::string(b"key", b"value", None);
                entry.label(tag?, 0b111);
                Some(entry)
            });
            let expected = (0..8).filter(|&at| tags[at].unwrap_or(0) == wanted).map(|at| 1 << at).sum::<u32>();
            prop_assert_eq!(Entry::cells_tagged(&cells, wanted), expected);
        }

        #[test]
        fn an_entry_keeps_its_parts_through_every_reshaping(
            keys in [vec(any::<u8>(), 0..300), vec(any::<u8>(), 0..300)],
            len in prop_oneof![0..300_usize, MAX_INLINE - 2..MAX_INLINE + 2],
            expiries in [expiry(), expiry()],
            usage in 0..1_u32 << 24,
        ) {
            let mut value: Vec<u8> = (0..len).map(|index| index as u8).collect();
            let mut entry = Entry::string(&keys[0], &value, expiries[0]);
            entry.set_usage(usage);
            entry.label(0xffff, 0b101);
            let (clone, original) = (entry.clone(), value.clone());

            entry.set_expiry(expiries[1]);
            prop_assert_eq!((entry.key(), entry.expiry()), (&*keys[0], expiries[1]));
            entry.string_mut().unwrap().push(7);
            entry.set_key(&keys[1]);
            entry.relocate();
            value.push(7);

            prop_assert_eq!((entry.key(), entry.as_string(), entry.expiry()), (&*keys[1], Some(&*value), expiries[1]));
            prop_assert_eq!((entry.usage(), entry.tag(), entry.marks()), (usage, 0xffff, 0b101));
            prop_assert_eq!((clone.key(), clone.as_string(), clone.expiry()), (&*keys[0], Some(&*original), expiries[0]));
        }
    }

    #[test]
    fn a_collection_reads_only_as_its_own_type() {
        let entry = Entry::new(b"queue", List::default(), None);
        assert!(entry.get::<List>().is_some());
        assert!(entry.get::<Set>().is_none() && entry.as_string().is_none());
    }
}
