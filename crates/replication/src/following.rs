//! The replica's side: from dialling a primary to applying its stream.
//!
//! Invariant: history, offset and data change together. A full sync touches none of them until the
//! driver reports that the whole snapshot is loaded, so one that fails leaves the old copy intact.

use std::time::Duration;

use log::{debug, info, warn};
use redoubt_resp::command_bytes;

use crate::backlog::Backlog;
use crate::durability::Session;
use crate::handshake::{Handshake, Step};
use crate::link::{Link, Phase};
use crate::transfer::Transfer;
use crate::{Effect, Event, History, LinkState, Offset, Position, Replication, ReplicationId, number};

const ACK_PERIOD: Duration = Duration::from_secs(1);
/// A dial that gets no answer is repeated sooner than TCP's own back-off would.
const DIAL_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a link stays stopped after a command that could not be applied.
const HALT: Duration = Duration::from_secs(60);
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
    /// Stops following and acknowledging, but stays a replica, until `follow` or `promote`.
    pub fn detach(&mut self, now: Duration) {
        self.hang_up(now);
    }

    pub fn link_connected(&mut self, now: Duration) {
        let copy_words = self.copy_words();
        let Some(link) = self.link.as_mut().filter(|link| matches!(link.phase, Phase::Dialing)) else {
            return;
        };
        let (handshake, ping) = Handshake::begin(copy_words);
        link.session = Session::default();
        (link.phase, link.last_activity, link.shuns_acks) = (Phase::Handshake(handshake), now, false);
        self.effects.push_back(Effect::SendToPrimary(ping));
    }

    /// Reports that nothing listens at the primary's address.
    pub fn link_refused(&mut self, now: Duration) {
        self.link_lost(now, "Error condition on socket for SYNC: Connection refused");
        self.emit(Event::PrimaryRefused);
    }

    /// Reports that the link closed or cannot go on. The machine hangs up and tries again.
    pub fn link_lost(&mut self, now: Duration, reason: &str) {
        let Some(link) = self.link.as_mut().filter(|link| link.state() != LinkState::Down) else { return };
        if link.error.as_deref() == Some(reason) {
            debug!("{reason} (primary {})", link.primary);
        } else {
            warn!("{reason} (primary {})", link.primary);
        }
        let delay = link.retry_delay();
        link.failures = link.failures.saturating_add(1);
        link.error = Some(reason.to_owned());
        self.hang_up(now);
        if delay.is_zero() {
            self.dial(now);
        } else {
            self.enter(Phase::Waiting { until: now + delay });
        }
    }

    /// Reports that a command in the stream failed here, though it worked on the primary.
    ///
    /// The data no longer matches any offset, so the node stops being ready or promotable, and only
    /// a full sync can mend it. That waits, since the same command is likely to come again.
    pub fn apply_failed(&mut self, now: Duration, reason: &str) {
        self.hang_up(now);
        self.forget_history(now);
        let Some(link) = &mut self.link else { return };
        warn!(
            "Replication from {} is stopped: {reason}. A full sync follows in {} seconds, or after REPLICAOF",
            link.primary,
            HALT.as_secs()
        );
        link.error = Some(reason.to_owned());
        link.phase = Phase::Halted { until: now + HALT };
    }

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

    /// Reports that the driver is not reading from the primary, whose silence therefore means nothing.
    pub fn excuse_silence(&mut self, now: Duration) {
        if let Some(link) = &mut self.link {
            link.last_activity = now;
        }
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

    /// Reports the highest offset that is synced to the AOF, which acknowledgements then carry.
    pub fn set_synced_to_disk(&mut self, now: Duration, offset: Option<Offset>) {
        let before = std::mem::replace(&mut self.synced_to_disk, offset);
        // The last request for an acknowledgement may have come from a WAITAOF, which waits for this.
        if before < Some(self.asked_at) && offset >= Some(self.asked_at) {
            self.send_ack(now);
        }
    }

    /// Tells the primary our offset, as `REPLCONF GETACK` asks.
    pub fn acknowledge(&mut self, now: Duration) {
        self.asked_at = self.offset;
        self.send_ack(now);
    }

    pub(crate) fn send_ack(&mut self, now: Duration) {
        let held = self.report_held().map(|offset| offset.to_string());
        let Some(link) = self.link.as_mut().filter(|link| link.state() == LinkState::Up && !link.shuns_acks)
        else {
            return;
        };
        link.last_spoke = now;
        let (offset, on_disk) =
            (self.offset.to_string(), self.synced_to_disk.map(|offset| offset.to_string()));
        let mut words = vec![b"REPLCONF", &b"ACK"[..], offset.as_bytes()];
        words.extend(on_disk.iter().flat_map(|offset| [b"FACK", offset.as_bytes()]));
        words.extend(held.iter().flat_map(|offset| [b"HELD", offset.as_bytes()]));
        self.effects.push_back(Effect::SendToPrimary(command_bytes(&words)));
    }

    /// Tells one of our own primaries whether it may hand over to this node.
    pub(crate) fn report_standing(&mut self) {
        if self.link.as_ref().is_some_and(|link| link.state() == LinkState::Up && link.identity.is_redoubt) {
            let priority = format!("priority={}", self.settings.priority);
            let stopping = format!("stopping={}", u8::from(self.is_stopping()));
            let [copy, _] = self.copy_words();
            let words = ["REPLCONF", "capa", &priority, "capa", &stopping, "capa", &copy];
            self.effects.push_back(Effect::SendToPrimary(command_bytes(&words)));
        }
    }

    pub(crate) fn dial(&mut self, now: Duration) {
        let Some(link) = &mut self.link else { return };
        if link.failures <= 1 {
            info!("Connecting to MASTER {}", link.primary);
        }
        (link.phase, link.last_activity) = (Phase::Dialing, now);
        self.effects.push_back(Effect::Dial(link.primary.clone()));
    }

    /// Closes the connection, if there is one, and leaves the link detached.
    pub(crate) fn hang_up(&mut self, now: Duration) {
        let Some(link) = &mut self.link else { return };
        let state = link.state();
        link.phase = Phase::Detached;
        if state != LinkState::Down {
            self.effects.push_back(Effect::HangUp);
        }
        if state == LinkState::Up {
            link.down_since = Some(now);
            self.emit(Event::LinkDown);
        }
    }

    fn enter(&mut self, phase: Phase) {
        if let Some(link) = &mut self.link {
            link.phase = phase;
        }
    }

    pub(crate) fn tick_link(&mut self, now: Duration) {
        let is_synchronous = self.is_synchronous();
        let Some(Link { phase, last_activity, last_spoke, .. }) = &mut self.link else { return };
        let silence = now.saturating_sub(*last_activity);
        let should_speak = now >= *last_spoke + ACK_PERIOD;
        let timed_out = silence > self.settings.timeout;
        let awaits_answer =
            matches!(phase, Phase::Handshake(_) | Phase::AwaitingPsyncReply | Phase::AwaitingSnapshot(_));
        if is_synchronous && awaits_answer && should_speak && silence >= ACK_PERIOD {
            // A primary that has lost power and returned resets the connection only once it is written to.
            *last_spoke = now;
            self.effects.push_back(Effect::SendToPrimary(b"\n".to_vec()));
        }
        match phase {
            Phase::Detached => {}
            Phase::Halted { until } | Phase::Waiting { until } => {
                if now >= *until {
                    self.dial(now);
                }
            }
            Phase::Dialing | Phase::Handshake(_) | Phase::AwaitingPsyncReply => {
                if timed_out || (matches!(phase, Phase::Dialing) && silence > DIAL_TIMEOUT) {
                    self.link_lost(now, "Timeout connecting to the MASTER");
                }
            }
            Phase::AwaitingSnapshot(_) | Phase::Receiving(..) if timed_out => {
                self.link_lost(now, "Timeout receiving bulk data from MASTER; see repl-timeout");
            }
            Phase::AwaitingSnapshot(_) => {}
            Phase::Receiving(..) | Phase::Loading(_) => {
                if should_speak {
                    *last_spoke = now;
                    self.effects.push_back(Effect::SendToPrimary(b"\n".to_vec()));
                }
            }
            Phase::Up if timed_out => self.link_lost(now, "MASTER timeout: no data nor PING received"),
            Phase::Up => {
                if should_speak {
                    self.send_ack(now);
                }
            }
        }
    }
}
