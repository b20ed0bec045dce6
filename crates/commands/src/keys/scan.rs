//! What SCAN, SSCAN, HSCAN and ZSCAN share.

use redoubt_resp::{glob_match, parse_u64};

use crate::prelude::*;

/// A cursor.
pub fn cursor(word: &[u8]) -> Result<u64> {
    parse_u64(word).ok_or(Error::fixed("ERR invalid cursor"))
}

/// Writes the start of a reply, which an array of what was found must follow.
pub fn write_cursor(reply: &mut Reply, cursor: u64) {
    reply.array(2);
    reply.bulk_integer(cursor);
}

/// MATCH and COUNT.
pub struct ScanOptions<'a> {
    pub pattern: Option<&'a [u8]>,
    pub count: usize,
}

impl<'a> ScanOptions<'a> {
    /// Reads the words after the cursor. `other` takes any further keyword, or refuses it.
    pub fn parse(
        words: &'a [&'a [u8]],
        mut other: impl FnMut(&str, &mut Options<'a>) -> Result,
    ) -> Result<Self> {
        let (mut parsed, mut options) = (Self { pattern: None, count: 10 }, Options::new(words));
        while let Some(keyword) = options.keyword() {
            match keyword.as_str() {
                "MATCH" => {
                    parsed.pattern = Some(parse::glob(options.value()?)?).filter(|&pattern| pattern != b"*")
                }
                "COUNT" => match parse::integer(options.value()?)? {
                    ..1 => return Err(Error::SYNTAX),
                    count => parsed.count = count as usize,
                },
                keyword => other(keyword, &mut options)?,
            }
        }
        Ok(parsed)
    }

    /// Whether `name` passes MATCH.
    pub fn matches(&self, name: &[u8]) -> bool {
        self.pattern.is_none_or(|pattern| glob_match(pattern, name))
    }
}
