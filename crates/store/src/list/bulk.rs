//! Moving a whole list in or out, for files and full syncs.

use std::collections::VecDeque;

use triomphe::Arc;

use super::chunk::Chunk;
use super::{End, List, Repr};
use crate::Limits;
use crate::parts::{PackedBuilder, Record};

/// Builds a list from head to tail, without reallocating a small one for each element.
#[derive(Debug)]
pub struct ListLoader {
    limits: Limits,
    small: PackedBuilder,
    large: Option<List>,
}

impl ListLoader {
    /// Starts an empty list.
    pub fn new(limits: &Limits) -> Self {
        Self { limits: *limits, small: PackedBuilder::default(), large: None }
    }

    /// Adds an element at the tail.
    pub fn push(&mut self, element: &[u8]) {
        if self.large.is_none()
            && self.limits.packs_list(self.small.len() + 1, self.small.size() + element.len())
        {
            return self.small.push(Record::bare(element));
        }
        self.large.get_or_insert_with(|| List::large(self.small.iter())).push(
            End::Tail,
            element,
            &self.limits,
        );
    }

    /// The list of all the elements given.
    pub fn finish(self) -> List {
        self.large.unwrap_or_else(|| List(Repr::Small(self.small.finish(0))))
    }
}

/// An owned visit of a list from head to tail, in steps of bounded length.
#[derive(Debug)]
pub struct ListWalk {
    small: Option<List>,
    chunks: VecDeque<Arc<Chunk>>,
}

impl List {
    /// Starts a visit that can be spread over time. Walk a clone to keep the list.
    pub fn into_walk(self) -> ListWalk {
        match self.0 {
            Repr::Small(_) => ListWalk { small: Some(self), chunks: VecDeque::new() },
            Repr::Large(chain) => ListWalk { small: None, chunks: Arc::unwrap_or_clone(chain).chunks },
        }
    }
}

impl ListWalk {
    /// Visits the next chunk of elements. Returns false, having visited none, once it is over.
    pub fn step(&mut self, visit: impl FnMut(&[u8])) -> bool {
        match self.small.take() {
            Some(list) => {
                list.iter().for_each(visit);
                true
            }
            None => self.chunks.pop_front().map(|chunk| chunk.iter().for_each(visit)).is_some(),
        }
    }
}
