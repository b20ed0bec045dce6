//! FCALL and FUNCTION.

use std::time::Duration;

use redoubt_persistence::dump;
use redoubt_resp::{glob_match_ignore_case, parse_i64};

use super::flags::ScriptFlags;
use super::libraries::{Budget, Libraries, Library, RestorePolicy};
use super::run::{self, Job, Kind};
use super::{ANY_KEYS, READ_KEYS, RUNS, check_flush_mode};
use crate::Engine;
use crate::prelude::*;

/// A library only registers its functions as it loads, so one that takes longer is looping.
const LOAD_TIME: Duration = Duration::from_millis(500);
const ENGINE: &str = "LUA";
const CALL: &str = "function numkeys [key [key ...]] [arg [arg ...]]";

pub const COMMANDS: &[Command] = &[
    Command::new("fcall", AtLeast(3), |cx, args, reply| call(cx, args, false, reply))
        .flags(RUNS)
        .flags(&[MAY_REPLICATE])
        .flag_finder(flags)
        .keys(ANY_KEYS)
        .doc(CALL, "Runs a function."),
    Command::new("fcall_ro", AtLeast(3), |cx, args, reply| call(cx, args, true, reply))
        .flags(RUNS)
        .flags(&[READONLY])
        .flag_finder(flags)
        .keys(READ_KEYS)
        .doc(CALL, "Runs a function that is flagged no-writes."),
    Command::container("function", SUBCOMMANDS).doc("", "Manages libraries of functions."),
];

const SUBCOMMANDS: &[Command] = &[
    Command::new("delete", Exactly(3), delete)
        .flags(&[NOSCRIPT, WRITE])
        .tips(EVERY_SHARD)
        .doc("library-name", "Deletes a library."),
    Command::new("dump", Exactly(2), serialize)
        .flags(&[NOSCRIPT])
        .doc("", "Gives all libraries as one payload."),
    Command::new("flush", AtLeast(2), flush)
        .flags(&[NOSCRIPT, WRITE])
        .tips(EVERY_SHARD)
        .doc("[ASYNC|SYNC]", "Deletes all libraries."),
    Command::new("kill", Exactly(2), |cx, _, reply| run::kill(cx, Kind::Function, reply))
        .flags(&[NOSCRIPT, ALLOW_BUSY])
        .tips(&["request_policy:all_shards", "response_policy:one_succeeded"])
        .doc("", "Stops the running function, unless it has written."),
    Command::new("list", AtLeast(2), list)
        .flags(&[NOSCRIPT])
        .tips(ANY_ORDER)
        .doc("[LIBRARYNAME pattern] [WITHCODE]", "Describes the libraries."),
    Command::new("load", AtLeast(3), load)
        .flags(&[NOSCRIPT, WRITE, DENYOOM])
        .tips(EVERY_SHARD)
        .doc("[REPLACE] code", "Adds a library."),
    Command::new("restore", AtLeast(3), restore)
        .flags(&[NOSCRIPT, WRITE, DENYOOM])
        .tips(EVERY_SHARD)
        .doc("payload [FLUSH|APPEND|REPLACE]", "Adds the libraries in a payload of FUNCTION DUMP."),
    Command::new("stats", Exactly(2), statistics)
        .flags(&[NOSCRIPT, ALLOW_BUSY])
        .tips(&["nondeterministic_output", "request_policy:all_shards", "response_policy:special"])
        .doc("", "Describes the running function, and counts the libraries."),
];

fn flags(engine: &mut Engine, args: &Args<'_>, declared: Flags) -> Flags {
    let function = engine.scripts.libraries.function(args[1]);
    function.map_or(declared, |function| ScriptFlags::applied(Some(function.flags), declared))
}

fn call(cx: &mut Context<'_>, args: &Args<'_>, is_read_only: bool, reply: &mut Reply) -> Result {
    cx.show_to_monitors(args);
    let libraries = &cx.engine.scripts.libraries;
    let function = libraries.function(args[1]).ok_or(Error::fixed("ERR Function not found"))?;
    let job = Job {
        kind: Kind::Function,
        lua: libraries.lua.clone(),
        callable: function.callback,
        name: args[1],
        flags: Some(function.flags),
        words: args,
        key_count: run::key_count(
            args,
            parse_i64(args[2]).ok_or(Error::fixed("ERR Bad number of keys provided"))?,
        )?,
        is_read_only,
    };
    run::run(cx, &job, reply)
}

fn add_libraries(
    cx: &mut Context<'_>,
    sources: &[impl AsRef<[u8]>],
    policy: RestorePolicy,
) -> Result<Vec<String>> {
    let budget = match cx.is_authority() {
        true => Budget::UNLIMITED,
        false => Budget { time: LOAD_TIME, memory: cx.engine.config.script_max_memory },
    };
    let names = cx.engine.scripts.libraries.load(sources, policy, budget)?;
    cx.count_changes(1);
    Ok(names)
}

fn load(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (options, source) = args[2..].split_at(args.len() - 3);
    if let Some(unknown) = options.iter().find(|option| !parse::is(option, "replace")) {
        return Err(Error::new(format_args!("Unknown option given: {}", String::from_utf8_lossy(unknown))));
    }
    let policy = if options.is_empty() { RestorePolicy::Append } else { RestorePolicy::Replace };
    reply.bulk(&add_libraries(cx, source, policy)?[0]);
    Ok(())
}

fn serialize(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    reply.bulk(dump::serialize_functions(cx.engine.scripts.libraries.iter().map(|library| &library.source)));
    Ok(())
}

fn restore(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let policy = match args[3..] {
        [] => RestorePolicy::Append,
        [policy] => match Keyword::new(policy).as_str() {
            "APPEND" => RestorePolicy::Append,
            "REPLACE" => RestorePolicy::Replace,
            "FLUSH" => RestorePolicy::Flush,
            _ => {
                return Err(Error::fixed(
                    "ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.",
                ));
            }
        },
        _ => return Err(Error::subcommand_syntax(args)),
    };
    let sources = dump::deserialize_functions(args[2]).map_err(Error::new)?;
    // Redis quotes the name of a clashing library in LOAD, but not here.
    add_libraries(cx, &sources, policy).map_err(|error| match error.message().starts_with("Library '") {
        true => Error::new(error.message().replace('\'', "")),
        false => error,
    })?;
    reply.ok();
    Ok(())
}

fn delete(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    if !str::from_utf8(args[2]).is_ok_and(|name| cx.engine.scripts.libraries.delete(name)) {
        return Err(Error::fixed("ERR Library not found"));
    }
    cx.count_changes(1);
    reply.ok();
    Ok(())
}

fn flush(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    if args.len() > 3 {
        return Err(Error::subcommand_syntax(args));
    }
    check_flush_mode(&args[2..], "FUNCTION")?;
    cx.engine.scripts.libraries = Libraries::default();
    cx.count_changes(1);
    reply.ok();
    Ok(())
}

fn list(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (mut pattern, mut with_code) = (None, false);
    let mut words = args[2..].iter();
    while let Some(word) = words.next() {
        match Keyword::new(word).as_str() {
            "WITHCODE" if !with_code => with_code = true,
            "LIBRARYNAME" if pattern.is_none() => {
                let word = words.next().ok_or(Error::fixed("ERR library name argument was not given"))?;
                pattern = Some(parse::glob(word)?);
            }
            _ => return Err(Error::new(format_args!("Unknown argument {}", excerpt(word)))),
        }
    }
    let is_wanted = |library: &&Library| {
        pattern.is_none_or(|pattern| glob_match_ignore_case(pattern, library.name.as_bytes()))
    };
    let libraries: Vec<_> = cx.engine.scripts.libraries.iter().filter(is_wanted).collect();
    reply.array(libraries.len());
    libraries.into_iter().for_each(|library| describe(library, with_code, reply));
    Ok(())
}

fn describe(library: &Library, with_code: bool, reply: &mut Reply) {
    reply.map(3 + usize::from(with_code));
    ["library_name", &library.name, "engine", ENGINE, "functions"]
        .into_iter()
        .for_each(|word| reply.bulk(word));
    reply.array(library.functions.len());
    for function in &library.functions {
        reply.map(3);
        ["name", &function.name, "description"].into_iter().for_each(|word| reply.bulk(word));
        reply.optional_bulk(function.description.as_ref());
        reply.bulk("flags");
        let flags = function.flags.names();
        reply.set(flags.len());
        flags.into_iter().for_each(|flag| reply.simple(flag));
    }
    if with_code {
        reply.bulk("library_code");
        reply.bulk(&library.source);
    }
}

fn statistics(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    let scripts = &cx.engine.scripts;
    reply.map(2);
    reply.bulk("running_script");
    match &scripts.running {
        None => reply.null(),
        Some(running) if running.kind == Kind::Script => return Err(running.kind.busy_error()),
        Some(running) => {
            let words = running.command.words();
            reply.map(3);
            [b"name", words[1], b"command"].into_iter().for_each(|word| reply.bulk(word));
            reply.bulks(words);
            reply.bulk("duration_ms");
            reply.unsigned((cx.engine.clock.uptime() - running.started).as_millis() as u64);
        }
    }
    reply.bulk("engines");
    reply.map(1);
    reply.bulk(ENGINE);
    reply.map(2);
    reply.bulk("libraries_count");
    reply.count(scripts.libraries.library_count());
    reply.bulk("functions_count");
    reply.count(scripts.libraries.function_count());
    Ok(())
}
