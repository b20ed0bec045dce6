//! DEBUG: what test suites need. It is off unless `enable-debug-command` allows it.

mod digest;

use std::time::Duration;

use digest::Digest;
use redoubt_store::Entry;

use crate::prelude::*;
use crate::{Arity, strings};

/// A subcommand of DEBUG.
pub const fn subcommand(name: &'static str, arity: Arity, handler: crate::command::Handler) -> Command {
    Command::new(name, arity, handler).flags(&[ADMIN, NOSCRIPT, LOADING, STALE, PROTECTED])
}

pub const COMMANDS: &[Command] = &[Command::container(
    "debug",
    &[
        subcommand("digest", Exactly(2), digest).doc("", "Gives a fingerprint of all data."),
        subcommand("digest-value", AtLeast(2), digest_value)
            .doc("[key [key ...]]", "Gives a fingerprint of each value."),
        subcommand("log", Exactly(3), log).doc("message", "Writes to the log."),
        subcommand("object", AtLeast(3), object)
            .doc("key", "Describes how a key is stored, even if it has expired."),
        subcommand("pause-cron", Exactly(3), pause_cron)
            .doc("0|1", "Stops or resumes the periodic review of clients."),
        subcommand("populate", AtLeast(3), populate)
            .doc("count [prefix] [size]", "Adds numbered strings, without replicating them."),
        subcommand("protocol", Exactly(3), protocol)
            .doc("type", "Answers with a sample of a type of the protocol."),
        subcommand("quicklist-packed-threshold", Exactly(3), no_effect)
            .doc("size", "Has no effect: lists have no such threshold."),
        subcommand("replicate", AtLeast(3), replicate)
            .doc("command [arg [arg ...]]", "Sends a command to replicas without running it."),
        subcommand("replybuffer", Exactly(4), no_effect)
            .doc("setting value", "Has no effect: reply buffers have no fixed part."),
        subcommand("segfault", Exactly(2), |_, _, _| std::process::abort()).doc("", "Crashes the server."),
        subcommand("set-active-expire", Exactly(3), set_active_expire)
            .doc("0|1", "Stops or resumes the sweep for expired keys."),
        subcommand("sleep", Exactly(3), sleep).doc("seconds", "Stalls the whole server."),
    ],
)
.flags(&[ADMIN, NOSCRIPT, LOADING, STALE, PROTECTED])
.doc("", "Helps to test the server.")];

fn digest(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    reply.simple(Digest::of_keyspace(&cx.engine.keyspace).to_text());
    Ok(())
}

fn digest_value(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    reply.array(args.len() - 2);
    args[2..]
        .iter()
        .for_each(|key| reply.simple(cx.db().get(key).map(Digest::of_value).unwrap_or_default().to_text()));
    Ok(())
}

fn log(_: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    log::warn!("DEBUG LOG: {}", String::from_utf8_lossy(args[2]));
    reply.ok();
    Ok(())
}

fn object(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let entry = cx.db().get(args[2]).ok_or(Error::NO_SUCH_KEY)?;
    let (encoding, size, usage) = (entry.encoding(), entry.memory_usage(), entry.usage());
    let idle = cx.engine.usage_clock().idle_of(usage);
    reply.simple(format!(
        "Value at:{:p} refcount:1 encoding:{encoding} memory:{size} lru:{usage} lru_seconds_idle:{idle}",
        entry.key().as_ptr()
    ));
    Ok(())
}

fn pause_cron(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    cx.engine.schedule.skips_reviews = parse::integer(args[2])? != 0;
    reply.ok();
    Ok(())
}

fn set_active_expire(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    cx.engine.expiry.is_sweep_off = parse::integer(args[2])? == 0;
    reply.ok();
    Ok(())
}

fn no_effect(_: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    log::info!("DEBUG {} is accepted but has no effect", excerpt(args[1]).to_uppercase());
    reply.ok();
    Ok(())
}

fn populate(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    if args.len() > 5 {
        return Err(Error::subcommand_syntax(args));
    }
    if cx.engine.status.is_loading {
        return Err(Error::fixed("LOADING Redis is loading the dataset in memory"));
    }
    let (count, prefix) = (parse::count(args[2])?, args.get(3).copied().unwrap_or(b"key"));
    let size = args.get(4).map_or(Ok(0), |size| strings::check_len(cx, parse::count(size)? as u64))?;
    for number in 0..count {
        let key = [prefix, format!(":{number}").as_bytes()].concat();
        let spot = cx.db().spot(&key);
        if cx.find_at(spot, &key, Lookup::Write).is_none() {
            let mut value = format!("value:{number}").into_bytes();
            value.resize(if size > 0 { size } else { value.len() }, 0);
            cx.add(spot, Entry::owned_string(&key, value, None));
            cx.touch(&key);
        }
    }
    reply.ok();
    Ok(())
}

fn replicate(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    cx.propagate_to(crate::Targets::REPLICAS, &args[2..]);
    reply.ok();
    Ok(())
}

fn sleep(_: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    std::thread::sleep(Duration::try_from_secs_f64(parse::float(args[2])?).map_err(|_| Error::NOT_A_FLOAT)?);
    reply.ok();
    Ok(())
}

/// Client libraries' tests compare these samples, so they are Redis's.
fn protocol(_: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let numbers = |reply: &mut Reply, header: fn(&mut Reply, usize)| {
        header(reply, 3);
        (0..3).for_each(|number| reply.count(number));
    };
    match Keyword::new(args[2]).as_str() {
        "STRING" => reply.bulk("Hello World"),
        "INTEGER" => reply.integer(12345),
        "DOUBLE" => reply.double(3141.0 / 1000.0),
        "BIGNUM" => reply.big_number(b"1234567999999999999999999999999999999"),
        "NULL" => reply.null(),
        "TRUE" => reply.boolean(true),
        "FALSE" => reply.boolean(false),
        "VERBATIM" => reply.text("This is a verbatim\nstring"),
        "ARRAY" => numbers(reply, Reply::array),
        "SET" => numbers(reply, Reply::set),
        "MAP" => {
            reply.map(3);
            for number in 0..3 {
                reply.count(number);
                reply.boolean(number == 1);
            }
        }
        "ATTRIB" => {
            if reply.is_resp3() {
                reply.attributes(1);
                reply.raw(b"$14\r\nkey-popularity\r\n*2\r\n$7\r\nkey:123\r\n:90\r\n");
            }
            reply.bulk("Some real reply following the attribute");
        }
        "PUSH" if reply.is_resp3() => {
            reply.bulk("Some real reply following the push reply");
            reply.push(2);
            reply.bulk("server-cpu-usage");
            reply.integer(42);
        }
        "PUSH" => return Err(Error::fixed("ERR RESP2 is not supported by this command")),
        _ => {
            return Err(Error::fixed(
                "ERR Wrong protocol type name. Please use one of the following: \
                 string|integer|double|bignum|null|array|set|map|attrib|push|verbatim|true|false",
            ));
        }
    }
    Ok(())
}
