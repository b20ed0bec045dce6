//! An ordered map whose clones share their pages until one is written.
//!
//! Invariant: no page is empty, and keys rise within and across pages.

use std::borrow::Borrow;
use std::collections::VecDeque;

use triomphe::Arc;

const PAGE_LEN: usize = if cfg!(test) { 4 } else { 128 };

/// Pages are queues because pending entries mostly arrive at one end and leave at the other.
type Page<K, V> = VecDeque<(K, V)>;

#[derive(Clone, Debug)]
pub(super) struct SharedMap<K, V> {
    pages: VecDeque<Arc<Page<K, V>>>,
    len: usize,
}

impl<K, V> Default for SharedMap<K, V> {
    fn default() -> Self {
        Self { pages: VecDeque::new(), len: 0 }
    }
}

impl<K: Ord + Clone, V: Clone> SharedMap<K, V> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        let (page, index) = self.search(key).ok()?;
        Some(&self.pages[page][index].1)
    }

    pub fn get_mut<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<&mut V>
    where
        K: Borrow<Q>,
    {
        let (page, index) = self.search(key).ok()?;
        Some(&mut Arc::make_mut(&mut self.pages[page])[index].1)
    }

    /// Sets a key, and returns the value that it had.
    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        match self.search(&key) {
            Ok((page, index)) => {
                return Some(std::mem::replace(&mut Arc::make_mut(&mut self.pages[page])[index].1, value));
            }
            // Rising keys fill each page whole, where splitting would leave them half empty.
            Err((page, _)) if page == self.pages.len() => match self.pages.back_mut() {
                Some(last) if last.len() < PAGE_LEN => Arc::make_mut(last).push_back((key, value)),
                _ => self.pages.push_back(Arc::new([(key, value)].into())),
            },
            Err((at, index)) => {
                let page = Arc::make_mut(&mut self.pages[at]);
                page.insert(index, (key, value));
                if page.len() > PAGE_LEN {
                    let upper = page.split_off(PAGE_LEN / 2);
                    page.shrink_to(PAGE_LEN);
                    self.pages.insert(at + 1, Arc::new(upper));
                }
            }
        }
        self.len += 1;
        None
    }

    pub fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let (at, index) = self.search(key).ok()?;
        let page = Arc::make_mut(&mut self.pages[at]);
        let (_, value) = page.remove(index)?;
        if page.is_empty() {
            self.pages.remove(at);
        } else if page.len() < page.capacity() / 8 {
            page.shrink_to(page.len() * 2);
        }
        self.len -= 1;
        Some(value)
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &(K, V)> + Clone {
        self.pages.iter().flat_map(|page| page.iter())
    }

    /// The pairs at or above `key`.
    pub fn iter_from(&self, key: K) -> impl DoubleEndedIterator<Item = &(K, V)> + Clone {
        let (Ok((page, index)) | Err((page, index))) = self.search(&key);
        let mut pages = self.pages.range(page..);
        let first = pages.next().into_iter().flat_map(move |page| page.range(index..));
        first.chain(pages.flat_map(|page| page.iter()))
    }

    pub fn memory_usage(&self) -> usize {
        let page_size =
            |page: &Arc<Page<K, V>>| size_of::<Page<K, V>>() + page.capacity() * size_of::<(K, V)>();
        self.pages.capacity() * size_of::<usize>() + self.pages.iter().map(page_size).sum::<usize>()
    }

    pub fn allocations(&self) -> usize {
        self.pages.len() * 2
    }

    /// The page and index of `key`, or where it belongs; past the last page if it is above all keys.
    fn search<Q: Ord + ?Sized>(&self, key: &Q) -> Result<(usize, usize), (usize, usize)>
    where
        K: Borrow<Q>,
    {
        let at = self.pages.partition_point(|page| page.back().is_some_and(|(last, _)| last.borrow() < key));
        let Some(page) = self.pages.get(at) else { return Err((at, 0)) };
        match page.binary_search_by(|(found, _)| found.borrow().cmp(key)) {
            Ok(index) => Ok((at, index)),
            Err(index) => Err((at, index)),
        }
    }
}
