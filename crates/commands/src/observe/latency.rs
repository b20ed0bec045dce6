//! LATENCY: spikes by cause, and each command's distribution.

use std::collections::{BTreeMap, VecDeque};
use std::fmt::Write;
use std::time::Duration;

use crate::Engine;
use crate::prelude::*;

/// How many seconds with a spike are kept for each event.
const HISTORY_LEN: usize = 160;

const ANY_TIME: &[Flags] = &[ADMIN, NOSCRIPT, LOADING, STALE];
const PER_NODE: &[&str] = &["nondeterministic_output", "request_policy:all_nodes", "response_policy:special"];

pub const COMMANDS: &[Command] = &[Command::container(
    "latency",
    &[
        Command::new("doctor", Exactly(2), doctor)
            .flags(ANY_TIME)
            .tips(PER_NODE)
            .doc("", "Sums up the spikes in words."),
        Command::new("graph", Exactly(3), graph)
            .flags(ANY_TIME)
            .tips(PER_NODE)
            .doc("event", "Draws an event's spikes."),
        Command::new("histogram", AtLeast(2), histogram)
            .flags(ANY_TIME)
            .tips(PER_NODE)
            .doc("[command [command ...]]", "Gives the cumulative distribution of commands' durations."),
        Command::new("history", Exactly(3), history)
            .flags(ANY_TIME)
            .tips(PER_NODE)
            .doc("event", "Lists an event's spikes."),
        Command::new("latest", Exactly(2), latest)
            .flags(ANY_TIME)
            .tips(PER_NODE)
            .doc("", "Lists each event's latest spike."),
        Command::new("reset", AtLeast(2), reset)
            .flags(ANY_TIME)
            .tips(&["request_policy:all_nodes", "response_policy:agg_sum"])
            .doc("[event [event ...]]", "Forgets the spikes of some events, or of all."),
    ],
)
.doc("", "Shows what has kept clients waiting.")];

/// The spikes above `latency-monitor-threshold`, by event.
#[derive(Default)]
pub struct LatencyMonitor(BTreeMap<&'static str, Spikes>);

#[derive(Default)]
struct Spikes {
    /// Unix second and milliseconds, oldest first. Never empty.
    samples: VecDeque<(u64, u64)>,
    worst_ever: u64,
}

impl LatencyMonitor {
    fn get(&self, event: &[u8]) -> Option<&Spikes> {
        self.0.get(str::from_utf8(event).ok()?)
    }
}

impl Engine {
    /// Reports that `event` kept the main thread for this long.
    #[inline]
    pub fn note_latency(&mut self, event: &'static str, spent: Duration) {
        let threshold = self.config.latency_monitor_threshold;
        if threshold == 0 || spent < Duration::from_millis(threshold) {
            return;
        }
        let (second, millis) = (self.clock.now() / 1000, spent.as_millis() as u64);
        let spikes = self.latency.0.entry(event).or_default();
        spikes.worst_ever = spikes.worst_ever.max(millis);
        let earlier = spikes.samples.pop_back_if(|last| last.0 == second).map_or(0, |last| last.1);
        if spikes.samples.len() == HISTORY_LEN {
            spikes.samples.pop_front();
        }
        spikes.samples.push_back((second, millis.max(earlier)));
    }
}

fn doctor(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    let mut report = match cx.engine.config.latency_monitor_threshold {
        0 => "The latency monitor is off. CONFIG SET latency-monitor-threshold <milliseconds> turns it on.\n"
            .into(),
        threshold => format!("{} kinds of event took {threshold} ms or more.\n", cx.engine.latency.0.len()),
    };
    for (event, Spikes { samples, worst_ever }) in &cx.engine.latency.0 {
        let mean = samples.iter().map(|sample| sample.1).sum::<u64>() / samples.len() as u64;
        let hint = if event.ends_with("command") { " SLOWLOG GET shows which." } else { "" };
        _ = writeln!(
            report,
            "{event}: {} spikes, {mean} ms on average and {worst_ever} ms at worst.{hint}",
            samples.len()
        );
    }
    reply.text(report);
    Ok(())
}

fn graph(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    const WIDTH: u64 = 50;
    let event = excerpt(args[2]);
    let Spikes { samples, worst_ever } = cx
        .engine
        .latency
        .get(args[2])
        .ok_or_else(|| Error::new(format_args!("No samples available for event '{event}'")))?;
    let (low, high) = samples.iter().fold((u64::MAX, 1), |(low, high), &(_, ms)| (low.min(ms), high.max(ms)));
    let mut text = format!("{event} - high {high} ms, low {low} ms (all time high {worst_ever} ms)\n");
    for (second, millis) in samples {
        let bar = "#".repeat((millis * WIDTH).div_ceil(high) as usize);
        _ = writeln!(text, "{:>7} s ago {bar} {millis}", (cx.now() / 1000).saturating_sub(*second));
    }
    reply.text(text);
    Ok(())
}

fn histogram(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let is_wanted = |command: &&Command| {
        let container = command.name.split('|').next().unwrap_or_default();
        args.len() == 2
            || args[2..].iter().any(|name| parse::is(name, command.name) || parse::is(name, container))
    };
    let commands = cx.engine.table.with_subcommands().filter(is_wanted);
    let found: Vec<_> = commands
        .filter_map(|command| Some((command.name, cx.engine.stats.of(command).latencies.as_ref()?)))
        .collect();
    reply.map(found.len());
    for (name, latencies) in found {
        reply.bulk(name);
        reply.map(2);
        reply.bulk("calls");
        reply.unsigned(latencies.len());
        reply.bulk("histogram_usec");
        let steps: Vec<_> =
            latencies.iter_log(1024, 2.0).filter(|step| step.count_since_last_iteration() > 0).collect();
        reply.map(steps.len());
        let mut calls = 0;
        for step in steps {
            calls += step.count_since_last_iteration();
            reply.unsigned(step.value_iterated_to() / 1000);
            reply.unsigned(calls);
        }
    }
    Ok(())
}

fn history(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let samples = cx.engine.latency.get(args[2]).map(|spikes| &spikes.samples);
    reply.array(samples.map_or(0, VecDeque::len));
    for &(second, millis) in samples.into_iter().flatten() {
        reply.array(2);
        reply.unsigned(second);
        reply.unsigned(millis);
    }
    Ok(())
}

fn latest(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    reply.array(cx.engine.latency.0.len());
    for (event, spikes) in &cx.engine.latency.0 {
        let (second, millis) = spikes.samples.back().copied().unwrap_or_default();
        reply.array(4);
        reply.bulk(event);
        [second, millis, spikes.worst_ever].into_iter().for_each(|number| reply.unsigned(number));
    }
    Ok(())
}

fn reset(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let is_named = |event: &str| args.len() == 2 || args[2..].iter().any(|name| parse::is(name, event));
    reply.count(cx.engine.latency.0.extract_if(.., |event, _| is_named(event)).count());
    Ok(())
}
