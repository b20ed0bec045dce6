//! A simulated node's shell for atomic slot migration.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use redoubt_cluster::migration::{END_OF_ROUND, Migrations, Step};
use redoubt_cluster::{Cluster, JobId, NodeId, SlotSet};
use redoubt_resp::encode_command;

use super::member::slot_of;
use crate::{DataNode, Input, Io, LinkId, Verdict};

#[derive(Default)]
pub struct Mover {
    pub migrations: Migrations,
    exports: BTreeMap<JobId, Export>,
    imports: BTreeMap<LinkId, JobId>,
}

#[derive(Default)]
struct Export {
    snapshot: Vec<u8>,
    link: Option<LinkId>,
    input: Vec<u8>,
}

impl Mover {
    /// Handles a command if it is part of an import.
    pub fn command(
        &mut self,
        cluster: &mut Cluster,
        node: &mut DataNode,
        io: &mut Io,
        client: LinkId,
        words: &[&[u8]],
    ) -> Option<Verdict> {
        let reply = match (self.imports.get(&client), words) {
            (None, [b"CLUSTER", b"SYNCSLOTS", job, source, _, slots, _]) => {
                let (job, source) = (JobId::parse(job)?, NodeId::parse(source)?);
                let slots = SlotSet::parse(str::from_utf8(slots).ok()?, ',')?;
                match self.migrations.import(io.now(), cluster, job, source, slots.clone()) {
                    Ok(()) => {
                        delete(node, io, &slots);
                        self.imports.insert(client, job);
                        b"+OK\r\n".into()
                    }
                    Err(refusal) => format!("-ERR {refusal}\r\n").into(),
                }
            }
            (None, _) => return None,
            (Some(&job), _) if self.migrations.job(job).is_none_or(|job| job.phase.is_final()) => {
                b"-ERR the import is over\r\n".into()
            }
            (Some(&job), _) if !cluster.admits_import(job) => return Some(Verdict::Hold),
            (_, [name]) if *name == END_OF_ROUND.0 => END_OF_ROUND.1.into(),
            (Some(&job), _) => {
                node.write(io, words);
                self.migrations.on_progress(io.now(), job);
                Vec::new()
            }
        };
        Some(Verdict::Reply(reply))
    }

    pub fn handle(&mut self, cluster: &mut Cluster, io: &mut Io, input: Input) {
        let Some((&id, export)) = self.exports.iter_mut().find(|(_, export)| export.link == input.link())
        else {
            return;
        };
        match input {
            Input::Connected(link) => {
                io.send(link, self.migrations.job(id).expect("the job runs").greeting(0))
            }
            Input::Bytes(_, bytes) => {
                export.input.extend(bytes);
                while let Some(end) = export.input.iter().position(|&byte| byte == b'\n') {
                    let line: Vec<_> = export.input.drain(..=end).collect();
                    self.migrations.on_answer(io.now(), cluster, id, &line);
                }
            }
            _ => self.migrations.fail(io.now(), cluster, id, "the link closed"),
        }
    }

    pub fn settle(&mut self, cluster: &mut Cluster, node: &mut DataNode, io: &mut Io) {
        if let Some(job) = self.migrations.awaiting_snapshot() {
            let (id, mut export) = (job.id, Export::default());
            for key in node.data.keys().filter(|key| job.slots.contains(slot_of(key))) {
                encode_command(
                    &mut export.snapshot,
                    &[b"SET", key, node.data.get(key).expect("the key exists")],
                );
            }
            self.exports.insert(id, export);
            self.migrations.on_snapshot_started(io.now(), cluster, id);
        }
        self.migrations.drive(io.now(), cluster);
        while let Some((id, step)) = self.migrations.next_step() {
            self.take_step(io, id, step);
            self.migrations.drive(io.now(), cluster);
        }
    }

    fn take_step(&mut self, io: &mut Io, id: JobId, step: Step) {
        let Some(export) = self.exports.get_mut(&id) else { return };
        match (step, export.link) {
            (Step::Dial(to), _) => {
                export.link = to.ip.parse().ok().map(|ip| io.dial(SocketAddr::new(ip, to.port)))
            }
            (Step::SendSnapshot, Some(link)) => {
                io.send(link, std::mem::take(&mut export.snapshot));
                self.migrations.on_snapshot_sent(id);
            }
            (Step::Send(bytes), Some(link)) => io.send(link, bytes),
            (_, link) => {
                link.into_iter().for_each(|link| io.close(link));
                self.exports.remove(&id);
            }
        }
    }
}

pub fn delete(node: &mut DataNode, io: &mut Io, slots: &SlotSet) {
    let keys: Vec<_> = node.data.keys().filter(|key| slots.contains(slot_of(key))).map(Vec::from).collect();
    keys.iter().for_each(|key| node.write(io, &[b"DEL", key]));
}
