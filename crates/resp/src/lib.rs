//! The Redis wire protocol, RESP2 and RESP3, and the small text formats that travel inside it.

mod args;
mod frame;
mod glob;
mod number;
mod reply;
mod request;
mod slot;
mod words;

pub use args::{Args, OwnedArgs, command_bytes, encode_command};
pub use frame::{Frame, FrameError};
pub use glob::{GlobTooLong, check_glob, glob_match, glob_match_ignore_case};
pub use number::{FloatText, format_f64, parse_f64, parse_i64, parse_u64};
pub use reply::{Deferred, Protocol, Reply};
pub use request::{Parsed, ProtocolError, RequestLimits, RequestParser, peek_second_word};
pub use slot::{SLOT_COUNT, key_slot, pattern_slot};
pub use words::{UnbalancedQuotes, quote, split_args};
