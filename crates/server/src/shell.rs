//! All that the server holds besides the engine.

use std::any::Any;
use std::io;

use redoubt_commands::{Context, Engine};
use redoubt_config::LoadError;

use crate::cluster::Cluster;
use crate::credentials::CredentialWatch;
use crate::http::Probes;
use crate::ingest::Ingest;
use crate::jobs::Jobs;
use crate::net::{Connections, Links, Listeners, Poller};
use crate::oom_score::OomScore;
use crate::part::{Part, for_each_part};
use crate::persistence::Persistence;
use crate::replication::Replication;
use crate::sentinel::Sentinel;
use crate::shutdown::{self, Stopping};

/// The sockets and the parts. It is the engine's [`redoubt_commands::Host`].
pub struct Shell {
    pub persistence: Persistence,
    pub replication: Replication,
    pub sentinel: Sentinel,
    pub cluster: Cluster,
    pub ingest: Ingest,
    pub links: Links,
    pub connections: Connections,
    pub credentials: CredentialWatch,
    pub jobs: Jobs,
    pub poller: Poller,
    pub listeners: Listeners,
    pub probes: Probes,
    pub oom_score: OomScore,
    pub stopping: Option<Stopping>,
    /// Forty hex digits that differ at every start.
    pub run_id: String,
}

/// Why the server cannot start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Config(#[from] LoadError),
    #[error("cannot get random bytes: {0}")]
    NoRandomness(getrandom::Error),
    #[error("{0}")]
    Other(String),
}

impl StartError {
    /// For `map_err`: an I/O error while doing `what`, which reads on from "cannot".
    pub fn cannot(what: impl std::fmt::Display) -> impl FnOnce(io::Error) -> Self {
        move |error| Self::Other(format!("cannot {what}: {error}"))
    }
}

impl Shell {
    /// Opens the ports and starts the parts.
    pub fn start(engine: &mut Engine) -> Result<Self, StartError> {
        let cannot_poll = || StartError::cannot("set up the event loop");
        let poller = Poller::new().map_err(cannot_poll())?;
        let jobs = Jobs::new(&poller).map_err(cannot_poll())?;
        let mut links = Links::new(&poller, &jobs, &engine.config).map_err(cannot_poll())?;
        links.tls.configure(&engine.config).map_err(StartError::Other)?;
        shutdown::catch_signals(&jobs).map_err(StartError::cannot("catch signals"))?;
        let mut run_id = [0; 20];
        getrandom::fill(&mut run_id).map_err(StartError::NoRandomness)?;
        Ok(Self {
            listeners: Listeners::open(&poller, &engine.config)?,
            probes: Probes::start(&engine.config, jobs.mailbox())?,
            persistence: Persistence::start(engine, &jobs)?,
            replication: Replication::start(engine)?,
            sentinel: Sentinel::start(engine)?,
            cluster: Cluster::start(engine, &mut links)?,
            ingest: Ingest::default(),
            connections: Connections::default(),
            credentials: CredentialWatch::new(&engine.config),
            oom_score: OomScore::default(),
            stopping: None,
            run_id: hex::encode(run_id),
            links,
            jobs,
            poller,
        })
    }

    /// The shell and the engine, for the handler of one of the server's commands.
    pub fn of<'a>(cx: &'a mut Context<'_>) -> (&'a mut Self, &'a mut Engine) {
        let host: &mut dyn Any = cx.host;
        (host.downcast_mut().expect("the shell is the server's only host"), cx.engine)
    }

    /// Hands the effects so far to the parts, unless a transaction or a script is halfway through its writes.
    pub fn distribute_effects(&mut self, engine: &mut Engine) {
        if let Some(batch) = engine.effects.take() {
            for_each_part!(P => P::consume(self, engine, &batch));
            engine.effects.recycle(batch);
        }
    }

    /// Whether the node has joined and is in sync, which is what `/readyz` says.
    pub fn is_ready(&self, engine: &Engine) -> bool {
        let mut is_ready = !engine.status.is_loading;
        for_each_part!(P => is_ready &= P::is_ready(self, engine));
        is_ready
    }
}
