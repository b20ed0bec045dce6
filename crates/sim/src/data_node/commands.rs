//! The few commands that a simulated data node knows: those of writers, replicas and Sentinels.

use redoubt_replication::{Address, Admission, PromotionKind, Refusal, ReplconfReply, SyncRequest};
use redoubt_resp::{Reply, command_bytes};

use super::links::replica_id;
use super::{DATA_PORT, DataNode, Verdict};
use crate::{Io, LinkId};

impl DataNode {
    /// Runs a client's command, whose name is in upper case.
    pub(super) fn execute(&mut self, io: &mut Io, link: LinkId, words: &[&[u8]]) -> Verdict {
        let (now, mut reply) = (io.now(), Reply::default());
        let Some(client) = self.clients.get_mut(&link) else { return Verdict::Dropped };
        let host = client.ip.to_string();
        match words {
            [b"PING"] => reply.simple("PONG"),
            [b"INFO", ..] => reply.bulk(self.info(io)),
            [b"GET", _] if self.replication.is_closed() => reply.error(Refusal::Closed.to_string()),
            // A client that wants the promise of `durability sync` reads from a primary only.
            [b"GET", _] if self.replication.is_synchronous() && !self.replication.is_primary() => {
                reply.error(Refusal::Replica.to_string())
            }
            [b"GET", key] => reply.optional_bulk(self.data.get(key)),
            [b"SET", _, _] => match self.replication.admit_write(now) {
                Admission::Hold => return Verdict::Hold,
                Admission::Refuse(refusal) => reply.error(refusal.to_string()),
                Admission::Accept => {
                    self.write(io, words);
                    reply.ok();
                }
            },
            [b"PUBLISH", channel, message] => {
                if !self.replication.is_frozen() {
                    self.replication.feed(now, &command_bytes(words));
                }
                reply.count(self.publish(io, channel, message));
            }
            [b"SUBSCRIBE", channels @ ..] => {
                for channel in channels {
                    client.channels.insert(channel.to_vec());
                    reply.array(3);
                    reply.bulk("subscribe");
                    reply.bulk(channel);
                    reply.count(client.channels.len());
                }
            }
            [b"REPLICAOF" | b"SLAVEOF", host, port] => {
                match String::from_utf8_lossy(port).parse() {
                    Ok(port) => {
                        _ = self.replication.follow(now, Address::new(String::from_utf8_lossy(host), port))
                    }
                    Err(_) => self.replication.promote(now, PromotionKind::Failover),
                }
                reply.ok();
            }
            [b"REPLCONF", options @ ..] => {
                match self.replication.replconf(now, replica_id(link), &host, options) {
                    ReplconfReply::Silent => {}
                    ReplconfReply::Status(status) => reply.simple(status),
                    ReplconfReply::Error(error) => reply.error(error),
                }
            }
            [b"PSYNC", id, next, options @ ..] => {
                let request = SyncRequest::psync(id, next, options).expect("replicas send a valid PSYNC");
                if let Err(error) = self.replication.sync(now, replica_id(link), &host, request) {
                    reply.error(error.to_string());
                }
            }
            [b"CONFIG", verb] if verb.eq_ignore_ascii_case(b"rewrite") => {
                self.save_role(io);
                reply.ok();
            }
            [b"CLIENT", verb, ..] if verb.eq_ignore_ascii_case(b"kill") => {
                self.disconnect_clients(io, &[link]);
                reply.ok();
            }
            [b"CLIENT" | b"SCRIPT", ..] => reply.ok(),
            _ => reply.error(format!("ERR unknown command '{}'", String::from_utf8_lossy(words[0]))),
        }
        Verdict::Reply(reply.bytes().to_vec())
    }

    fn info(&self, io: &Io) -> String {
        let mut text = format!("run_id:{}\r\ntcp_port:{DATA_PORT}\r\n", self.run_id);
        self.replication.write_info(io.now(), &mut text);
        self.replication.write_own_info(io.now(), &mut text);
        text
    }
}
