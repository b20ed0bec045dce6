//! Long strings that are sent from where they are stored, instead of being copied into a client's output buffer.

use std::collections::VecDeque;

use redoubt_store::SharedString;

/// The strings that belong between the bytes of an output buffer. A write to a key leaves its lent string as it was.
#[derive(Default)]
pub(crate) struct Loans {
    /// Each string, with the number of the buffer's bytes that come before it.
    queue: VecDeque<(usize, SharedString)>,
    /// How much of the first string has been sent.
    first_sent: usize,
    unsent: usize,
}

impl Loans {
    /// The bytes that have not been sent.
    #[inline]
    pub fn unsent_len(&self) -> usize {
        self.unsent
    }

    /// Puts `string` at `place` in the buffer, which is after all others.
    pub fn add(&mut self, place: usize, string: SharedString) {
        self.unsent += string.len();
        self.queue.push_back((place, string));
    }

    /// The pieces of `buffer` from `sent` on, with the strings between them. Some may be empty.
    #[inline]
    pub fn interleave<'a>(&'a self, buffer: &'a [u8], sent: usize) -> impl Iterator<Item = &'a [u8]> {
        let (mut loans, mut from, mut skipped) = (self.queue.iter(), Some(sent), self.first_sent);
        let mut due = None;
        std::iter::from_fn(move || {
            if due.is_some() {
                return due.take();
            }
            let start = from.take()?;
            let Some((place, string)) = loans.next() else { return buffer.get(start..) };
            (from, due) = (Some(*place), string.get(std::mem::take(&mut skipped)..));
            buffer.get(start..*place)
        })
    }

    /// Passes over `len` bytes of what [`Loans::interleave`] gives from `sent` on. Says where in the buffer that ends.
    #[inline]
    pub fn advance(&mut self, mut sent: usize, mut len: usize) -> usize {
        while let Some((place, string)) = self.queue.front().filter(|(place, _)| sent + len > *place) {
            len -= place - sent;
            sent = *place;
            let taken = len.min(string.len() - self.first_sent);
            (len, self.first_sent, self.unsent) = (len - taken, self.first_sent + taken, self.unsent - taken);
            if self.first_sent == string.len() {
                self.first_sent = 0;
                self.queue.pop_front();
            }
        }
        sent + len
    }

    /// Takes note that the buffer has lost its first `len` bytes, which were sent.
    #[inline]
    pub fn shift(&mut self, len: usize) {
        self.queue.iter_mut().for_each(|(place, _)| *place -= len);
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn the_output_is_the_same_however_it_is_sent(
            steps in vec((vec(any::<u8>(), 0..6), vec(any::<u8>(), 0..20), 0..40_usize, any::<bool>()), 0..20),
        ) {
            let (mut loans, mut buffer, mut sent, mut expected) = (Loans::default(), Vec::new(), 0, Vec::new());
            for (copied, lent, len, drains) in steps {
                buffer.extend(&copied);
                expected.extend([copied, lent.clone()].concat());
                loans.add(buffer.len(), SharedString::new(lent));
                let len = len.min(expected.len());
                sent = loans.advance(sent, len);
                expected.drain(..len);
                if drains {
                    buffer.drain(..sent);
                    loans.shift(std::mem::take(&mut sent));
                }
                prop_assert_eq!(&Vec::from_iter(loans.interleave(&buffer, sent)).concat(), &expected);
                prop_assert_eq!(buffer.len() - sent + loans.unsent_len(), expected.len());
            }
        }
    }
}
