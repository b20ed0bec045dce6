//! What a Sentinel asks its shell to do.

use std::net::SocketAddr;

use crate::{LinkId, ScriptId};

/// One thing to do. Effects must be carried out in order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Effect {
    /// Durably replace the saved `sentinel ...` lines, then call [`Sentinel::on_saved`](crate::Sentinel::on_saved)
    /// before asking for the next effect.
    Save(Vec<String>),
    Dial {
        link: LinkId,
        to: SocketAddr,
    },
    Send {
        link: LinkId,
        bytes: Vec<u8>,
    },
    /// Close the link or give up dialling it, without reporting back.
    Close(LinkId),
    /// Look up a host name, then call [`Sentinel::on_resolved`](crate::Sentinel::on_resolved).
    Resolve(String),
    /// Log the event and publish it on the channel of its name.
    Event {
        severity: Severity,
        channel: &'static str,
        message: String,
    },
    RunScript {
        script: ScriptId,
        command: Vec<String>,
    },
    KillScript(ScriptId),
    /// Exit at once, as `SENTINEL SIMULATE-FAILURE` asked.
    Crash,
}

/// How much an event matters. Warnings also go to the group's notification script.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Severity {
    Verbose,
    Notice,
    Warning,
}
