//! The grammar of an AOF: commands as arrays of bulk strings, and annotation lines.

/// Redis reads no more of an annotation than this.
const MAX_ANNOTATION: usize = 1024;

/// What stands at the front of some bytes.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Record {
    /// A command of this many bytes.
    Command(usize),
    /// An annotation of this many bytes.
    Annotation(usize),
    /// The start of either.
    Incomplete,
    /// Neither: the byte at this index cannot be there.
    Malformed(usize),
}

/// Parses one record, handing each word of a command to `word`.
pub(super) fn parse<'a>(input: &'a [u8], word: impl FnMut(&'a [u8])) -> Record {
    if input.starts_with(b"#") {
        let end = input.iter().take(MAX_ANNOTATION).position(|&byte| byte == b'\n' || byte == 0);
        return match end {
            Some(at) if input[at] == b'\n' => Record::Annotation(at + 1),
            None if input.len() < MAX_ANNOTATION => Record::Incomplete,
            _ => Record::Malformed(end.unwrap_or(0)),
        };
    }
    let mut cursor = Cursor { input, at: 0 };
    cursor.command(word).map_or_else(|stop| stop, |()| Record::Command(cursor.at))
}

struct Cursor<'a> {
    input: &'a [u8],
    at: usize,
}

impl<'a> Cursor<'a> {
    fn command(&mut self, mut word: impl FnMut(&'a [u8])) -> Result<(), Record> {
        let count = self.header(b'*')?;
        if count == 0 {
            return Err(Record::Malformed(1));
        }
        for _ in 0..count {
            let length = self.header(b'$')?;
            word(self.input[self.at..].get(..length).ok_or(Record::Incomplete)?);
            self.at += length;
            self.expect(b"\r\n")?;
        }
        Ok(())
    }

    fn header(&mut self, kind: u8) -> Result<usize, Record> {
        self.expect(&[kind])?;
        let mut number = None;
        while let digit @ b'0'..=b'9' = *self.input.get(self.at).ok_or(Record::Incomplete)? {
            let next = number.unwrap_or(0_usize).checked_mul(10);
            let next = next.and_then(|tens| tens.checked_add(usize::from(digit - b'0')));
            number = Some(next.ok_or(Record::Malformed(self.at))?);
            self.at += 1;
        }
        let number = number.ok_or(Record::Malformed(self.at))?;
        self.expect(b"\r\n").map(|()| number)
    }

    fn expect(&mut self, bytes: &[u8]) -> Result<(), Record> {
        for byte in bytes {
            if self.input.get(self.at).ok_or(Record::Incomplete)? != byte {
                return Err(Record::Malformed(self.at));
            }
            self.at += 1;
        }
        Ok(())
    }
}

/// Whole commands from one file of an AOF, ending outside any transaction.
#[derive(Debug)]
pub struct Batch {
    pub(super) at: u64,
    pub(super) bytes: Vec<u8>,
}

impl Batch {
    /// Calls `run` with each command's place in the file and its words, until it fails.
    pub fn replay<E>(&self, mut run: impl FnMut(u64, &[&[u8]]) -> Result<(), E>) -> Result<(), E> {
        let (mut at, mut words) = (0, Vec::new());
        loop {
            words.clear();
            match parse(&self.bytes[at..], |word| words.push(word)) {
                Record::Command(length) => {
                    run(self.at + at as u64, &words)?;
                    at += length;
                }
                Record::Annotation(length) => at += length,
                Record::Incomplete | Record::Malformed(_) => return Ok(()),
            }
        }
    }
}
