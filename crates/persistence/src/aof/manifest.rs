//! The manifest, which names the files of an AOF folder: one base, then increments in order.

use std::fmt;

const MAX_LINE: usize = 1024;

/// The files that make up an AOF.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Manifest {
    /// The data as of the last rewrite, as an RDB or as commands.
    pub base: Option<Part>,
    /// Files that a rewrite made obsolete and that await deletion.
    pub history: Vec<Part>,
    /// The commands since the base, oldest file first.
    pub increments: Vec<Part>,
}

/// One file of an AOF.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    /// Its name within the folder.
    pub name: String,
    /// Its number among the bases, or among the increments.
    pub sequence: u64,
}

/// Why a manifest cannot be read. The wording is the one that tools look for in Redis's log.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ManifestError {
    /// It lists no file.
    #[error("Found an empty AOF manifest")]
    Empty,
    /// A line is longer than Redis would read.
    #[error("The AOF manifest file contains too long line (line {0})")]
    LongLine(usize),
    /// A line lacks a name, a sequence number or a type.
    #[error("Invalid AOF manifest file format (line {0})")]
    Format(usize),
    /// A name points outside the folder.
    #[error("File can't be a path, just a filename (line {0})")]
    Path(usize),
    /// A type is not `b`, `i` or `h`.
    #[error("Unknown AOF file type (line {0})")]
    Type(usize),
    /// It lists two bases.
    #[error("Found duplicate base file information (line {0})")]
    SecondBase(usize),
    /// Its increments are out of order.
    #[error("Found a non-monotonic sequence number (line {0})")]
    Order(usize),
}

impl Manifest {
    /// Reads a manifest's text.
    pub fn parse(text: &[u8]) -> Result<Self, ManifestError> {
        let mut manifest = Self::default();
        for (line, number) in text.split_inclusive(|&byte| byte == b'\n').zip(1..) {
            if line.starts_with(b"#") {
                continue;
            }
            if line.len() > MAX_LINE {
                return Err(ManifestError::LongLine(number));
            }
            let (part, kind) = parse_line(line).ok_or(ManifestError::Format(number))?;
            if part.name.contains(['/', '\\']) {
                return Err(ManifestError::Path(number));
            }
            match &*kind {
                "b" if manifest.base.is_some() => return Err(ManifestError::SecondBase(number)),
                "b" => manifest.base = Some(part),
                "h" => manifest.history.push(part),
                "i" if manifest.increments.last().is_some_and(|last| last.sequence >= part.sequence) => {
                    return Err(ManifestError::Order(number));
                }
                "i" => manifest.increments.push(part),
                _ => return Err(ManifestError::Type(number)),
            }
        }
        if manifest.parts().next().is_none() {
            return Err(ManifestError::Empty);
        }
        Ok(manifest)
    }

    /// The files that hold the data, in the order to load them.
    pub fn parts(&self) -> impl Iterator<Item = &Part> {
        self.base.iter().chain(&self.increments)
    }
}

/// Reads a line of keys and values. Later versions of Redis add keys, so unknown ones are skipped.
fn parse_line(line: &[u8]) -> Option<(Part, String)> {
    let words = redoubt_resp::split_args(line).ok()?;
    let (pairs, []) = words.as_chunks::<2>() else { return None };
    let value = |key: &str| {
        let [_, value] = pairs.iter().find(|[name, _]| name.eq_ignore_ascii_case(key.as_bytes()))?;
        String::from_utf8(value.clone()).ok()
    };
    let sequence = value("seq")?.parse::<i64>().ok().filter(|&sequence| sequence > 0)?.unsigned_abs();
    Some((Part { name: value("file").filter(|name| !name.is_empty())?, sequence }, value("type")?))
}

impl fmt::Display for Manifest {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (parts, kind) in [(self.base.as_slice(), 'b'), (&self.history, 'h'), (&self.increments, 'i')] {
            for part in parts {
                let is_plain =
                    part.name.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"'".contains(&byte));
                let name = if is_plain { &part.name } else { &redoubt_resp::quote(part.name.as_bytes()) };
                writeln!(out, "file {name} seq {} type {kind}", part.sequence)?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn awkward_names_round_trip() {
        let part = |name: &str, sequence| Part { name: name.into(), sequence };
        let manifest = Manifest {
            base: Some(part("with \"space\"\n", 3)),
            history: vec![part("é", 2)],
            increments: vec![part("a", 1), part("b", 7)],
        };
        assert_eq!(Manifest::parse(manifest.to_string().as_bytes()), Ok(manifest));
    }

    #[test]
    fn each_kind_of_damage_is_named() {
        for (text, error) in [
            ("# only a comment\n", ManifestError::Empty),
            ("file a seq 1 type i\n\n", ManifestError::Format(2)),
            ("file '' seq 1 type i\n", ManifestError::Format(1)),
            ("file a seq 0 type i\n", ManifestError::Format(1)),
            ("file a seq 1 type i odd\n", ManifestError::Format(1)),
            ("file ../a seq 1 type i\n", ManifestError::Path(1)),
            ("file a seq 1 type z\n", ManifestError::Type(1)),
            ("file a seq 1 type b\nfile b seq 2 type b\n", ManifestError::SecondBase(2)),
            ("file a seq 2 type i\nfile b seq 2 type i\n", ManifestError::Order(2)),
        ] {
            assert_eq!(Manifest::parse(text.as_bytes()), Err(error), "{text}");
        }
    }
}
