//! One view of hashes, sets and sorted sets, for the commands that treat all three alike.

use fastrand::Rng;
use redoubt_resp::Reply;
use redoubt_store::{Field, Hash, Member, Set, SortedSet};

use super::Container;

/// A member or a field.
#[derive(Clone, Copy)]
pub(super) struct Element<'a> {
    pub name: Member<'a>,
    pub detail: Detail<'a>,
}

/// What a name maps to.
#[derive(Clone, Copy)]
pub(super) enum Detail<'a> {
    None,
    Value(&'a [u8]),
    Score(f64),
}

/// A collection of distinct names.
pub(super) trait Named: Container {
    fn elements(&self) -> impl Iterator<Item = Element<'_>>;

    /// Any element, each with the same chance.
    fn pick(&self, rng: &mut Rng) -> Option<Element<'_>>;

    /// Visits about `count` elements, leaving out those that expired before `now`, and gives the next cursor.
    fn page<'a>(&'a self, cursor: u64, count: usize, now: u64, visit: impl FnMut(Element<'a>)) -> u64;

    /// A copy without the elements that expired before `now`. Copies share their memory.
    fn live_copy(&self, _now: u64) -> Self {
        self.clone()
    }
}

/// The header of `count` elements. With details, RESP3 nests pairs where RESP2 flattens them.
pub(super) fn write_header(count: usize, with_details: bool, reply: &mut Reply) {
    reply.array(if with_details && !reply.is_resp3() { count * 2 } else { count });
}

/// One of the elements that follow [`write_header`].
#[inline]
pub(super) fn write(element: Element<'_>, with_details: bool, reply: &mut Reply) {
    if with_details && reply.is_resp3() {
        reply.array(2);
    }
    reply.bulk(element.name);
    match element.detail {
        Detail::Value(value) if with_details => reply.bulk(value),
        Detail::Score(score) if with_details => reply.double(score),
        _ => {}
    }
}

impl<'a> From<Member<'a>> for Element<'a> {
    fn from(name: Member<'a>) -> Self {
        Self { name, detail: Detail::None }
    }
}

impl<'a> From<Field<'a>> for Element<'a> {
    fn from(field: Field<'a>) -> Self {
        Self { name: field.name.into(), detail: Detail::Value(field.value) }
    }
}

impl<'a> From<(&'a [u8], f64)> for Element<'a> {
    fn from((name, score): (&'a [u8], f64)) -> Self {
        Self { name: name.into(), detail: Detail::Score(score) }
    }
}

impl Named for Set {
    fn elements(&self) -> impl Iterator<Item = Element<'_>> {
        self.iter().map(Element::from)
    }

    fn pick(&self, rng: &mut Rng) -> Option<Element<'_>> {
        self.random(rng).map(Element::from)
    }

    fn page<'a>(&'a self, cursor: u64, count: usize, _: u64, mut visit: impl FnMut(Element<'a>)) -> u64 {
        self.scan(cursor, count, |member| visit(member.into()))
    }
}

impl Named for SortedSet {
    fn elements(&self) -> impl Iterator<Item = Element<'_>> {
        self.iter().map(Element::from)
    }

    fn pick(&self, rng: &mut Rng) -> Option<Element<'_>> {
        self.random(rng).map(Element::from)
    }

    fn page<'a>(&'a self, cursor: u64, count: usize, _: u64, mut visit: impl FnMut(Element<'a>)) -> u64 {
        self.scan(cursor, count, |scored| visit(scored.into()))
    }
}

impl Named for Hash {
    fn elements(&self) -> impl Iterator<Item = Element<'_>> {
        self.iter().map(Element::from)
    }

    fn pick(&self, rng: &mut Rng) -> Option<Element<'_>> {
        self.random(rng).map(Element::from)
    }

    fn page<'a>(&'a self, cursor: u64, count: usize, now: u64, mut visit: impl FnMut(Element<'a>)) -> u64 {
        self.scan(cursor, count, |field| {
            if field.is_live(now) {
                visit(field.into());
            }
        })
    }

    fn live_copy(&self, now: u64) -> Self {
        let mut copy = self.clone();
        if self.next_expiry().is_some_and(|expiry| expiry < now) {
            copy.remove_expired(now - 1, usize::MAX);
        }
        copy
    }
}
