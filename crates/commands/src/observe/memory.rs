//! MEMORY.

use redoubt_store::{Db, memory};

use crate::Engine;
use crate::prelude::*;

const PER_SHARD: &[&str] =
    &["nondeterministic_output", "request_policy:all_shards", "response_policy:special"];

pub const COMMANDS: &[Command] = &[Command::container(
    "memory",
    &[
        Command::new("usage", AtLeast(3), usage)
            .flags(&[READONLY])
            .keys(&[KeySpec::at(2, Access::INSPECTS)])
            .doc(
                "key [SAMPLES count]",
                "Gives the bytes that a key and its value take. SAMPLES has no effect.",
            ),
        Command::new("stats", Exactly(2), stats)
            .tips(PER_SHARD)
            .doc("", "Shows what the memory is used for."),
        Command::new("doctor", Exactly(2), doctor)
            .tips(PER_SHARD)
            .doc("", "Points out unusual use of memory."),
        Command::new("malloc-stats", Exactly(2), malloc_stats)
            .tips(PER_SHARD)
            .doc("", "Gives the allocator's totals."),
        Command::new("purge", Exactly(2), purge)
            .tips(EVERY_SHARD)
            .doc("", "Returns free pages to the operating system."),
    ],
)
.doc("", "Shows how memory is used.")];

/// What the allocated bytes are used for.
pub(super) struct Breakdown {
    pub used: usize,
    pub peak: usize,
    pub startup: usize,
    pub clients: usize,
    pub buffers: usize,
    pub tables: usize,
}

impl Breakdown {
    pub fn of(engine: &mut Engine) -> Self {
        let used = memory::used();
        engine.stats.peak_memory = engine.stats.peak_memory.max(used);
        Self {
            used,
            peak: engine.stats.peak_memory,
            startup: engine.startup_memory,
            clients: engine.clients.memory_usage(),
            buffers: engine.uncounted_memory(),
            tables: engine.keyspace.dbs().iter().filter(|db| !db.is_empty()).map(Db::overhead).sum(),
        }
    }

    pub fn overhead(&self) -> usize {
        self.startup + self.clients + self.buffers + self.tables
    }

    pub fn dataset(&self) -> usize {
        self.used.saturating_sub(self.overhead())
    }

    pub fn dataset_percentage(&self) -> f64 {
        100.0 * self.dataset() as f64 / self.grown().max(1) as f64
    }

    pub fn peak_percentage(&self) -> f64 {
        100.0 * self.used as f64 / self.peak.max(1) as f64
    }

    fn grown(&self) -> usize {
        self.used.saturating_sub(self.startup)
    }
}

fn usage(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let mut options = Options::new(&args[3..]);
    while let Some(keyword) = options.keyword() {
        if keyword.as_str() != "SAMPLES" || parse::integer(options.value()?)? < 0 {
            return Err(Error::SYNTAX);
        }
    }
    match cx.peek(args[2]) {
        Some(entry) => reply.count(entry.memory_usage() + size_of_val(entry)),
        None => reply.null(),
    }
    Ok(())
}

fn stats(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    let (breakdown, keys) = (Breakdown::of(cx.engine), cx.engine.keyspace.len());
    let sizes = [
        ("peak.allocated", breakdown.peak),
        ("total.allocated", breakdown.used),
        ("startup.allocated", breakdown.startup),
        ("replication.backlog", breakdown.buffers),
        ("clients.normal", breakdown.clients),
        ("overhead.total", breakdown.overhead()),
        ("keys.count", keys),
        ("keys.bytes-per-key", breakdown.grown().checked_div(keys).unwrap_or(0)),
        ("dataset.bytes", breakdown.dataset()),
    ];
    let shares = [
        ("dataset.percentage", breakdown.dataset_percentage()),
        ("peak.percentage", breakdown.peak_percentage()),
    ];
    let dbs: Vec<_> = cx.engine.keyspace.dbs().iter().enumerate().filter(|(_, db)| !db.is_empty()).collect();
    reply.map(sizes.len() + shares.len() + dbs.len());
    for (name, size) in sizes {
        reply.bulk(name);
        reply.count(size);
    }
    for (name, share) in shares {
        reply.bulk(name);
        reply.double(share);
    }
    for (number, db) in dbs {
        reply.bulk(format!("db.{number}"));
        reply.map(1);
        reply.bulk("overhead.hashtable.main");
        reply.count(db.overhead());
    }
    Ok(())
}

fn doctor(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    /// Below this, proportions say nothing.
    const NOTABLE: usize = 5 << 20;
    let Breakdown { used, peak, clients, buffers, .. } = Breakdown::of(cx.engine);
    let findings = [
        (
            peak > NOTABLE && peak > used * 3 / 2,
            "The peak was over one and a half times the present use; size the limit for the peak.",
        ),
        (
            clients > NOTABLE.max(used / 4),
            "Clients' buffers take over a quarter of the memory; CLIENT LIST shows whose.",
        ),
        (
            buffers > NOTABLE.max(used / 4),
            "Buffers for replicas and the AOF take over a quarter of the memory; one of them lags.",
        ),
    ];
    let report: Vec<_> = findings.into_iter().filter_map(|(applies, text)| applies.then_some(text)).collect();
    reply.text(if report.is_empty() {
        "Nothing about the use of memory is unusual.".into()
    } else {
        report.join("\n")
    });
    Ok(())
}

fn malloc_stats(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    let Breakdown { used, peak, .. } = Breakdown::of(cx.engine);
    reply.text(format!("allocator: mimalloc\nallocated: {used}\npeak: {peak}\n"));
    Ok(())
}

fn purge(_: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    memory::release_free_pages();
    reply.ok();
    Ok(())
}
