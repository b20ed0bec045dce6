//! The `#` lines between an AOF's commands. Redis skips the ones that it does not know.
//!
//! The replication stream also carries bytes that the AOF leaves out, such as pings, so an offset
//! cannot be derived from the file's length. Each batch of commands is therefore preceded by the
//! position that holds after it, and by its own length. The length shows whether the batch is whole,
//! and whether commands were appended later by something that does not keep positions.

use std::io::Write;

use crate::Position;

/// One annotation that we understand.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Annotation<'a> {
    /// `#TS:<seconds>`: when the commands that follow were run.
    Timestamp(u64),
    /// `#REPLID:<id> <extra>`: the history that later offsets belong to.
    History { id: &'a str, extra: &'a str },
    /// `#REPL:<offset> <db> <length>`: the position after the next `length` bytes.
    Span { offset: u64, db: usize, length: u64 },
}

impl<'a> Annotation<'a> {
    /// Reads a line, with or without its line break.
    pub fn parse(line: &'a [u8]) -> Option<Self> {
        let (kind, text) = str::from_utf8(line).ok()?.trim_end_matches(['\r', '\n']).split_once(':')?;
        match kind {
            "#TS" => text.parse().ok().map(Self::Timestamp),
            "#REPLID" => {
                let (id, extra) = text.split_once(' ')?;
                Position::is_id(id).then_some(Self::History { id, extra })
            }
            "#REPL" => {
                let mut numbers = text.split(' ').map(|number| number.parse::<u64>().ok());
                let (offset, db, length) = (numbers.next()??, numbers.next()??, numbers.next()??);
                Some(Self::Span { offset, db: db.try_into().ok()?, length })
            }
            _ => None,
        }
    }
}

/// Writes the annotations for one file, leaving out what the file already says.
#[derive(Debug, Default)]
pub(super) struct Annotator {
    timestamp: Option<u64>,
    position: Option<Position>,
}

impl Annotator {
    /// Whether the file's last word on its position is `position`.
    pub fn has_stated(&self, position: Option<&Position>) -> bool {
        position.is_none() || position == self.position.as_ref()
    }

    /// Appends what must precede `length` bytes of commands that lead to `position`.
    pub fn write(
        &mut self,
        out: &mut Vec<u8>,
        length: usize,
        position: Option<&Position>,
        time: Option<u64>,
    ) {
        if let Some(seconds) = time.filter(|_| length > 0 && time != self.timestamp) {
            self.timestamp = time;
            write_timestamp(out, seconds);
        }
        let Some(new @ Position { id, offset, db, extra }) = position.filter(|new| is_writable(new)) else {
            self.position = position.cloned();
            return;
        };
        match &mut self.position {
            Some(old) if old.id == *id && old.extra == *extra => (old.offset, old.db) = (*offset, *db),
            old => {
                let _ = write!(out, "#REPLID:{id} {extra}\r\n");
                *old = Some(new.clone());
            }
        }
        let _ = write!(out, "#REPL:{offset} {db} {length}\r\n");
    }
}

/// A position that would break the line format is left unstated, which only costs a full sync.
fn is_writable(position: &Position) -> bool {
    position.extra.len() <= Position::MAX_EXTRA && !position.extra.contains(['\r', '\n', '\0'])
}

pub(crate) fn write_timestamp(out: &mut Vec<u8>, seconds: u64) {
    let _ = write!(out, "#TS:{seconds}\r\n");
}
