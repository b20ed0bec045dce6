//! EVAL and SCRIPT.

use super::cache::{Cache, Script};
use super::flags::ScriptFlags;
use super::run::{self, Job, Kind};
use super::{ANY_KEYS, Digest, READ_KEYS, RUNS, check_flush_mode, header};
use crate::prelude::*;
use crate::{Engine, Modes};

const NO_SCRIPT: Error = Error::fixed("NOSCRIPT No matching script. Please use EVAL.");
const BY_TEXT: &str = "script numkeys [key [key ...]] [arg [arg ...]]";
const BY_DIGEST: &str = "sha1 numkeys [key [key ...]] [arg [arg ...]]";

pub const COMMANDS: &[Command] = &[
    Command::new("eval", AtLeast(3), |cx, args, reply| eval(cx, args, false, reply))
        .flags(RUNS)
        .flags(&[MAY_REPLICATE])
        .flag_finder(flags_by_text)
        .keys(ANY_KEYS)
        .doc(BY_TEXT, "Runs a Lua script."),
    Command::new("eval_ro", AtLeast(3), |cx, args, reply| eval(cx, args, true, reply))
        .flags(RUNS)
        .flags(&[READONLY])
        .flag_finder(flags_by_text)
        .keys(READ_KEYS)
        .doc(BY_TEXT, "Runs a Lua script that may not write."),
    Command::new("evalsha", AtLeast(3), |cx, args, reply| eval_cached(cx, args, false, reply))
        .flags(RUNS)
        .flags(&[MAY_REPLICATE])
        .flag_finder(flags_by_digest)
        .keys(ANY_KEYS)
        .doc(BY_DIGEST, "Runs a cached script."),
    Command::new("evalsha_ro", AtLeast(3), |cx, args, reply| eval_cached(cx, args, true, reply))
        .flags(RUNS)
        .flags(&[READONLY])
        .flag_finder(flags_by_digest)
        .keys(READ_KEYS)
        .doc(BY_DIGEST, "Runs a cached script that may not write."),
    Command::container("script", SUBCOMMANDS).doc("", "Manages the cache of scripts."),
];

const SUBCOMMANDS: &[Command] = &[
    Command::new("debug", Exactly(3), debug)
        .flags(&[NOSCRIPT])
        .doc("SYNC|NO", "Makes the connection's next EVAL stop at its first line, in the debugger."),
    Command::new("exists", AtLeast(3), exists)
        .flags(&[NOSCRIPT])
        .tips(&["request_policy:all_shards", "response_policy:agg_logical_and"])
        .doc("sha1 [sha1 ...]", "Says which scripts are cached."),
    Command::new("flush", AtLeast(2), flush)
        .flags(&[NOSCRIPT])
        .tips(EVERY_NODE)
        .doc("[ASYNC|SYNC]", "Empties the cache."),
    Command::new("kill", Exactly(2), |cx, _, reply| run::kill(cx, Kind::Script, reply))
        .flags(&[NOSCRIPT, ALLOW_BUSY])
        .tips(&["request_policy:all_shards", "response_policy:one_succeeded"])
        .doc("", "Stops the running script, unless it has written."),
    Command::new("load", Exactly(3), load)
        .flags(&[NOSCRIPT, STALE])
        .tips(EVERY_NODE)
        .doc("script", "Caches a script, and gives its digest."),
];

fn flags_by_text(_: &mut Engine, args: &Args<'_>, declared: Flags) -> Flags {
    header::parse_script(args[1]).map_or(declared, |(flags, _)| ScriptFlags::applied(flags, declared))
}

fn flags_by_digest(engine: &mut Engine, args: &Args<'_>, declared: Flags) -> Flags {
    let script = Digest::parse(args[1]).and_then(|digest| engine.scripts.cache.get(&digest));
    script.map_or(declared, |script| ScriptFlags::applied(script.flags, declared))
}

fn eval(cx: &mut Context<'_>, args: &Args<'_>, is_read_only: bool, reply: &mut Reply) -> Result {
    cx.show_to_monitors(args);
    let key_count = run::key_count(args, parse::integer(args[2])?)?;
    let limit = run::memory_limit(cx);
    let (digest, script) = cx.engine.scripts.cache.add(args[1], limit, &mut cx.engine.stats)?;
    run::run(cx, &job(cx, args, &digest, script, key_count, is_read_only), reply)
}

fn eval_cached(cx: &mut Context<'_>, args: &Args<'_>, is_read_only: bool, reply: &mut Reply) -> Result {
    cx.show_to_monitors(args);
    if cx.client().modes.contains(Modes::DEBUG_SCRIPTS) {
        return Err(Error::fixed("ERR Please use EVAL instead of EVALSHA for debugging"));
    }
    let digest = Digest::parse(args[1]).ok_or(NO_SCRIPT)?;
    let key_count = run::key_count(args, parse::integer(args[2])?)?;
    let script = cx.engine.scripts.cache.take_up(&digest).ok_or(NO_SCRIPT)?;
    run::run(cx, &job(cx, args, &digest, script, key_count, is_read_only), reply)
}

fn job<'a>(
    cx: &Context<'_>,
    words: &'a [&'a [u8]],
    digest: &'a Digest,
    Script { callable, flags, .. }: Script,
    key_count: usize,
    is_read_only: bool,
) -> Job<'a> {
    let lua = cx.engine.scripts.cache.lua.clone();
    Job { kind: Kind::Script, lua, callable, name: digest.as_bytes(), flags, words, key_count, is_read_only }
}

fn load(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let limit = run::memory_limit(cx);
    let (digest, _) = cx.engine.scripts.cache.add(args[2], limit, &mut cx.engine.stats)?;
    cx.engine.scripts.cache.pin(digest);
    reply.bulk(digest.as_bytes());
    Ok(())
}

fn exists(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    reply.array(args.len() - 2);
    for word in &args[2..] {
        reply.flag(Digest::parse(word).and_then(|digest| cx.engine.scripts.cache.get(&digest)).is_some());
    }
    Ok(())
}

fn flush(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    check_flush_mode(&args[2..], "SCRIPT")?;
    cx.engine.scripts.cache = Cache::default();
    reply.ok();
    Ok(())
}

fn debug(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let is_wanted = match Keyword::new(args[2]).as_str() {
        "NO" => false,
        "SYNC" => true,
        "YES" => {
            return Err(Error::fixed(
                "ERR SCRIPT DEBUG YES is not supported, since the server never forks. SYNC (redis-cli --ldb-sync-mode) \
                 works, but blocks the server and keeps the script's writes",
            ));
        }
        _ => return Err(Error::fixed("ERR Use SCRIPT DEBUG YES/SYNC/NO")),
    };
    cx.client_mut().modes.set(Modes::DEBUG_SCRIPTS, is_wanted);
    reply.ok();
    Ok(())
}
