//! What INFO says about persistence.

use std::time::Duration;

use redoubt_commands::{Engine, Fields, Section};
use redoubt_persistence::Tally;

use super::Persistence;
use super::loading::Loading;
use crate::replication::Replication;

impl Persistence {
    pub(super) fn describe(
        &self,
        replication: &Replication,
        engine: &Engine,
        section: Section,
        fields: &mut Fields,
    ) {
        let (rdb, aof) = (&self.persister.rdb, &self.persister.aof);
        match section {
            Section::Persistence => {
                fields.flag("loading", engine.status.is_loading);
                fields.flag("async_loading", engine.status.is_loading_async);
                if let Some(loading) = &self.loading {
                    describe_load(loading, engine, fields);
                }
                self.describe_job(engine, fields);
                fields.flag("rdb_bgsave_in_progress", rdb.is_running() || replication.is_sending_snapshot());
                self.describe_rdb(engine, fields);
                self.describe_aof(fields);
            }
            Section::Memory => fields.add("mem_aof_buffer", aof.queued()),
            Section::Stats => fields.add("total_forks", rdb.tally().started + aof.tally().started),
            _ => {}
        }
    }

    fn describe_job(&self, engine: &Engine, fields: &mut Fields) {
        let (done, total) = self.persister.progress().map_or((0, 0), |job| (job.keys(), job.total()));
        fields.add("current_cow_size", self.persister.backlog(&engine.keyspace));
        fields.add("current_fork_perc", percentage(done, total));
        fields.add("current_save_keys_processed", done);
        fields.add("current_save_keys_total", total);
    }

    fn describe_rdb(&self, engine: &Engine, fields: &mut Fields) {
        let rdb = &self.persister.rdb;
        fields.add("rdb_changes_since_last_save", rdb.unsaved(engine.changes));
        fields.flag("rdb_bgsave_scheduled", rdb.is_scheduled());
        fields.add("rdb_last_save_time", self.last_save());
        fields.add("rdb_last_bgsave_status", status(rdb.tally().failures == 0));
        describe_times(rdb.tally(), "rdb", "bgsave", fields);
        fields.add("rdb_saves", rdb.count());
        fields.add("rdb_last_load_keys_expired", self.last_load.expired);
        fields.add("rdb_last_load_keys_loaded", self.last_load.loaded);
    }

    fn describe_aof(&self, fields: &mut Fields) {
        let aof = &self.persister.aof;
        fields.flag("aof_enabled", aof.is_on());
        fields.flag("aof_rewrite_in_progress", aof.is_rewriting());
        fields.flag("aof_rewrite_scheduled", aof.is_scheduled());
        describe_times(aof.tally(), "aof", "rewrite", fields);
        fields.add("aof_last_bgrewrite_status", status(aof.tally().failures == 0));
        fields.add("aof_rewrites", aof.tally().started);
        fields.add("aof_rewrites_consecutive_failures", aof.tally().failures);
        fields.add("aof_last_write_status", status(aof.failure().is_none()));
        if aof.is_on() {
            let (size, base_size) = aof.sizes();
            fields.add("aof_current_size", size);
            fields.add("aof_base_size", base_size);
            fields.flag("aof_pending_rewrite", aof.is_scheduled());
            fields.add("aof_buffer_length", aof.queued());
        }
    }
}

fn describe_load(loading: &Loading, engine: &Engine, fields: &mut Fields) {
    let (done, total) = (loading.progress().bytes(), loading.progress().total());
    let elapsed = engine.clock.wall().saturating_sub(loading.started_at).as_secs_f64();
    fields.add("loading_start_time", loading.started_at.as_secs());
    fields.add("loading_total_bytes", total);
    fields.add("loading_loaded_bytes", done);
    fields.add("loading_loaded_perc", percentage(done, total));
    let left = if done == 0 { 1.0 } else { elapsed * total.saturating_sub(done) as f64 / done as f64 };
    fields.add("loading_eta_seconds", left.round());
}

fn describe_times(tally: &Tally, file: &str, job: &str, fields: &mut Fields) {
    let seconds = |time: Option<Duration>| time.map_or(-1, |time| time.as_secs() as i64);
    fields.add(format_args!("{file}_last_{job}_time_sec"), seconds(tally.last_duration));
    fields.add(
        format_args!("{file}_current_{job}_time_sec"),
        seconds(tally.running_since.map(|since| since.elapsed())),
    );
}

fn percentage(done: u64, total: u64) -> String {
    format!("{:.2}", 100.0 * done as f64 / total.max(1) as f64)
}

fn status(is_ok: bool) -> &'static str {
    if is_ok { "ok" } else { "err" }
}
