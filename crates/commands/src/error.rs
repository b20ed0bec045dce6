//! The errors that commands answer with. Their wording is Redis's, since clients match on it.

use std::borrow::Cow;
use std::fmt::Display;

/// An error reply, code included.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(Cow<'static, str>);

/// What a handler returns. On an error, whatever it has written to the reply is dropped.
pub type Result<T = ()> = std::result::Result<T, Error>;

impl Error {
    pub const SYNTAX: Self = Self::fixed("ERR syntax error");
    pub const WRONG_TYPE: Self =
        Self::fixed("WRONGTYPE Operation against a key holding the wrong kind of value");
    pub const NOT_AN_INTEGER: Self = Self::fixed("ERR value is not an integer or out of range");
    pub const NOT_A_FLOAT: Self = Self::fixed("ERR value is not a valid float");
    pub const NO_SUCH_KEY: Self = Self::fixed("ERR no such key");
    pub const OVERFLOW: Self = Self::fixed("ERR increment or decrement would overflow");
    pub const OUT_OF_MEMORY: Self = Self::fixed("OOM command not allowed when used memory > 'maxmemory'.");

    /// An error whose text starts with its code.
    pub const fn fixed(text: &'static str) -> Self {
        Self(Cow::Borrowed(text))
    }

    /// An error with the generic code `ERR`.
    pub fn new(message: impl Display) -> Self {
        Self::with_code("ERR", message)
    }

    /// An error with a code of its own, such as `MOVED`.
    pub fn with_code(code: &str, message: impl Display) -> Self {
        Self(format!("{code} {message}").into())
    }

    /// Too many or too few arguments for the command `name`.
    pub fn arity(name: &str) -> Self {
        Self::new(format_args!("wrong number of arguments for '{name}' command"))
    }

    /// A subcommand was given arguments that it does not take.
    pub fn subcommand_syntax(args: &[&[u8]]) -> Self {
        let (container, subcommand) = (excerpt(args[0]).to_uppercase(), excerpt(args[1]));
        Self::new(format_args!(
            "unknown subcommand or wrong number of arguments for '{subcommand}'. Try {container} HELP."
        ))
    }

    /// An expiry that is not positive or does not fit, given to the command `name`.
    pub fn expiry(name: &str) -> Self {
        Self::new(format_args!("invalid expire time in '{name}' command"))
    }

    /// The line that goes on the wire.
    pub fn text(&self) -> &str {
        &self.0
    }

    /// The text without the generic code.
    pub fn message(&self) -> &str {
        self.0.strip_prefix("ERR ").unwrap_or(&self.0)
    }
}

/// The start of a client's word, fit to be quoted in an error.
pub fn excerpt(word: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(&word[..word.len().min(128)])
}
