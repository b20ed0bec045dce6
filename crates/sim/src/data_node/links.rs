//! Carries the replication machine's bytes over simulated links.

use std::net::SocketAddr;

use redoubt_replication::{Effect, Framing, Inbound, ReplicaId};

use super::{Data, DataNode, next_command};
use crate::{Input, Io, LinkId};

/// The connection to the primary.
pub(super) struct Upstream {
    pub link: LinkId,
    input: Vec<u8>,
    snapshot: Vec<u8>,
    /// Whether the input ends in part of something. Presenting that again would pass for a sign of life.
    awaits_more: bool,
}

pub(super) fn replica_id(link: LinkId) -> ReplicaId {
    ReplicaId(link.0)
}

impl DataNode {
    pub(super) fn handle_upstream(&mut self, io: &mut Io, input: Input) {
        match (input, &mut self.upstream) {
            (Input::Connected(_), _) => self.replication.link_connected(io.now()),
            (Input::Refused(_), _) => self.replication.link_refused(io.now()),
            (Input::Closed(_), _) => self.replication.link_lost(io.now(), "Connection with master lost"),
            (Input::Bytes(_, bytes), Some(upstream)) => {
                upstream.input.extend(bytes);
                upstream.awaits_more = false;
            }
            _ => {}
        }
    }

    /// Takes one piece of what the primary has sent. Returns false if there is none.
    pub(super) fn read_upstream(&mut self, io: &mut Io) -> bool {
        let Some(mut upstream) = self.upstream.take_if(|upstream| !upstream.awaits_more) else {
            return false;
        };
        let consumed = match self.replication.receive(io.now(), &upstream.input) {
            Inbound::Blocked => 0,
            Inbound::Consumed(length) => length,
            Inbound::Snapshot(length) => {
                upstream.snapshot.extend(&upstream.input[..length]);
                length
            }
            Inbound::SnapshotEnd { payload, consumed } => {
                upstream.snapshot.extend(&upstream.input[..payload]);
                self.install(io, Data::from_snapshot(&std::mem::take(&mut upstream.snapshot)));
                self.replication.snapshot_loaded(io.now());
                consumed
            }
            Inbound::Stream => self.apply_stream(io, &upstream.input),
        };
        if consumed > 0 {
            self.save_position(io);
        }
        upstream.input.drain(..consumed);
        upstream.awaits_more = consumed == 0;
        self.upstream = Some(upstream);
        consumed > 0
    }

    fn apply_stream(&mut self, io: &mut Io, input: &[u8]) -> usize {
        let Some((words, length)) = next_command(input) else { return 0 };
        self.apply(io, &words);
        self.replication.take_marker(&words);
        self.replication.applied(io.now(), &input[..length]);
        match words[..] {
            [b"REPLCONF", b"GETACK", _] => self.replication.acknowledge(io.now()),
            [b"PUBLISH", channel, message] => _ = self.publish(io, channel, message),
            _ => {}
        }
        length
    }

    /// Carries out the machine's effects.
    pub(super) fn carry_out_effects(&mut self, io: &mut Io) {
        while let Some(effect) = self.replication.next_effect() {
            match effect {
                Effect::Dial(primary) => {
                    let ip = primary.host.parse().expect("simulated hosts have no names");
                    let link = io.dial(SocketAddr::new(ip, primary.port));
                    self.upstream =
                        Some(Upstream { link, input: Vec::new(), snapshot: Vec::new(), awaits_more: false });
                }
                Effect::SendToPrimary(bytes) => {
                    if let Some(upstream) = &self.upstream {
                        let is_unanswered =
                            |(words, _): (Vec<&[u8]>, _)| matches!(words[..], [_, b"ACK" | b"vote", ..]);
                        if io.duplicates() && next_command(&bytes).is_some_and(is_unanswered) {
                            io.send(upstream.link, bytes.clone());
                        }
                        io.send(upstream.link, bytes);
                    }
                }
                Effect::HangUp => {
                    if let Some(upstream) = self.upstream.take() {
                        io.close(upstream.link);
                    }
                }
                // Each connection has a buffer of its own for the one snapshot that it can bring.
                Effect::BeginLoad => {}
                Effect::SendToReplica(id, bytes) => io.send(LinkId(id.0), bytes),
                Effect::DropReplica(id) => self.close_client(io, LinkId(id.0)),
                // Supervisors read the machine's state instead.
                Effect::Event(_) => {}
            }
        }
    }

    /// Starts a snapshot for the replicas that wait for one. Send it once the effects are carried out.
    pub(super) fn start_snapshot(&mut self, io: &mut Io) -> Option<(Vec<ReplicaId>, Framing, Vec<u8>)> {
        let (request, replicas) = self.replication.snapshot_wanted(io.now())?;
        self.replication.snapshot_started(io.now(), &replicas);
        let snapshot = self.data.to_snapshot();
        let framed = match request.framing {
            Framing::Sized => [format!("${}\r\n", snapshot.len()).into_bytes(), snapshot].concat(),
            Framing::Marked => {
                let mark = self.replication.new_mark();
                [format!("$EOF:{mark}\r\n").as_bytes(), &snapshot, mark.as_bytes()].concat()
            }
        };
        Some((replicas, request.framing, framed))
    }

    pub(super) fn send_stream(&mut self, io: &mut Io) {
        let online = self.replication.replicas().filter(|replica| replica.is_online());
        for id in online.map(|replica| replica.id).collect::<Vec<_>>() {
            let bytes = self.replication.unsent(id).collect::<Vec<_>>().concat();
            self.replication.mark_sent(id, bytes.len());
            io.send(LinkId(id.0), bytes);
        }
    }
}
