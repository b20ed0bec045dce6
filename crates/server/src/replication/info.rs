//! Replication's fields of INFO.

use redoubt_commands::{Engine, Fields, Section};

use super::Replication;
use super::upstream::Upstream;

impl Replication {
    pub(super) fn write_info(&self, engine: &Engine, section: Section, fields: &mut Fields) {
        let (machine, mut lines) = (&self.machine, String::new());
        match section {
            Section::Replication => {
                machine.write_info(engine.clock.uptime(), &mut lines);
                if !machine.is_primary() {
                    let unapplied = self.upstream.as_ref().map_or(0, Upstream::unapplied);
                    lines += &format!("slave_read_repl_offset:{}", machine.offset() + unapplied as u64);
                }
            }
            Section::Redoubt if !engine.config.sources.sentinel_mode => {
                machine.write_own_info(engine.clock.uptime(), &mut lines)
            }
            Section::Stats => {
                let statistics = machine.statistics();
                fields.add("sync_full", statistics.full_syncs);
                fields.add("sync_partial_ok", statistics.partial_syncs);
                fields.add("sync_partial_err", statistics.partial_syncs_refused);
                fields.add("replica_buffer_overruns", statistics.buffer_overruns);
                fields.add("unexpected_error_replies", self.failed_commands);
            }
            Section::Memory => {
                // Redis counts what exceeds the backlog's size as the replicas'.
                let total = machine.buffer_memory() as u64;
                let backlog =
                    if self.outlets.is_empty() { total } else { total.min(engine.config.repl_backlog_size) };
                fields.add("mem_replication_backlog", backlog);
                fields.add("mem_total_replication_buffers", total);
                fields.add("mem_clients_slaves", total - backlog);
            }
            _ => {}
        }
        lines
            .lines()
            .filter_map(|line| line.split_once(':'))
            .for_each(|(name, value)| fields.add(name, value));
    }
}
