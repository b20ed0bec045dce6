//! OBJECT.

use redoubt_store::{Entry, UsageClock};

use crate::prelude::*;

const fn about(name: &'static str, handler: crate::command::Handler, summary: &'static str) -> Command {
    const KEY: &[KeySpec] = &[KeySpec::at(2, Access::INSPECTS)];
    Command::new(name, Exactly(3), handler).flags(&[READONLY]).keys(KEY).tips(ANY_OUTPUT).doc("key", summary)
}

pub const COMMANDS: &[Command] = &[Command::container(
    "object",
    &[
        about(
            "encoding",
            |cx, args, reply| describe(cx, args, reply, encoding),
            "Names the form in which the value is stored.",
        ),
        about(
            "freq",
            |cx, args, reply| describe(cx, args, reply, frequency),
            "Gives the key's access counter, under an LFU policy.",
        ),
        about(
            "idletime",
            |cx, args, reply| describe(cx, args, reply, idle_time),
            "Gives the seconds since the key was used.",
        ),
        about(
            "refcount",
            |cx, args, reply| describe(cx, args, reply, references),
            "Gives 1: keys never share a value.",
        ),
    ],
)
.doc("", "Shows how a key is stored.")];

fn describe(
    cx: &mut Context<'_>,
    args: &Args<'_>,
    reply: &mut Reply,
    write: fn(&Entry, UsageClock, &mut Reply) -> Result,
) -> Result {
    let clock = cx.engine.usage_clock();
    match cx.entry(args[2], Lookup::Inspect) {
        Some(entry) => write(entry, clock, reply)?,
        None => reply.null(),
    }
    Ok(())
}

fn wrong_policy(state: &str) -> Error {
    Error::new(format_args!(
        "An LFU maxmemory policy is {state} not tracked. Please note that when switching between policies at runtime \
         LRU and LFU data will take some time to adjust."
    ))
}

fn encoding(entry: &Entry, _: UsageClock, reply: &mut Reply) -> Result {
    reply.bulk(entry.encoding());
    Ok(())
}

fn frequency(entry: &Entry, clock: UsageClock, reply: &mut Reply) -> Result {
    if !clock.tracks_frequency() {
        return Err(wrong_policy("not selected, access frequency"));
    }
    reply.count(clock.frequency_of(entry.usage()).into());
    Ok(())
}

fn idle_time(entry: &Entry, clock: UsageClock, reply: &mut Reply) -> Result {
    if clock.tracks_frequency() {
        return Err(wrong_policy("selected, idle time"));
    }
    reply.unsigned(clock.idle_of(entry.usage()));
    Ok(())
}

fn references(_: &Entry, _: UsageClock, reply: &mut Reply) -> Result {
    reply.count(1);
    Ok(())
}
