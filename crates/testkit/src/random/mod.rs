//! Seeded random commands, valid and invalid, over every type of value.
//!
//! The same seed gives the same commands. They use a few dozen keys in databases 0 and 1, block for
//! milliseconds at most, and set no expiry that is near, so a run does not depend on its speed.
//!
//! ```no_run
//! # use redoubt_testkit::{Program, RandomCommands, Server};
//! let server = Server::start(Program::Redoubt);
//! server.client().pipeline(RandomCommands::new(7).take(5000).flatten().map(|call| call.words));
//! ```

mod agreement;
mod grammar;
mod templates;
mod words;

use fastrand::Rng;

pub use self::agreement::Agreement;
use self::templates::{BLOCKING, FAMILIES};

/// One command.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Call {
    /// Its words, the name first.
    pub words: Vec<Vec<u8>>,
    /// What to expect of its reply.
    pub agreement: Agreement,
}

impl Call {
    pub(crate) fn new(agreement: Agreement, words: &[&[u8]]) -> Self {
        Self { words: words.iter().map(|word| word.to_vec()).collect(), agreement }
    }

    pub(crate) fn exact(words: &[&[u8]]) -> Self {
        Self::new(Agreement::Exact, words)
    }
}

impl std::fmt::Display for Call {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.words.iter().try_for_each(|word| write!(f, "\"{}\" ", word.escape_ascii()))
    }
}

/// An endless source of commands for one connection.
#[derive(Debug)]
pub struct RandomCommands {
    words: words::Words,
    /// The family that most commands come from for a while, so that its values get to grow.
    focus: usize,
}

impl RandomCommands {
    /// The commands of `seed`.
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        Self { focus: rng.usize(..FAMILIES.len()), words: words::Words::new(rng) }
    }

    fn rng(&mut self) -> &mut Rng {
        &mut self.words.rng
    }

    fn pick(&mut self, templates: &[(Agreement, &str)]) -> Call {
        let (agreement, template) = templates[self.rng().usize(..templates.len())];
        Call { words: grammar::expand(template, &mut self.words), agreement }
    }

    fn ordinary(&mut self) -> Call {
        let family = if self.rng().bool() { self.focus } else { self.rng().usize(..FAMILIES.len()) };
        let call = self.pick(FAMILIES[family]);
        self.sometimes_damaged(call)
    }

    fn keys_of_another(&mut self) -> Call {
        let mut call = self.pick(&[(Agreement::Exact, "COMMAND GETKEYS")]);
        // Redis finds no keys in a PFMERGE that has no source.
        let mut others = std::iter::repeat_with(|| self.ordinary().words);
        call.words
            .extend(others.find(|words| !words[0].eq_ignore_ascii_case(b"PFMERGE")).unwrap_or_default());
        call
    }

    fn sometimes_damaged(&mut self, mut call: Call) -> Call {
        let (words, rng) = (&mut call.words, &mut self.words.rng);
        let junk = words::junk(rng);
        let at = rng.usize(1..words.len().max(2));
        match rng.u8(..40) {
            _ if is_fragile(words, at, &junk) => {}
            0 => words.push(junk),
            1 if at < words.len() => drop(words.remove(at)),
            2 => words.truncate(at),
            3..6 if at < words.len() => words[at] = junk,
            6 => words.iter_mut().for_each(|word| word.make_ascii_lowercase()),
            _ => {}
        }
        call
    }

    fn transaction(&mut self) -> Vec<Call> {
        let mut calls = Vec::new();
        let watches = self.rng().u8(..3) == 0;
        if watches {
            calls.push(self.pick(&[(Agreement::Exact, "WATCH {$key}")]));
            calls.extend([self.ordinary(), self.ordinary()]);
        }
        calls.push(Call::exact(&[b"MULTI"]));
        for _ in 0..self.rng().u8(..8) {
            let call = if self.rng().u8(..4) == 0 {
                let call = self.pick(BLOCKING);
                self.sometimes_damaged(call)
            } else {
                self.ordinary()
            };
            // EXEC's reply holds all the others, and is compared exactly.
            calls.extend((call.agreement == Agreement::Exact).then_some(call));
        }
        calls.push(Call::exact(&[if self.rng().u8(..10) == 0 { b"DISCARD" } else { b"EXEC" }]));
        calls
    }
}

/// Whether damage to `words` at `at` could give a command that has no one right outcome.
fn is_fragile(words: &[Vec<u8>], at: usize, junk: &[u8]) -> bool {
    // SORT by a pattern with no `*` leaves a set in an order that is the server's own.
    let unsorts = words[at - 1] == b"BY";
    // Ranges by member are defined only where all scores are equal.
    let mixes_scores = words[0] == b"ZADD" && words[1].starts_with(b"lexset");
    // Redis cuts the index down to 32 bits, and so takes some that are out of range.
    let wraps_index = words[0] == b"LSET" && junk.len() > 10;
    unsorts || mixes_scores || wraps_index
}

impl Iterator for RandomCommands {
    /// One command, or one whole transaction. Each call gets one reply.
    type Item = Vec<Call>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.rng().u8(..200) == 0 {
            self.focus = self.rng().usize(..FAMILIES.len());
        }
        Some(match self.rng().u8(..100) {
            0..4 => self.transaction(),
            // Left whole: a damaged timeout could block for ever.
            4 => vec![self.pick(BLOCKING)],
            5 => vec![self.keys_of_another()],
            _ => vec![self.ordinary()],
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seed_replays_and_another_differs() {
        let run = |seed| RandomCommands::new(seed).take(5000).collect::<Vec<_>>();
        assert_eq!(run(1), run(1));
        assert_ne!(run(1), run(2));
    }
}
