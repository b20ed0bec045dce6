//! MONITOR.

use redoubt_resp::quote;

use super::without_secrets;
use crate::prelude::*;
use crate::{ClientId, ClientKind, Engine, Modes, Origin, Peer};

pub const COMMANDS: &[Command] = &[Command::new("monitor", Exactly(1), monitor)
    .flags(&[ADMIN, NOSCRIPT, LOADING, STALE])
    .doc("", "Streams every command that the server runs.")];

fn monitor(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    if cx.origin() != Origin::Client {
        return Err(Error::fixed("ERR MONITOR isn't allowed for DENY BLOCKING client"));
    }
    if cx.client().kind == ClientKind::Normal && cx.engine.monitors.insert(cx.id()) {
        cx.client_mut().modes.insert(Modes::MONITOR);
        reply.ok();
    }
    Ok(())
}

impl Engine {
    pub(crate) fn feed_monitors(
        &mut self,
        id: ClientId,
        db: usize,
        origin: Origin,
        words: &[&[u8]],
        redacted: &[usize],
    ) {
        if self.monitors.is_empty() {
            return;
        }
        let source = match &self.clients[id].peer {
            _ if origin == Origin::Script => "lua".into(),
            Peer::Unix { path, .. } => format!("unix:{path}"),
            peer => peer.remote(),
        };
        let time = self.clock.wall();
        let words: Vec<_> = without_secrets(words, redacted).map(quote).collect();
        let line =
            format!("{}.{:06} [{db} {source}] {}", time.as_secs(), time.subsec_micros(), words.join(" "));
        for monitor in self.monitors.clone() {
            self.clients.output(monitor).simple(&line);
            self.enforce_output_limit(monitor);
        }
    }
}
