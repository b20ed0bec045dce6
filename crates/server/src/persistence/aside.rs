//! Moving a replica's old data to disk, when memory cannot hold it beside the copy that a full sync brings.
//!
//! Invariant: the data leaves memory only once its file is durable. Until it is replaced or read back, the
//! server counts as loading, and nothing saves the emptiness that stands in for it.

use std::sync::Arc;

use redoubt_commands::Engine;
use redoubt_config::Config;
use redoubt_persistence::disk::RealDisk;
use redoubt_persistence::{Moment, Plan, Saver};

use super::loading::{Loading, give_up};
use super::{Persistence, SLICE, moment};
use crate::shell::Shell;

/// Where the old data is.
#[derive(Default)]
pub(super) enum Aside {
    #[default]
    InMemory,
    Saving(Box<Saver>),
    /// It could not be saved, and stays in memory.
    Failed,
    /// In its file, or on its way back from there.
    OnDisk,
}

/// The configuration with a temporary file in place of the RDB file. A later start clears that file away.
fn redirected(config: &Config) -> Config {
    let mut config = config.clone();
    config.dbfilename = format!("temp-{}-{}.rdb", std::process::id(), u64::MAX);
    config
}

/// Takes the data a step toward the disk. Says whether that is over, so that the full sync should go on.
pub fn set_aside(shell: &mut Shell, engine: &mut Engine) -> bool {
    let this = &mut shell.persistence;
    match &mut this.aside {
        Aside::Failed | Aside::OnDisk => return true,
        // A running job would keep the data in memory.
        Aside::InMemory if this.persister.running().is_some() => {}
        Aside::InMemory => {
            log::info!("Moving the old data to disk, since maxmemory does not hold it beside the new");
            let (mut saver, config) =
                (Saver::new(Arc::new(RealDisk), shell.jobs.wake()), redirected(&engine.config));
            saver.start(Moment { config: &config, ..moment(engine, None) });
            if saver.is_running() {
                this.aside = Aside::Saving(Box::new(saver));
            }
        }
        Aside::Saving(saver) if saver.is_running() => {}
        Aside::Saving(saver) if saver.tally().failures > 0 => this.aside = Aside::Failed,
        Aside::Saving(_) => {
            engine.install(engine.keyspace.empty_like());
            this.aside = Aside::OnDisk;
        }
    }
    matches!(this.aside, Aside::Failed | Aside::OnDisk)
}

/// Reports that a full sync came to nothing. Data that was set aside is read back, and the server loads until then.
pub fn keep_old_data(shell: &mut Shell, engine: &mut Engine) {
    if shell.persistence.has_all_data() {
        engine.status.is_loading = false;
        return shell.persistence.discard_aside(engine);
    }
    log::info!("Reading the old data back from disk");
    let loading = Loading::start(engine, &redirected(&engine.config), Plan::Rdb, shell.jobs.wake());
    shell.persistence.loading = Some(loading.unwrap_or_else(|error| give_up(&error)));
}

impl Persistence {
    /// Whether memory holds all of the data, so that it may be saved or changed.
    pub fn has_all_data(&self) -> bool {
        self.loading.is_none() && !matches!(self.aside, Aside::OnDisk)
    }

    /// Whether files are being read.
    pub fn is_reading(&self) -> bool {
        self.loading.is_some()
    }

    /// Advances a save to the side. Says whether there is more to do right away.
    pub(super) fn drive_aside(&mut self, engine: &mut Engine) -> bool {
        let Aside::Saving(saver) = &mut self.aside else { return false };
        let was_running = saver.is_running();
        saver.drive(&mut engine.keyspace, SLICE) || was_running != saver.is_running()
    }

    /// Gives up the copy on disk, if there is one.
    pub(super) fn discard_aside(&mut self, engine: &mut Engine) {
        match std::mem::take(&mut self.aside) {
            Aside::InMemory | Aside::Failed => return,
            Aside::Saving(mut saver) => _ = saver.cancel(&mut engine.keyspace),
            Aside::OnDisk => {}
        }
        let config = redirected(&engine.config);
        // Once it has no name, closing it is what frees its blocks, and that can take long.
        let path = config.dir.join(&config.dbfilename);
        if let Ok(file) = std::fs::File::open(&path) {
            let _ = std::fs::remove_file(path);
            let _ = std::thread::Builder::new().spawn(|| drop(file));
        }
    }
}
