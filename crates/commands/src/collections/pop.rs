//! What the pops that choose among several keys share, whether or not they wait.

use std::time::Duration;

use super::{Container, at_least};
use crate::Awaited;
use crate::prelude::*;

pub(super) const POPS_KEYS_BEFORE_TIMEOUT: &[KeySpec] = &[KeySpec::range(1, -2, 1, Access::POPS)];
pub(super) const POPS_COUNTED_KEYS: &[KeySpec] = &[KeySpec::counted(1, Access::POPS)];
pub(super) const POPS_COUNTED_KEYS_AFTER_TIMEOUT: &[KeySpec] = &[KeySpec::counted(2, Access::POPS)];

/// The arguments of LMPOP and ZMPOP: `numkeys key [key ...] side [COUNT count]`.
pub(super) struct MultiPop<'a, Side> {
    pub keys: &'a [&'a [u8]],
    pub side: Side,
    pub count: usize,
}

impl<'a, Side> MultiPop<'a, Side> {
    pub fn parse(words: &'a [&'a [u8]], parse_side: fn(&[u8]) -> Result<Side>) -> Result<Self> {
        let key_count = at_least(1, words[0], "ERR numkeys should be greater than 0")?;
        let Some((keys, [side, options @ ..])) = words[1..].split_at_checked(key_count) else {
            return Err(Error::SYNTAX);
        };
        let side = parse_side(side)?;
        let (count, rest) = match options {
            [option, count, rest @ ..] if parse::is(option, "COUNT") => {
                (at_least(1, count, "ERR count should be greater than 0")?, rest)
            }
            _ => (1, options),
        };
        if rest.is_empty() { Ok(Self { keys, side, count }) } else { Err(Error::SYNTAX) }
    }
}

/// The first of `keys` that holds a `T`.
pub(super) fn first_present<'a, T: Container>(
    cx: &mut Context<'_>,
    keys: &[&'a [u8]],
) -> Result<Option<&'a [u8]>> {
    for key in keys {
        if cx.collection::<T>(key, Lookup::Write)?.is_some() {
            return Ok(Some(key));
        }
    }
    Ok(None)
}

/// Has the command run again once one of `keys` is filled. Where it cannot wait, it times out at once.
pub(super) fn wait(
    cx: &mut Context<'_>,
    args: &Args<'_>,
    keys: &[&[u8]],
    awaited: Awaited,
    timeout: Option<Duration>,
    reply: &mut Reply,
) {
    if cx.may_block() {
        cx.block(keys, awaited, timeout, args.to_owned_args());
    } else {
        reply.null_array();
    }
}
