//! Lines of quoted words, as in inline commands and `redis.conf`.

use std::fmt::Write;

/// A quote is not closed, or something other than a space follows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("unbalanced quotes")]
pub struct UnbalancedQuotes;

/// Splits `line` at white space. Double quotes take C's escapes and `\xHH`; single quotes take only `\'`.
pub fn split_args(mut line: &[u8]) -> Result<Vec<Vec<u8>>, UnbalancedQuotes> {
    let mut words = Vec::new();
    loop {
        line = line.trim_ascii_start();
        if line.is_empty() {
            return Ok(words);
        }
        let plain = line.iter().position(|byte| byte.is_ascii_whitespace() || matches!(byte, b'"' | b'\''));
        let (plain, rest) = line.split_at(plain.unwrap_or(line.len()));
        let mut word = plain.to_vec();
        line = match rest {
            [quote @ (b'"' | b'\''), quoted @ ..] => unquote(*quote, quoted, &mut word)?,
            _ => rest,
        };
        words.push(word);
    }
}

fn unquote<'a>(quote: u8, mut text: &'a [u8], word: &mut Vec<u8>) -> Result<&'a [u8], UnbalancedQuotes> {
    let hex = |digit: u8| char::from(digit).to_digit(16).map(|value| value as u8);
    loop {
        let (byte, rest) = match (quote, text) {
            (b'"', [b'\\', b'x', high, low, rest @ ..])
                if let Some((high, low)) = hex(*high).zip(hex(*low)) =>
            {
                (high << 4 | low, rest)
            }
            (b'"', [b'\\', escape, rest @ ..]) => {
                (ESCAPES.iter().find(|(letter, _)| letter == escape).map_or(*escape, |(_, byte)| *byte), rest)
            }
            (b'\'', [b'\\', b'\'', rest @ ..]) => (b'\'', rest),
            (_, [byte, rest @ ..]) if *byte == quote => {
                return rest
                    .first()
                    .is_none_or(u8::is_ascii_whitespace)
                    .then_some(rest)
                    .ok_or(UnbalancedQuotes);
            }
            (_, [byte, rest @ ..]) => (*byte, rest),
            (_, []) => return Err(UnbalancedQuotes),
        };
        word.push(byte);
        text = rest;
    }
}

const ESCAPES: [(u8, u8); 7] =
    [(b'n', b'\n'), (b'r', b'\r'), (b't', b'\t'), (b'a', 7), (b'b', 8), (b'"', b'"'), (b'\\', b'\\')];

/// `word` in double quotes, as printable ASCII that [`split_args`] reads back unchanged.
pub fn quote(word: &[u8]) -> String {
    let mut quoted = String::from('"');
    for &byte in word {
        match ESCAPES.iter().find(|(_, escaped)| *escaped == byte) {
            Some(&(letter, _)) => quoted.extend(['\\', char::from(letter)]),
            None if matches!(byte, b' '..=b'~') => quoted.push(char::from(byte)),
            None => write!(quoted, "\\x{byte:02x}").expect("writing to a string cannot fail"),
        }
    }
    quoted + "\""
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn quotes_and_escapes_are_resolved() {
        let words = split_args(br#" set	"a\x41\n" 'it\'s \n' "" "#).unwrap();
        assert_eq!(words, [&b"set"[..], b"aA\n", b"it's \\n", b""]);
        assert_eq!(split_args(b"\"a\"b"), Err(UnbalancedQuotes));
        assert_eq!(split_args(b"'a"), Err(UnbalancedQuotes));
    }

    proptest! {
        #[test]
        fn a_quoted_word_reads_back_unchanged(word: Vec<u8>) {
            prop_assert_eq!(split_args(quote(&word).as_bytes()), Ok(vec![word]));
        }
    }
}
