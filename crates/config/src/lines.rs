//! The text of a configuration file: its encodings, its lines and their quoting.

use std::fmt::{self, Display};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

/// Larger than any real configuration; it stops a wrong path, such as a dump's, from filling memory.
const MAX_FILE_BYTES: u64 = 64 << 20;

/// One directive as it was written.
#[derive(Clone, PartialEq, Eq)]
pub struct Line {
    /// The directive's name, in lower case.
    pub name: String,
    /// The words after the name, with their quotes removed.
    pub args: Vec<Vec<u8>>,
    /// Where it was written.
    pub origin: Origin,
    /// Whether it was read from the `state-file`.
    pub from_state_file: bool,
}

impl Line {
    /// Makes a line from its words; `None` if there are none.
    pub(crate) fn new(mut words: Vec<Vec<u8>>, origin: Origin) -> Option<Self> {
        let name = String::from_utf8_lossy(words.first()?).to_ascii_lowercase();
        words.remove(0);
        Some(Self { name, args: words, origin, from_state_file: false })
    }
}

/// Leaves out the arguments, which may be passwords.
impl fmt::Debug for Line {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} ({})", self.name, self.origin)
    }
}

/// Where a directive was written.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Origin {
    /// In a file; lines count from 1.
    File { path: PathBuf, line: usize },
    /// Among the program's arguments.
    CommandLine,
}

impl Display for Origin {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File { path, line } => write!(formatter, "{}, line {line}", path.display()),
            Self::CommandLine => formatter.write_str("the command line"),
        }
    }
}

/// Reads a text file as an editor may have saved it, and returns it with `\n` line ends and no
/// byte-order mark. UTF-16 is converted; other bytes are kept, since a password may be any bytes.
pub fn read_text(path: &Path) -> io::Result<Vec<u8>> {
    decode(std::fs::File::open(path)?)
}

pub(crate) fn decode(source: impl Read) -> io::Result<Vec<u8>> {
    let invalid = |reason| io::Error::new(io::ErrorKind::InvalidData, reason);
    let mut bytes = Vec::new();
    if source.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_BYTES {
        return Err(invalid("it is larger than 64 MB"));
    }
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let (units, odd_byte) = rest.as_chunks::<2>();
        let text = char::decode_utf16(units.iter().copied().map(unit)).collect::<Result<String, _>>().ok();
        text.filter(|_| odd_byte.is_empty())
            .map(String::into_bytes)
            .ok_or_else(|| invalid("it is damaged UTF-16"))
    };
    let text = match bytes.as_slice() {
        [0xEF, 0xBB, 0xBF, rest @ ..] => rest.to_vec(),
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        _ => bytes,
    };
    if text.contains(&0) {
        return Err(invalid("it holds zero bytes, so it is not text; save it as UTF-8"));
    }
    let ends_crlf = |index: usize| text[index..].starts_with(b"\r\n");
    let kept = (0..text.len()).filter(|&index| !ends_crlf(index));
    Ok(kept.map(|index| if text[index] == b'\r' { b'\n' } else { text[index] }).collect())
}

/// The words of one line of a file: none for a comment, and `None` if its quotes do not balance.
pub(crate) fn words(line: &[u8]) -> Option<Vec<Vec<u8>>> {
    let line = line.trim_ascii();
    if line.starts_with(b"#") { Some(Vec::new()) } else { redoubt_resp::split_args(line).ok() }
}

/// Writes any bytes as one word of a configuration file, in quotes if they need them.
pub fn quote(word: &[u8]) -> String {
    if !word.is_empty() && word.iter().all(|byte| byte.is_ascii_graphic() && !b"\"'\\".contains(byte)) {
        return word.iter().copied().map(char::from).collect();
    }
    redoubt_resp::quote(word)
}
