//! The options with which XADD and XTRIM drop old entries.

use redoubt_store::stream::{Precision, Threshold};

use super::{ids, limit_from};
use crate::prelude::*;

/// How many chunks an approximate trim removes at most, unless it has a LIMIT.
const DEFAULT_CHUNKS: usize = 100;
const DEFAULT_LIMIT_WITHOUT_CHUNK_SIZE: usize = 10_000;
const HIGHEST_DEFAULT_LIMIT: usize = 1_000_000;

#[derive(Clone, Copy, Debug, Default)]
pub struct TrimOptions {
    threshold: Option<Threshold>,
    is_approximate: bool,
    limit: Option<i64>,
}

impl TrimOptions {
    /// Takes an option off the front of `words`, if one is there.
    pub fn take(&mut self, words: &mut &[&[u8]]) -> Result<bool> {
        let [option, value, ref rest @ ..] = **words else { return Ok(false) };
        *words = match Keyword::new(option).as_str() {
            "LIMIT" => {
                self.limit = Some(not_negative(value, "LIMIT")?);
                rest
            }
            "MAXLEN" | "MINID" if self.threshold.is_some() => {
                return Err(syntax("MAXLEN and MINID options at the same time are not compatible"));
            }
            option @ ("MAXLEN" | "MINID") => {
                let (sign, value, rest) = match (value, rest) {
                    (b"~" | b"=", [threshold, rest @ ..]) => (value, *threshold, rest),
                    _ => (&b"="[..], value, rest),
                };
                self.is_approximate = sign == b"~";
                self.threshold = Some(match option {
                    "MAXLEN" => Threshold::MaxLen(not_negative(value, option)? as usize),
                    _ => Threshold::MinId(ids::parse(value)?),
                });
                rest
            }
            _ => return Ok(false),
        };
        Ok(true)
    }

    /// The trim that the options ask for, if any.
    pub fn finish(self, cx: &Context<'_>) -> Result<Option<(Threshold, Precision)>> {
        if self.threshold.is_none() && self.limit.is_some_and(|limit| limit > 0) {
            return Err(syntax("LIMIT cannot be used without specifying a trimming strategy"));
        }
        // Redis replicates an approximate trim as an exact one, and leaves its LIMIT in.
        if self.limit.is_some() && !self.is_approximate && !cx.is_authority() {
            return Err(syntax("LIMIT cannot be used without the special ~ option"));
        }
        let limit = match (self.limit, cx.engine.config.stream_node_max_entries) {
            (Some(limit), _) => limit_from(limit),
            (None, 0) => DEFAULT_LIMIT_WITHOUT_CHUNK_SIZE,
            (None, chunk) => chunk.saturating_mul(DEFAULT_CHUNKS).min(HIGHEST_DEFAULT_LIMIT),
        };
        let precision = if self.is_approximate { Precision::Chunks { limit } } else { Precision::Exact };
        Ok(self.threshold.map(|threshold| (threshold, precision)))
    }

    pub fn has_threshold_or_limit(self) -> bool {
        self.threshold.is_some() || self.limit.is_some_and(|limit| limit > 0)
    }
}

pub fn syntax(problem: &str) -> Error {
    Error::new(format_args!("syntax error, {problem}"))
}

fn not_negative(word: &[u8], option: &str) -> Result<i64> {
    match parse::integer(word)? {
        ..0 => Err(Error::new(format_args!("The {option} argument must be >= 0."))),
        value => Ok(value),
    }
}
