//! The replica's side: what it makes of the bytes from its primary.
//!
//! Invariant: history, offset and data change together. A full sync touches none of them until the
//! driver reports that the whole snapshot is loaded, so one that fails leaves the old copy intact.

use std::time::Duration;

use log::info;
use redoubt_resp::command_bytes;

use crate::backlog::Backlog;
use crate::handshake::Step;
use crate::link::Phase;
use crate::transfer::Transfer;
use crate::{Effect, Event, History, Offset, Position, Replication, ReplicationId, number};

const LONGEST_LINE: usize = 4096;

/// What the front of the bytes from the primary turned out to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Inbound {
    /// Nothing can be taken now. Keep the bytes, and present them again with any that follow.
    Blocked,
    /// This many bytes were protocol. Discard them, carry out the effects, and go on.
    Consumed(usize),
    /// This many bytes belong to the snapshot.
    Snapshot(usize),
    /// The snapshot is complete after `payload` more bytes, and `consumed` bytes are used up.
    /// Call `snapshot_loaded` once it is installed, or `link_lost` if it cannot be.
    SnapshotEnd { payload: usize, consumed: usize },
    /// All of it is stream. Execute whole commands, and report them to `applied`.
    Stream,
}

impl Replication {
    /// Interprets the front of `input`, the bytes from the primary that are not yet consumed.
    pub fn receive(&mut self, now: Duration, input: &[u8]) -> Inbound {
        let Some(link) = self.link.as_mut().filter(|_| !input.is_empty()) else { return Inbound::Blocked };
        link.last_activity = now;
        match &mut link.phase {
            Phase::Up => {
                link.last_heard = Some(now);
                Inbound::Stream
            }
            Phase::Receiving(position, transfer) => {
                let piece = transfer.take(input);
                link.received += piece.payload as u64;
                match piece.trailer {
                    Some(trailer) => {
                        link.phase = Phase::Loading(*position);
                        Inbound::SnapshotEnd { payload: piece.payload, consumed: piece.payload + trailer }
                    }
                    None if piece.payload == 0 => Inbound::Blocked,
                    None => Inbound::Snapshot(piece.payload),
                }
            }
            Phase::Handshake(_) | Phase::AwaitingPsyncReply | Phase::AwaitingSnapshot(_) => {
                let Some(end) = memchr::memchr(b'\n', &input[..input.len().min(LONGEST_LINE)]) else {
                    if input.len() >= LONGEST_LINE {
                        self.link_lost(now, "Bad protocol from MASTER: a reply has no end of line");
                    }
                    return Inbound::Blocked;
                };
                // Bare newlines keep the link alive while the primary prepares a snapshot.
                let line = input[..end].strip_suffix(b"\r").unwrap_or(&input[..end]);
                if !line.is_empty() {
                    self.receive_line(now, line);
                }
                Inbound::Consumed(end + 1)
            }
            _ => Inbound::Blocked,
        }
    }

    fn receive_line(&mut self, now: Duration, line: &[u8]) {
        let Some(link) = &mut self.link else { return };
        let text = String::from_utf8_lossy(line).replace(char::is_control, " ");
        match &mut link.phase {
            Phase::Handshake(handshake) => {
                let passwords = &self.settings.passwords;
                let password =
                    link.password_attempt.checked_rem(passwords.len()).map(|at| &passwords[at][..]);
                match handshake.answer(&text, &self.settings, password) {
                    Ok(Step::Wait) => {}
                    Ok(Step::Send(bytes)) => self.effects.push_back(Effect::SendToPrimary(bytes)),
                    Ok(Step::Done(identity))
                        if identity.is_redoubt
                            && self.primary_id.is_some()
                            && identity.node != self.primary_id =>
                    {
                        self.link_lost(now, "Another node than the primary answers at its address");
                    }
                    Ok(Step::Done(identity)) => {
                        link.identity = identity;
                        self.send_psync();
                    }
                    Err(error) => {
                        link.password_attempt += usize::from(error.blames_password());
                        let has_untried_password =
                            error.blames_password() && link.password_attempt < self.settings.passwords.len();
                        self.link_lost(now, &error.to_string());
                        if !has_untried_password {
                            self.promotion_unreachable(now);
                        }
                    }
                }
            }
            Phase::AwaitingPsyncReply => self.receive_psync_reply(now, &text),
            &mut Phase::AwaitingSnapshot(position) => match Transfer::parse(line) {
                Some(transfer) => {
                    info!("MASTER <-> REPLICA sync: Loading DB in memory as it arrives");
                    // After a marked snapshot, a primary sends no stream until it gets an acknowledgement.
                    link.shuns_acks = position.is_none() && matches!(transfer, Transfer::Sized { .. });
                    (link.phase, link.received) = (Phase::Receiving(position, transfer), 0);
                    self.effects.push_back(Effect::BeginLoad);
                }
                None if text.starts_with('-') => {
                    self.link_lost(now, &format!("MASTER aborted replication with an error: {}", &text[1..]));
                }
                None => {
                    self.link_lost(now, &format!("Bad protocol from MASTER: '{text}' starts no snapshot"))
                }
            },
            _ => {}
        }
    }

    fn send_psync(&mut self) {
        // PSYNC names the first byte wanted, counting from one.
        let (id, next) = match self.position() {
            Some(Position { id, offset }) => {
                info!("Trying a partial resynchronization (request {id}:{}).", offset + 1);
                (id.to_string(), (offset + 1).to_string())
            }
            None => {
                info!("Partial resynchronization not possible (no cached master)");
                ("?".to_owned(), "-1".to_owned())
            }
        };
        let mut words = vec![b"PSYNC", id.as_bytes(), next.as_bytes()];
        if self.order_promotion() {
            words.push(b"FAILOVER");
        }
        self.effects.push_back(Effect::SendToPrimary(command_bytes(&words)));
        self.enter(Phase::AwaitingPsyncReply);
    }

    fn receive_psync_reply(&mut self, now: Duration, line: &str) {
        if self.promotion_answered(now, line) || self.receive_fence(line) {
            return;
        }
        let mut words = line.split(' ');
        let (verb, id) = (words.next(), words.next().and_then(|id| ReplicationId::parse(id.as_bytes())));
        // Offsets are signed on the wire; one beyond that range could overflow here.
        let offset = words.next().and_then(|offset| Offset::try_from(number::<i64>(offset.as_bytes())?).ok());
        if matches!(verb, Some("+FULLRESYNC" | "+CONTINUE" | "-ERR"))
            && let Err(reason) = self.vet_offer(match verb {
                Some("+FULLRESYNC") => Some((offset.unwrap_or(0), words.next())),
                Some("-ERR") => Some((0, None)),
                _ => None,
            })
        {
            return self.link_lost(now, reason);
        }
        match (verb, id, offset) {
            (Some("+FULLRESYNC"), Some(id), Some(offset)) => {
                info!("Full resync from master: {id}:{offset}");
                self.enter(Phase::AwaitingSnapshot(Some(Position { id, offset })));
            }
            (Some("+CONTINUE"), id, _) if self.backlog.is_some() => {
                info!("Successful partial resynchronization with master.");
                if let Some(id) = id.filter(|id| *id != self.history.id) {
                    info!("Master replication ID changed to {id}");
                    self.history.branch(id, self.offset);
                    self.drop_followers();
                }
                info!("MASTER <-> REPLICA sync: Master accepted a Partial Resynchronization.");
                self.link_up(now);
            }
            (Some("-ERR"), ..) => {
                info!("The primary rejected PSYNC ({line}). Retrying with SYNC...");
                self.effects.push_back(Effect::SendToPrimary(command_bytes(&[b"SYNC"])));
                self.enter(Phase::AwaitingSnapshot(None));
            }
            (Some("-NOPERM"), ..) => {
                self.link_lost(
                    now,
                    &format!("The user in masteruser needs +psync, +replconf and +ping: {line}"),
                );
            }
            _ if line.starts_with('-') => {
                self.link_lost(now, &format!("Master is currently unable to PSYNC: {line}"));
            }
            _ => self.link_lost(now, &format!("Unexpected reply to PSYNC from master: {line}")),
        }
    }

    /// Whether the snapshot that is arriving is a later state of the stream that the data is from.
    pub fn is_resyncing_same_history(&self) -> bool {
        let phase = self.link.as_ref().map(|link| &link.phase);
        self.complete
            && matches!(phase, Some(Phase::Receiving(Some(position), _)) if position.id == self.history.id)
    }

    /// Reports that the whole snapshot has replaced the data.
    pub fn snapshot_loaded(&mut self, now: Duration) {
        let Some(link) = &mut self.link else { return };
        let Phase::Loading(position) = link.phase else { return };
        let Position { id, offset } =
            position.unwrap_or_else(|| Position { id: ReplicationId::random(&mut self.rng), offset: 0 });
        self.drop_followers();
        self.history = History::new(id);
        self.offset = offset;
        self.backlog = Some(Backlog::starting_at(offset));
        self.adopt_snapshot_marker();
        info!("MASTER <-> REPLICA sync: Finished with success");
        self.link_up(now);
    }

    fn link_up(&mut self, now: Duration) {
        let Some(link) = &mut self.link else { return };
        link.phase = Phase::Up;
        (link.last_activity, link.last_heard, link.down_since) = (now, Some(now), None);
        (link.failures, link.error, link.synced_with) = (0, None, Some(link.primary_name()));
        (self.complete, self.has_been_current) = (true, true);
        self.note_link_up();
        self.report_standing();
        self.acknowledge(now);
        self.emit(Event::LinkUp);
    }

    /// Reports that `bytes` of the stream have been executed, and passes them on to our own replicas.
    ///
    /// A transaction must be reported whole, after its EXEC, so that no resync starts inside one.
    pub fn applied(&mut self, now: Duration, bytes: &[u8]) {
        self.extend_stream(now, bytes);
    }
}
