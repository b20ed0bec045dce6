//! INFO. The engine and its host each add their fields to a section.

mod fields;
mod sections;

pub use fields::Fields;

use crate::prelude::*;
use crate::{Engine, Host, Stats};

pub const COMMANDS: &[Command] = &[Command::new("info", AtLeast(1), info)
    .flags(&[LOADING, STALE, SENTINEL])
    .category(Categories::DANGEROUS)
    .tips(&["nondeterministic_output", "request_policy:all_shards", "response_policy:special"])
    .doc("[section [section ...]]", "Reports the server's state and counters.")];

/// A section of INFO.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Section {
    Server,
    Clients,
    Memory,
    Persistence,
    Stats,
    Replication,
    Cpu,
    Modules,
    CommandStats,
    ErrorStats,
    LatencyStats,
    Cluster,
    Sentinel,
    /// What Redis has no field for.
    Redoubt,
    Keyspace,
}

/// Each section with its heading, in order.
const SECTIONS: [(Section, &str); 15] = [
    (Section::Server, "Server"),
    (Section::Clients, "Clients"),
    (Section::Memory, "Memory"),
    (Section::Persistence, "Persistence"),
    (Section::Stats, "Stats"),
    (Section::Replication, "Replication"),
    (Section::Cpu, "CPU"),
    (Section::Modules, "Modules"),
    (Section::CommandStats, "Commandstats"),
    (Section::ErrorStats, "Errorstats"),
    (Section::LatencyStats, "Latencystats"),
    (Section::Cluster, "Cluster"),
    (Section::Redoubt, "Redoubt"),
    (Section::Sentinel, "Sentinel"),
    (Section::Keyspace, "Keyspace"),
];

impl Section {
    fn exists(self, is_sentinel: bool) -> bool {
        match self {
            Self::Server | Self::Clients | Self::Stats | Self::Cpu | Self::Redoubt => true,
            Self::Sentinel => is_sentinel,
            _ => !is_sentinel,
        }
    }

    fn is_named_by(self, heading: &str, word: &[u8]) -> bool {
        match Keyword::new(word).as_str() {
            "ALL" | "EVERYTHING" => true,
            "DEFAULT" => !matches!(self, Self::CommandStats | Self::LatencyStats),
            _ => parse::is(word, heading),
        }
    }
}

fn info(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let wanted: &[&[u8]] = if args.len() > 1 { &args[1..] } else { &[b"default"] };
    reply.text(cx.engine.info(cx.host, wanted));
    Ok(())
}

impl Engine {
    /// The text of the sections that `wanted` names, as INFO's arguments do.
    pub fn info(&mut self, host: &mut dyn Host, wanted: &[&[u8]]) -> String {
        let mut fields = Fields::default();
        for (section, heading) in SECTIONS {
            if section.exists(self.config.sources.sentinel_mode)
                && wanted.iter().any(|word| section.is_named_by(heading, word))
            {
                let gap = if fields.0.is_empty() { "" } else { "\r\n" };
                fields.0 += &format!("{gap}# {heading}\r\n");
                sections::write(self, section, &mut fields);
                host.info(self, section, &mut fields);
            }
        }
        fields.0
    }

    /// Zeroes the counters that INFO reports.
    pub fn reset_statistics(&mut self, host: &mut dyn Host) {
        self.stats = Stats::new(&self.table);
        self.reaper.reset_statistics();
        host.reset_statistics();
    }
}
