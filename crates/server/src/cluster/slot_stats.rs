//! `CLUSTER SLOT-STATS`: what each slot holds and costs.

use std::collections::BTreeMap;
use std::time::Duration;

use redoubt_cluster::{Slot, SlotSet};
use redoubt_commands::Engine;
use redoubt_commands::prelude::*;

use super::commands::{node, parse_slot};

/// The first needs no counting, so it is there even without `cluster-slot-stats-enabled`.
const METRICS: [&str; 4] = ["key-count", "cpu-usec", "network-bytes-in", "network-bytes-out"];
const DEFAULT_LIMIT: usize = 16;

#[derive(Default)]
pub struct SlotStats {
    costs: BTreeMap<Slot, Cost>,
    /// The slot of the command that is running.
    current: Option<Slot>,
}

#[derive(Clone, Copy, Default)]
struct Cost {
    time: Duration,
    bytes_in: usize,
    bytes_out: usize,
}

impl SlotStats {
    /// Counts a request, which is about to run or to be queued.
    pub fn begin(&mut self, slot: Option<Slot>, words: &[&[u8]]) {
        self.current = slot;
        if let Some(slot) = slot {
            let header = |length: usize| length.checked_ilog10().unwrap_or(0) as usize + 4;
            let encoded: usize = words.iter().map(|word| header(word.len()) + word.len() + 2).sum();
            self.costs.entry(slot).or_default().bytes_in += header(words.len()) + encoded;
        }
    }

    pub fn charge(&mut self, spent: Duration, reply_len: usize) {
        if let Some(cost) = self.current.take().and_then(|slot| self.costs.get_mut(&slot)) {
            cost.time += spent;
            cost.bytes_out += reply_len;
        }
    }

    pub fn forget(&mut self, slots: &SlotSet) {
        self.costs.retain(|&slot, _| !slots.contains(slot));
    }

    pub fn reset(&mut self) {
        self.costs.clear();
    }

    /// The slot's figures, in the order of [`METRICS`].
    fn figures(&self, engine: &Engine, slot: Slot) -> [usize; 4] {
        let cost = self.costs.get(&slot).copied().unwrap_or_default();
        [
            engine.keyspace.db(0).slot_len(slot.number()),
            cost.time.as_micros() as usize,
            cost.bytes_in,
            cost.bytes_out,
        ]
    }
}

pub fn slot_stats(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (node, engine) = node(cx)?;
    let metrics = &METRICS[..if engine.config.cluster_slot_stats_enabled { METRICS.len() } else { 1 }];
    let topology = node.machine.topology();
    let served = topology.my_primary().unwrap_or(topology.myself()).slots();
    let mut rows: Vec<_> = served.iter().map(|slot| (slot, node.stats.figures(engine, slot))).collect();
    match (Keyword::new(args[2]).as_str(), &args[3..]) {
        ("SLOTSRANGE", [first, last]) => {
            let (first, last) = (parse_slot(first)?, parse_slot(last)?);
            if first > last {
                return Err(Error::new(format_args!(
                    "Start slot number {first} is greater than end slot number {last}"
                )));
            }
            rows.retain(|(slot, _)| (first..=last).contains(slot));
        }
        ("ORDERBY", [metric, options @ ..]) => {
            let metric = metrics.iter().position(|name| parse::is(metric, name));
            let metric = metric.ok_or(Error::fixed("ERR Unrecognized sort metric for ORDERBY."))?;
            let (limit, is_ascending) = parse_order(options)?;
            rows.sort_by_key(
                |(_, figures)| if is_ascending { figures[metric] } else { usize::MAX - figures[metric] },
            );
            rows.truncate(limit);
        }
        _ => return Err(Error::subcommand_syntax(args)),
    }
    reply.array(rows.len());
    for (slot, figures) in rows {
        reply.array(2);
        reply.integer(slot.number().into());
        reply.map(metrics.len());
        for (name, figure) in metrics.iter().zip(figures) {
            reply.bulk(name);
            reply.count(figure);
        }
    }
    Ok(())
}

/// The limit, and whether the order is ascending.
fn parse_order(words: &[&[u8]]) -> Result<(usize, bool)> {
    let (mut options, mut limit, mut is_ascending) = (Options::new(words), None, None);
    while let Some(keyword) = options.keyword() {
        let is_repeated = match keyword.as_str() {
            "LIMIT" => {
                let count =
                    parse::count(options.value()?).ok().filter(|count| (1..=Slot::COUNT).contains(count));
                let count = count.ok_or(Error::fixed(
                    "ERR Limit has to lie in between 1 and 16384 (maximum number of slots).",
                ))?;
                limit.replace(count).is_some()
            }
            order @ ("ASC" | "DESC") => is_ascending.replace(order == "ASC").is_some(),
            _ => return Err(Error::SYNTAX),
        };
        if is_repeated {
            return Err(Error::fixed("ERR Multiple filters of the same type are disallowed."));
        }
    }
    Ok((limit.unwrap_or(DEFAULT_LIMIT), is_ascending.unwrap_or(false)))
}
