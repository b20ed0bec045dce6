//! A counted B+tree: the order of a large sorted set, and of a large hash's expiry times.
//!
//! Nodes are behind `Arc`; a clone shares them, and a write copies only its path from the root.
//!
//! Invariant: a branch's bound `i` is above every key of child `i` and at most every key of child `i + 1`,
//! and each child's count is the number of keys under it. Only the root may be empty.

use std::ops::Range;

use triomphe::Arc;

use super::record::SharedRecord;
use super::run::{Key, Run};

/// The most keys of a leaf, or children of a branch. Unit tests use few, to get deep trees.
const WIDTH: usize = if cfg!(test) { 8 } else { 80 };

#[derive(Clone, Debug, Default)]
pub(crate) struct Tree {
    root: Arc<Node>,
    len: usize,
}

/// A leaf if it has no children.
#[derive(Clone, Debug, Default)]
struct Node {
    /// A leaf's keys, or the bounds between a branch's children.
    keys: Run,
    children: Vec<Child>,
}

#[derive(Clone, Debug)]
struct Child {
    count: usize,
    node: Arc<Node>,
}

/// What a node that overflowed hands to its parent.
struct Split {
    /// Holds one key.
    bound: Run,
    right: Child,
}

impl Tree {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn allocations(&self) -> usize {
        4 * (1 + self.len / (WIDTH / 2))
    }

    /// Inserts a key that is not there. A long member is kept in `shared`, if given.
    pub fn insert(&mut self, key: Key<'_>, shared: Option<&SharedRecord>) {
        self.len += 1;
        if let Some(Split { bound, right }) = Arc::make_mut(&mut self.root).insert(key, shared) {
            let left = Child { count: self.len - right.count, node: Arc::clone(&self.root) };
            self.root = Arc::new(Node { keys: bound, children: vec![left, right] });
        }
    }

    /// Removes a key that is there.
    pub fn remove(&mut self, key: Key<'_>) {
        Arc::make_mut(&mut self.root).remove(key);
        self.len -= 1;
        self.lower_root();
    }

    /// Removes the keys at `ranks`, all of which exist.
    pub fn remove_range(&mut self, ranks: Range<usize>) {
        if !ranks.is_empty() {
            self.len -= ranks.len();
            Arc::make_mut(&mut self.root).remove_range(ranks);
            self.lower_root();
        }
    }

    fn lower_root(&mut self) {
        while let [only] = &self.root.children[..] {
            self.root = Arc::clone(&only.node);
        }
    }

    /// The rank of `key`, or else the number of keys below it.
    pub fn search(&self, key: Key<'_>) -> Result<usize, usize> {
        let (mut node, mut before) = (&*self.root, 0);
        while !node.is_leaf() {
            let index = node.child_for(key);
            before += count(&node.children[..index]);
            node = &node.children[index].node;
        }
        node.keys.search(key).map(|index| before + index).map_err(|index| before + index)
    }

    /// The keys at `ranks`, all of which exist.
    pub fn range(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = Key<'_>> {
        let (mut leaf, mut leaf_ranks) = (&self.root.keys, 0..0);
        ranks.map(move |rank| {
            if !leaf_ranks.contains(&rank) {
                let (found, index) = self.root.leaf_at(rank);
                (leaf, leaf_ranks) = (found, rank - index..rank - index + found.len());
            }
            leaf.get(rank - leaf_ranks.start)
        })
    }

    pub fn first(&self) -> Option<Key<'_>> {
        self.range(0..self.len).next()
    }

    pub fn into_walk(self) -> TreeWalk {
        TreeWalk(vec![self.root])
    }
}

fn count(children: &[Child]) -> usize {
    children.iter().map(|child| child.count).sum()
}

impl Node {
    fn is_leaf(&self) -> bool {
        self.children.is_empty()
    }

    fn width(&self) -> usize {
        self.keys.len().max(self.children.len())
    }

    #[inline]
    fn child_for(&self, key: Key<'_>) -> usize {
        self.keys.search(key).map_or_else(|index| index, |index| index + 1)
    }

    /// The leaf that holds the key at `rank`, and the key's index in it.
    fn leaf_at(&self, mut rank: usize) -> (&Run, usize) {
        for child in &self.children {
            if rank < child.count {
                return child.node.leaf_at(rank);
            }
            rank -= child.count;
        }
        (&self.keys, rank)
    }

    fn insert(&mut self, key: Key<'_>, shared: Option<&SharedRecord>) -> Option<Split> {
        if self.is_leaf() {
            self.keys.prefetch();
            let index = self.keys.search(key).expect_err("the key is not in the tree yet");
            self.keys.insert(index, key, shared);
        } else {
            let index = self.child_for(key);
            let child = &mut self.children[index];
            child.count += 1;
            let Split { bound, right } = Arc::make_mut(&mut child.node).insert(key, shared)?;
            child.count -= right.count;
            self.keys.insert_from(index, &bound, 0);
            self.children.insert(index + 1, right);
        }
        (self.width() > WIDTH).then(|| self.split())
    }

    fn split(&mut self) -> Split {
        let half = self.width() / 2;
        let keys = self.keys.split_off(half);
        let (bound, count, children) = if self.is_leaf() {
            (keys.slice(0..1), keys.len(), Vec::new())
        } else {
            let children = self.children.split_off(half);
            (self.keys.split_off(half - 1), count(&children), children)
        };
        Split { bound, right: Child { count, node: Arc::new(Self { keys, children }) } }
    }

    fn remove(&mut self, key: Key<'_>) {
        if self.is_leaf() {
            self.keys.prefetch();
            let index = self.keys.search(key).expect("the key is in the tree");
            return self.keys.remove(index..index + 1);
        }
        let index = self.child_for(key);
        let child = &mut self.children[index];
        child.count -= 1;
        if child.count == 0 {
            return self.remove_child(index);
        }
        Arc::make_mut(&mut child.node).remove(key);
        self.merge_if_sparse(index);
    }

    fn remove_range(&mut self, ranks: Range<usize>) {
        if self.is_leaf() {
            return self.keys.remove(ranks);
        }
        let (mut first, mut skip, mut left) = (0, ranks.start, ranks.len());
        while skip >= self.children[first].count {
            skip -= self.children[first].count;
            first += 1;
        }
        let mut index = first;
        while left > 0 {
            let child = &mut self.children[index];
            let taken = left.min(child.count - skip);
            child.count -= taken;
            if child.count == 0 {
                self.remove_child(index);
            } else {
                Arc::make_mut(&mut child.node).remove_range(skip..skip + taken);
                index += 1;
            }
            (skip, left) = (0, left - taken);
        }
        (first..index).rev().for_each(|cut| self.merge_if_sparse(cut));
    }

    fn remove_child(&mut self, index: usize) {
        self.children.remove(index);
        if !self.children.is_empty() {
            let bound = index.saturating_sub(1);
            self.keys.remove(bound..bound + 1);
        }
    }

    /// Joins a child that is under a quarter full with a neighbour, and halves them if that is too much.
    fn merge_if_sparse(&mut self, index: usize) {
        if self.children.len() < 2 || self.children[index].node.width() > WIDTH / 4 {
            return;
        }
        let at = index.saturating_sub(1);
        let right = self.children.remove(at + 1);
        let left = &mut self.children[at];
        left.count += right.count;
        let node = Arc::make_mut(&mut left.node);
        if !node.is_leaf() {
            node.keys.extend_from(&self.keys, at..at + 1);
            node.children.extend_from_slice(&right.node.children);
        }
        node.keys.extend_from(&right.node.keys, 0..right.node.keys.len());
        self.keys.remove(at..at + 1);
        if node.width() > WIDTH {
            let Split { bound, right } = node.split();
            left.count -= right.count;
            self.keys.insert_from(at, &bound, 0);
            self.children.insert(at + 1, right);
        }
    }
}

/// Visits a tree in order, a leaf at a time, letting go of each so that writers need not copy it any more.
#[derive(Debug)]
pub(crate) struct TreeWalk(Vec<Arc<Node>>);

impl TreeWalk {
    /// Visits one leaf; false if none was left.
    pub fn step(&mut self, mut visit: impl FnMut(Key<'_>)) -> bool {
        while let Some(node) = self.0.pop() {
            if node.is_leaf() {
                (0..node.keys.len()).for_each(|index| visit(node.keys.get(index)));
                return true;
            }
            self.0.extend(node.children.iter().rev().map(|child| Arc::clone(&child.node)));
        }
        false
    }
}
