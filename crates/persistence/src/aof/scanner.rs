//! Reads the commands of one AOF file and finds where its good part ends.
//!
//! Invariant: only whole units are handed out. A unit is a command, a transaction, or the span of a
//! position annotation, so the data after any batch is a state that the server really had.

use std::io::{self, Read};

use super::annotation::Annotation;
use super::record::{self, Batch, Record};
use crate::Position;

const READ_SIZE: usize = 64 << 10;

/// Why a scan stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// The file ends after a whole unit.
    Clean,
    /// The file ends in part of a unit, or in zeros, as a crash or a power cut leaves it.
    Torn,
    /// Something that is not a command is followed by more data.
    Damaged {
        /// The first byte that makes no sense.
        at: u64,
    },
    /// What follows was written after the time given to [`Scanner::until`].
    Later,
}

/// What a scan found.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Scan {
    /// Where the good part ends.
    pub good_length: u64,
    /// How many lines of the protocol the good part has.
    pub good_lines: u64,
    /// What comes after it.
    pub ending: Ending,
    /// The replication position at its end.
    pub position: Option<Position>,
}

/// Splits a file into batches of whole units.
pub struct Scanner<R> {
    source: R,
    buffer: Vec<u8>,
    /// The place in the file of the buffer's first byte.
    start: u64,
    /// How much of the buffer is parsed, and how much of that is whole units.
    parsed: usize,
    whole: usize,
    lines: u64,
    whole_lines: u64,
    in_transaction: bool,
    history: Option<(String, String)>,
    span: Option<Span>,
    position: Option<Position>,
    until: Option<u64>,
    ending: Option<Ending>,
}

struct Span {
    end: u64,
    offset: u64,
    db: usize,
}

impl<R: Read> Scanner<R> {
    /// Scans `source`, which begins at byte `start` of its file, with the data at `position`.
    pub fn new(source: R, start: u64, position: Option<Position>) -> Self {
        Self {
            source,
            buffer: Vec::new(),
            start,
            parsed: 0,
            whole: 0,
            lines: 0,
            whole_lines: 0,
            in_transaction: false,
            history: None,
            span: None,
            position,
            until: None,
            ending: None,
        }
    }

    /// Stops at the first timestamp after `seconds` since the Unix epoch.
    pub fn until(self, seconds: Option<u64>) -> Self {
        Self { until: seconds, ..self }
    }

    /// The next commands, or `None` once the good part is exhausted.
    pub fn next_batch(&mut self) -> io::Result<Option<Batch>> {
        while self.whole == 0 && self.ending.is_none() {
            // Doubling keeps the reparsing of a long command linear, and trusts no stated length.
            let wanted = READ_SIZE.max(self.buffer.len() - self.parsed);
            self.buffer.reserve(wanted);
            let got = self.source.by_ref().take(wanted as u64).read_to_end(&mut self.buffer)?;
            self.ending = self.parse_buffer(got < wanted)?;
        }
        if self.whole == 0 {
            return Ok(None);
        }
        let rest = self.buffer.split_off(self.whole);
        let batch = Batch { at: self.start, bytes: std::mem::replace(&mut self.buffer, rest) };
        self.start += self.whole as u64;
        self.parsed -= std::mem::take(&mut self.whole);
        Ok(Some(batch))
    }

    /// Skips any remaining batches and says how the file ends.
    pub fn finish(mut self) -> io::Result<Scan> {
        while self.next_batch()?.is_some() {}
        let ending = self.ending.expect("batches run out only once the ending is known");
        Ok(Scan { good_length: self.start, good_lines: self.whole_lines, ending, position: self.position })
    }

    fn parse_buffer(&mut self, is_all: bool) -> io::Result<Option<Ending>> {
        loop {
            let at = self.start + self.parsed as u64;
            let input = &self.buffer[self.parsed..];
            let (mut name, mut words) = (None, 0);
            let record = record::parse(input, |word| {
                name.get_or_insert(word);
                words += 1;
            });
            match record {
                Record::Command(length) => {
                    let is = |wanted: &[u8]| name.is_some_and(|name| name.eq_ignore_ascii_case(wanted));
                    if is(b"multi") || is(b"exec") || is(b"discard") {
                        if is(b"multi") == self.in_transaction {
                            return Ok(Some(Ending::Damaged { at }));
                        }
                        self.in_transaction = !self.in_transaction;
                    }
                    self.advance(length, 1 + 2 * words, true);
                }
                Record::Annotation(length) => {
                    // Spans hold only commands, so one that is still open has been edited.
                    let was_edited = self.span.take().is_some();
                    match Annotation::parse(&input[..length]) {
                        Some(Annotation::Timestamp(time)) if self.until.is_some_and(|last| time > last) => {
                            return Ok(Some(Ending::Later));
                        }
                        Some(Annotation::History { id, extra }) => {
                            self.history = Some((id.into(), extra.into()))
                        }
                        Some(Annotation::Span { offset, db, length: span }) => {
                            self.span =
                                Some(Span { end: (at + length as u64).saturating_add(span), offset, db });
                        }
                        Some(Annotation::Timestamp(_)) | None => {}
                    }
                    if was_edited {
                        self.position = None;
                    }
                    self.advance(length, 1, false);
                }
                Record::Incomplete if !is_all => return Ok(None),
                Record::Incomplete if self.whole == self.buffer.len() => return Ok(Some(Ending::Clean)),
                Record::Incomplete if swallows_commands(input) => return Ok(Some(Ending::Damaged { at })),
                Record::Incomplete => return Ok(Some(Ending::Torn)),
                Record::Malformed(index) => {
                    let is_zeros = only_zeros(input[index..].chain(&mut self.source))?;
                    let damaged = Ending::Damaged { at: at + index as u64 };
                    return Ok(Some(if is_zeros { Ending::Torn } else { damaged }));
                }
            }
        }
    }

    /// Passes one record, and ends the unit if that was its last.
    fn advance(&mut self, length: usize, lines: u64, is_command: bool) {
        self.parsed += length;
        self.lines += lines;
        let at = self.start + self.parsed as u64;
        if self.in_transaction || self.span.as_ref().is_some_and(|span| at < span.end) {
            return;
        }
        (self.whole, self.whole_lines) = (self.parsed, self.lines);
        match (self.span.take(), &self.history) {
            (Some(Span { end, offset, db }), Some((id, extra))) if end == at => match &mut self.position {
                Some(old) if old.id == *id && old.extra == *extra => (old.offset, old.db) = (offset, db),
                old => *old = Some(Position { id: id.clone(), offset, db, extra: extra.clone() }),
            },
            (None, _) if !is_command => {}
            _ => self.position = None,
        }
    }
}

/// Whether an unfinished command runs over a whole one that ends the file. Then the file was not cut
/// short: a damaged length claims more bytes than there are.
fn swallows_commands(unfinished: &[u8]) -> bool {
    let Some(line_break) = unfinished.windows(3).rposition(|bytes| bytes == b"\r\n*") else { return false };
    let mut rest = &unfinished[line_break + 2..];
    while let Record::Command(length) | Record::Annotation(length) = record::parse(rest, drop) {
        rest = &rest[length..];
    }
    rest.is_empty()
}

fn only_zeros(mut source: impl Read) -> io::Result<bool> {
    let mut block = vec![0; READ_SIZE];
    loop {
        match source.read(&mut block)? {
            0 => return Ok(true),
            length if block[..length].iter().any(|&byte| byte != 0) => return Ok(false),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use redoubt_resp::command_bytes;

    use super::super::annotation::Annotator;
    use super::*;

    fn scan(bytes: &[u8]) -> Scan {
        Scanner::new(bytes, 0, None).finish().unwrap()
    }

    fn set() -> Vec<u8> {
        command_bytes(&["SET", "key", "a value"])
    }

    fn position(offset: u64) -> Position {
        Position { id: "a".repeat(40), offset, db: 3, extra: "epoch 7".into() }
    }

    fn annotated(batches: &[(&[u8], u64)]) -> Vec<u8> {
        let (mut file, mut annotator) = (Vec::new(), Annotator::default());
        for &(commands, offset) in batches {
            annotator.write(&mut file, commands.len(), Some(&position(offset)), None);
            file.extend(commands);
        }
        file
    }

    #[test]
    fn a_transaction_cut_or_zeroed_anywhere_is_dropped_whole() {
        let file = [set(), command_bytes(&["MULTI"]), set(), command_bytes(&["EXEC"])].concat();
        assert_eq!(scan(&file).ending, Ending::Clean);
        for cut in set().len() + 1..file.len() {
            for zeros in [0, 1, 200_000] {
                let found = scan(&[&file[..cut], &vec![0; zeros]].concat());
                assert_eq!((found.ending, found.good_length), (Ending::Torn, set().len() as u64), "{cut}");
            }
        }
    }

    #[test]
    fn damage_before_more_commands_is_not_taken_for_a_torn_tail() {
        let start = set().len() as u64;
        for (damage, at) in [
            (&b"junk"[..], start),
            (b"\0\0\0\0", start),
            (b"*1\r\n$2\r\nPING\r\n", start + 10),
            (b"*1\r\n$4000000000000\r\nPING\r\n", start),
            (b"*1\r\n$4\r\nEXEC\r\n", start),
        ] {
            let found = scan(&[&set(), damage, &set()].concat());
            assert_eq!((found.ending, found.good_length), (Ending::Damaged { at }, start));
        }
    }

    #[test]
    fn data_and_position_agree_wherever_the_file_is_cut() {
        let first = annotated(&[(&set(), 100)]);
        let file = annotated(&[(&set(), 100), (&set().repeat(2), 250)]);
        assert_eq!(scan(&file).position, Some(position(250)));
        for cut in first.len()..file.len() {
            let found = scan(&file[..cut]);
            assert_eq!((found.good_length, found.position), (first.len() as u64, Some(position(100))));
        }
    }

    #[test]
    fn commands_appended_by_another_server_void_the_position() {
        let found = scan(&[annotated(&[(&set(), 100)]), set()].concat());
        assert_eq!((found.ending, found.position), (Ending::Clean, None));
    }

    #[test]
    fn commands_larger_than_a_read_come_out_whole_and_in_order() {
        let sizes = [10, 3 * READ_SIZE, 0, READ_SIZE];
        let file = sizes.map(|size| command_bytes(&[&b"SET"[..], &vec![b'x'; size]])).concat();
        let (mut scanner, mut found) = (Scanner::new(&file[..], 0, None), Vec::new());
        while let Some(batch) = scanner.next_batch().unwrap() {
            let each = |_, words: &[&[u8]]| {
                found.push(words[1].len());
                Ok::<_, ()>(())
            };
            batch.replay(each).unwrap();
        }
        assert_eq!(found, sizes);
    }
}
