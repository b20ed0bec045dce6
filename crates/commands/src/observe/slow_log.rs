//! SLOWLOG.

use std::collections::VecDeque;
use std::time::Duration;

use redoubt_resp::OwnedArgs;

use super::without_secrets;
use crate::prelude::*;
use crate::{ClientId, Engine};

const MAX_WORDS: usize = 32;
const MAX_WORD_LEN: usize = 128;

const ANY_TIME: &[Flags] = &[ADMIN, LOADING, STALE];

pub const COMMANDS: &[Command] = &[Command::container(
    "slowlog",
    &[
        Command::new("get", AtLeast(2), get)
            .flags(ANY_TIME)
            .tips(&["request_policy:all_nodes", "nondeterministic_output"])
            .doc("[count]", "Lists the latest slow commands: 10, or all for a count of -1."),
        Command::new("len", Exactly(2), len)
            .flags(ANY_TIME)
            .tips(&["request_policy:all_nodes", "response_policy:agg_sum", "nondeterministic_output"])
            .doc("", "Counts the entries."),
        Command::new("reset", Exactly(2), reset)
            .flags(ANY_TIME)
            .tips(EVERY_NODE)
            .doc("", "Drops all entries."),
    ],
)
.doc("", "Shows the commands that took long.")];

/// The latest slow commands, newest first.
#[derive(Default)]
pub(crate) struct SlowLog {
    entries: VecDeque<SlowCommand>,
    logged: u64,
}

struct SlowCommand {
    number: u64,
    unix_seconds: u64,
    spent: Duration,
    words: OwnedArgs,
    address: String,
    client_name: String,
}

impl Engine {
    /// Gives the slow log and the latency monitor a command's duration.
    #[inline]
    pub(crate) fn note_duration(
        &mut self,
        id: ClientId,
        command: &Command,
        words: &[&[u8]],
        redacted: &[usize],
        nanos: u64,
    ) {
        let micros = u64::try_from(self.config.slowlog_log_slower_than);
        if micros.is_ok_and(|micros| nanos / 1000 >= micros) && !command.flags.contains(SKIP_SLOWLOG) {
            self.log_slow(id, abridged(words, redacted), Duration::from_nanos(nanos));
        }
        if self.config.latency_monitor_threshold > 0 {
            let event = if command.flags.contains(FAST) { "fast-command" } else { "command" };
            self.note_latency(event, Duration::from_nanos(nanos));
        }
    }

    #[cold]
    fn log_slow(&mut self, id: ClientId, words: OwnedArgs, spent: Duration) {
        let (log, client) = (&mut self.slow_log, &self.clients[id]);
        log.entries.push_front(SlowCommand {
            number: log.logged,
            unix_seconds: self.clock.now() / 1000,
            spent,
            words,
            address: client.peer.remote(),
            client_name: client.name.clone(),
        });
        log.entries.truncate(self.config.slowlog_max_len);
        log.logged += 1;
    }
}

#[cold]
fn abridged(words: &[&[u8]], redacted: &[usize]) -> OwnedArgs {
    let kept = if words.len() > MAX_WORDS { MAX_WORDS - 1 } else { words.len() };
    let shorten = |word: &[u8]| match word.split_at_checked(MAX_WORD_LEN) {
        Some((start, rest @ [_, ..])) => {
            [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
        }
        _ => word.to_vec(),
    };
    let more =
        (kept < words.len()).then(|| format!("... ({} more arguments)", words.len() - kept).into_bytes());
    without_secrets(&words[..kept], redacted).map(shorten).chain(more).collect()
}

fn get(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let count = match args[2..] {
        [] => 10,
        [b"-1"] => usize::MAX,
        [count] => parse::count(count)
            .map_err(|_| Error::fixed("ERR count should be greater than or equal to -1"))?,
        _ => return Err(Error::subcommand_syntax(args)),
    };
    let entries = cx.engine.slow_log.entries.iter().take(count);
    reply.array(entries.len());
    for entry in entries {
        reply.array(6);
        reply.unsigned(entry.number);
        reply.unsigned(entry.unix_seconds);
        reply.unsigned(entry.spent.as_micros() as u64);
        reply.bulks(entry.words.words());
        reply.bulk(&entry.address);
        reply.bulk(&entry.client_name);
    }
    Ok(())
}

fn len(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    reply.count(cx.engine.slow_log.entries.len());
    Ok(())
}

fn reset(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    cx.engine.slow_log.entries.clear();
    reply.ok();
    Ok(())
}
