//! The side of a simulated data node that answers to Sentinels.

use std::time::Duration;

use redoubt_resp::Reply;
use redoubt_sentinel::{Action, HELLO_CHANNEL, Mode, NUDGE, NodeSettings, Record, Supervision};

use crate::{DataNode, Input, Io, LinkId, Supervisor, Time, Verdict};

const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(25);

pub struct Supervised {
    pub supervision: Supervision,
    sentinels: Vec<LinkId>,
    exit_by: Option<Time>,
}

impl Supervised {
    pub fn boot(io: &mut Io, node: &mut DataNode, mode: Mode) -> Self {
        let settings = NodeSettings { mode, needs_lease: true, run_id: node.run_id().to_owned() };
        let saved = io.load::<Option<Record>>().flatten();
        let supervision =
            Supervision::start(io.now(), settings, saved, !node.data.is_empty(), &mut node.replication);
        Self { supervision, sentinels: Vec::new(), exit_by: None }
    }

    fn act(&mut self, node: &mut DataNode, io: &mut Io) {
        while let Some(action) = self.supervision.next_action() {
            match action {
                Action::Save(record) => io.store(record),
                Action::RewriteConfig => node.save_role(io),
                Action::DisconnectClients => node.disconnect_clients(io, &self.sentinels),
                Action::Nudge => _ = node.publish(io, HELLO_CHANNEL.as_bytes(), NUDGE.as_bytes()),
            }
        }
    }

    /// Exits after the handover, or failing that, once the replicas have every write.
    fn shut_down(&self, node: &mut DataNode, io: &mut Io, exit_by: Time) {
        let replication = &mut node.replication;
        let awaits_handover = self.supervision.awaits_handover();
        if !awaits_handover && !replication.is_paused() {
            replication.start_draining(io.now());
        }
        let is_drained =
            !replication.is_primary() || replication.replicas().all(|it| replication.is_caught_up(it));
        if io.now() >= exit_by || (!awaits_handover && is_drained) {
            io.exit();
        }
    }
}

impl Supervisor for Supervised {
    fn command(&mut self, node: &mut DataNode, io: &mut Io, client: LinkId, words: &[&[u8]]) -> Verdict {
        let [b"SUPERVISE", words @ ..] = words else { return Verdict::Pass };
        if !self.sentinels.contains(&client) {
            self.sentinels.push(client);
        }
        let mut reply = Reply::default();
        reply.frame(&self.supervision.supervise(io.now(), words, &mut node.replication));
        self.act(node, io);
        Verdict::Reply(reply.bytes().to_vec())
    }

    fn handle(&mut self, node: &mut DataNode, io: &mut Io, input: Input) {
        if matches!(input, Input::Terminate) && self.exit_by.is_none() {
            self.exit_by = Some(io.now() + SHUTDOWN_TIMEOUT);
            node.replication.set_stopping();
            self.supervision.ask_for_handover(io.now(), &mut node.replication);
        }
    }

    fn settle(&mut self, node: &mut DataNode, io: &mut Io) {
        self.supervision.advance(io.now(), &mut node.replication);
        self.act(node, io);
        if let Some(exit_by) = self.exit_by {
            self.shut_down(node, io, exit_by);
        }
    }
}
