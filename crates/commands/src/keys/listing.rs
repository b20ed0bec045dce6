//! Finding out which keys there are.

use redoubt_resp::{OwnedArgs, glob_match, pattern_slot};
use redoubt_store::Entry;

use super::scan::{self, ScanOptions};
use crate::prelude::*;

/// How many keys RANDOMKEY looks at when it may not delete the expired ones.
const MAX_DRAWS: usize = 100;

pub const COMMANDS: &[Command] = &[
    Command::new("keys", Exactly(2), keys)
        .flags(&[READONLY])
        .category(Categories::DANGEROUS)
        .tips(&["request_policy:all_shards", "nondeterministic_output_order"])
        .doc("pattern", "Lists all keys that match a pattern."),
    Command::new("scan", AtLeast(2), scan)
        .flags(&[READONLY])
        .tips(&["nondeterministic_output", "request_policy:special", "response_policy:special"])
        .doc("cursor [MATCH pattern] [COUNT count] [TYPE type]", "Lists keys a few at a time."),
    Command::new("randomkey", Exactly(1), randomkey)
        .flags(&[READONLY])
        .tips(&["request_policy:all_shards", "response_policy:special", "nondeterministic_output"])
        .doc("", "Picks a key at random."),
];

fn keys(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (pattern, start, mut found) = (parse::glob(args[1])?, reply.defer(), 0);
    let list = |entry: &Entry| {
        let matches = pattern == b"*" || glob_match(pattern, entry.key());
        if matches && !cx.has_expired(entry) && !cx.engine.status.is_foreign(entry.key()) {
            reply.bulk(entry.key());
            found += 1;
        }
    };
    match pattern_slot(pattern).filter(|_| cx.engine.config.cluster_enabled) {
        Some(slot) => cx.db().slot_entries(slot).for_each(list),
        None => cx.db().entries().for_each(list),
    }
    reply.finish_array(start, found);
    Ok(())
}

fn scan(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (mut cursor, mut wanted_type) = (scan::cursor(args[1])?, None);
    let options = ScanOptions::parse(&args[2..], |keyword, options| match keyword {
        "TYPE" => options.value().map(|name| wanted_type = Some(name)),
        _ => Err(Error::SYNTAX),
    })?;
    let slot = options.pattern.and_then(pattern_slot);
    let (mut found, mut expired, mut seen) = (Vec::new(), OwnedArgs::default(), 0);
    for _ in 0..options.count.saturating_mul(10) {
        cursor = cx.db().scan(cursor, slot, |entry| {
            seen += 1;
            if !options.matches(entry.key()) || cx.engine.status.is_foreign(entry.key()) {
                return;
            }
            if cx.has_expired(entry) {
                expired.push(entry.key());
            } else if wanted_type.is_none_or(|name| parse::is(name, entry.value().type_name())) {
                found.push(entry.key());
            }
        });
        if cursor == 0 || seen >= options.count {
            break;
        }
    }
    scan::write_cursor(reply, cursor);
    reply.bulks(found);
    expired.words().into_iter().for_each(|key| _ = cx.find(key, Lookup::Quiet));
    cx.loosen_effects();
    Ok(())
}

fn randomkey(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    reply.optional_bulk(draw_key(cx));
    cx.loosen_effects();
    Ok(())
}

fn draw_key(cx: &mut Context<'_>) -> Option<Vec<u8>> {
    let mut futile_draws = 0;
    while let Some(key) = cx.db().random().map(|entry| entry.key().to_vec()) {
        let (len, is_foreign) = (cx.db().len(), cx.engine.status.is_foreign(&key));
        // When all keys have expired but must stay, an expired one is the best answer there is.
        if !is_foreign && (cx.find(&key, Lookup::Quiet).is_some() || futile_draws >= MAX_DRAWS) {
            return Some(key);
        }
        futile_draws += usize::from(cx.db().len() == len);
        if futile_draws > MAX_DRAWS {
            break;
        }
    }
    None
}
