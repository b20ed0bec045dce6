//! JSON to Lua values. Strings are bytes, and need not be UTF-8.

use std::borrow::Cow;

use super::super::MAX_NESTING;
use super::super::stack::Stack;
use super::super::value::Value;
use super::super::vm::Raise;
use super::{Settings, expect_one_argument};

pub fn decode(stack: &mut Stack) -> Result<usize, Raise> {
    expect_one_argument(stack)?;
    let (arguments, mut stack) = stack.split();
    let text = arguments.text(1)?;
    if matches!(*text, [0, _, ..] | [_, 0, ..]) {
        return Err("JSON parser does not support UTF-16 or UTF-32".into());
    }
    let mut parser = Parser { settings: stack.locals().borrow().json, text: &text, at: 0, token_start: 0 };
    let first = parser.token();
    parser.value(&mut stack, first, 0)?;
    match parser.token() {
        Token::End => Ok(1),
        other => Err(parser.unexpected("the end", &other)),
    }
}

enum Token<'a> {
    /// One of `{}[]:,`.
    Mark(u8),
    String(Cow<'a, [u8]>),
    Scalar(Value<'static>),
    End,
    Invalid(&'static str),
}

impl Token<'_> {
    /// The name that error messages use, which scripts may match on.
    fn name(&self) -> &'static str {
        match self {
            Self::Mark(b'{') => "T_OBJ_BEGIN",
            Self::Mark(b'}') => "T_OBJ_END",
            Self::Mark(b'[') => "T_ARR_BEGIN",
            Self::Mark(b']') => "T_ARR_END",
            Self::Mark(b':') => "T_COLON",
            Self::Mark(_) => "T_COMMA",
            Self::String(_) => "T_STRING",
            Self::Scalar(Value::Number(_)) => "T_NUMBER",
            Self::Scalar(Value::Boolean(_)) => "T_BOOLEAN",
            Self::Scalar(_) => "T_NULL",
            Self::End => "T_END",
            Self::Invalid(problem) => problem,
        }
    }
}

struct Parser<'a> {
    settings: Settings,
    text: &'a [u8],
    at: usize,
    token_start: usize,
}

impl<'a> Parser<'a> {
    fn unexpected(&self, expected: &str, found: &Token) -> Raise {
        let at = if matches!(found, Token::Invalid(_)) { self.at } else { self.token_start };
        format!("Expected {expected} but found {} at character {}", found.name(), at + 1).into()
    }

    fn value(&mut self, stack: &mut Stack, token: Token, depth: usize) -> Result<(), Raise> {
        match token {
            Token::String(bytes) => stack.push(&*bytes),
            Token::Scalar(value) => stack.push(value),
            Token::Mark(b'{' | b'[') if depth >= self.settings.decode_max_depth.min(MAX_NESTING) => {
                Err(format!("Found too many nested data structures ({}) at character {}", depth + 1, self.at)
                    .into())
            }
            Token::Mark(b'{') => self.table(stack, b'}', depth + 1),
            Token::Mark(b'[') => self.table(stack, b']', depth + 1),
            other => Err(self.unexpected("value", &other)),
        }
    }

    fn table(&mut self, stack: &mut Stack, closer: u8, depth: usize) -> Result<(), Raise> {
        let table = stack.push_table(0)?;
        let mut token = self.token();
        if matches!(token, Token::Mark(mark) if mark == closer) {
            return Ok(());
        }
        let mut item = 0.0;
        loop {
            if closer == b'}' {
                token = self.key(stack, token)?;
            } else {
                item += 1.0;
                stack.push(item)?;
            }
            self.value(stack, token, depth)?;
            stack.set_pair(table)?;
            token = match self.token() {
                Token::Mark(b',') => self.token(),
                Token::Mark(mark) if mark == closer => return Ok(()),
                other if closer == b'}' => return Err(self.unexpected("comma or object end", &other)),
                other => return Err(self.unexpected("comma or array end", &other)),
            };
        }
    }

    /// Pushes an object's key, and returns the first token of its value.
    fn key(&mut self, stack: &mut Stack, token: Token) -> Result<Token<'a>, Raise> {
        let Token::String(name) = token else { return Err(self.unexpected("object key string", &token)) };
        stack.push(&*name)?;
        match self.token() {
            Token::Mark(b':') => Ok(self.token()),
            other => Err(self.unexpected("colon", &other)),
        }
    }

    fn rest(&self) -> &'a [u8] {
        &self.text[self.at..]
    }

    fn token(&mut self) -> Token<'a> {
        self.at += self.rest().iter().take_while(|byte| b" \t\n\r".contains(byte)).count();
        self.token_start = self.at;
        let (token, len) = match self.rest() {
            [] | [0, ..] => (Token::End, 0),
            &[mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Mark(mark), 1),
            [b'"', ..] => return self.string().map_or_else(Token::Invalid, Token::String),
            [b't', b'r', b'u', b'e', ..] => (Token::Scalar(true.into()), 4),
            [b'f', b'a', b'l', b's', b'e', ..] => (Token::Scalar(false.into()), 5),
            [b'n', b'u', b'l', b'l', ..] => (Token::Scalar(Value::Null), 4),
            rest => match (number(rest, self.settings.decode_invalid_numbers), rest) {
                (Some((number, len)), _) => (Token::Scalar(number.into()), len),
                (None, [b'-' | b'0'..=b'9', ..]) => (Token::Invalid("invalid number"), 0),
                (None, _) => (Token::Invalid("invalid token"), 0),
            },
        };
        self.at += len;
        token
    }

    fn string(&mut self) -> Result<Cow<'a, [u8]>, &'static str> {
        let mut unescaped = Vec::new();
        self.at += 1;
        loop {
            let plain = self.rest().split(|byte| b"\"\\\0".contains(byte)).next().unwrap_or_default();
            self.at += plain.len();
            match self.rest() {
                [b'"', ..] => {
                    self.at += 1;
                    return Ok(if unescaped.is_empty() {
                        plain.into()
                    } else {
                        [&unescaped, plain].concat().into()
                    });
                }
                [b'\\', ..] => {
                    let (character, len) = escape(self.rest())?;
                    unescaped.extend(plain);
                    unescaped.extend(character.encode_utf8(&mut [0; 4]).as_bytes());
                    self.at += len;
                }
                _ => return Err("unexpected end of string"),
            }
        }
    }
}

/// The character that the escape at the start of `text` stands for, and the escape's length.
fn escape(text: &[u8]) -> Result<(char, usize), &'static str> {
    let character = match text.get(1) {
        Some(&byte @ (b'"' | b'\\' | b'/')) => byte.into(),
        Some(b'b') => '\x08',
        Some(b'f') => '\x0c',
        Some(b'n') => '\n',
        Some(b'r') => '\r',
        Some(b't') => '\t',
        Some(b'u') => {
            let unit = |escape: &[u8; 6]| {
                let mut bytes = [0; 2];
                hex::decode_to_slice(escape.strip_prefix(b"\\u")?, &mut bytes).ok()?;
                Some(u16::from_be_bytes(bytes))
            };
            let decoded = char::decode_utf16(text.as_chunks().0.iter().map_while(unit)).next();
            let character = decoded.and_then(Result::ok).ok_or("invalid unicode escape code")?;
            return Ok((character, 6 * character.len_utf16()));
        }
        _ => return Err("invalid escape code"),
    };
    Ok((character, 2))
}

/// The number at the start of `text`, and its length. If `lenient`, it may have a plus sign or
/// leading zeros, be hexadecimal, or be `inf` or `nan`.
fn number(text: &[u8], lenient: bool) -> Option<(f64, usize)> {
    let len = text.iter().take_while(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte)).count();
    let word = std::str::from_utf8(&text[..len]).ok()?;
    let (sign, digits) = match word.strip_prefix('-') {
        Some(digits) => (-1.0, digits),
        None => (1.0, word.strip_prefix('+').filter(|_| lenient).unwrap_or(word)),
    };
    let value = match digits.as_bytes() {
        [b'0', b'x' | b'X', ..] if lenient => sign * u64::from_str_radix(&digits[2..], 16).ok()? as f64,
        [b'0', b'0'..=b'9', ..] | [b'i' | b'I' | b'n' | b'N', ..] if !lenient => return None,
        [b'0'..=b'9' | b'i' | b'I' | b'n' | b'N', ..] => word.parse().ok()?,
        _ => return None,
    };
    Some((value, len))
}
