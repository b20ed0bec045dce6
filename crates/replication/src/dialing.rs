//! Keeps a replica connected to its primary: when to dial, when to give up, and when to try again.

use std::time::Duration;

use log::{debug, info, warn};

use crate::durability::Session;
use crate::handshake::Handshake;
use crate::link::{Link, Phase};
use crate::{Effect, Event, LinkState, Replication};

const ACK_PERIOD: Duration = Duration::from_secs(1);
/// A dial that gets no answer is repeated sooner than TCP's own back-off would.
const DIAL_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a link stays stopped after a command that could not be applied.
const HALT: Duration = Duration::from_secs(60);

impl Replication {
    pub(crate) fn dial(&mut self, now: Duration) {
        let Some(link) = &mut self.link else { return };
        if link.failures <= 1 {
            info!("Connecting to MASTER {}", link.primary);
        }
        (link.phase, link.last_activity) = (Phase::Dialing, now);
        self.effects.push_back(Effect::Dial(link.primary.clone()));
    }

    /// Reports that the dial succeeded, which starts the handshake.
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

    /// Stops following and acknowledging, but stays a replica, until `follow` or `promote`.
    pub fn detach(&mut self, now: Duration) {
        self.hang_up(now);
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

    /// Reports that the driver is not reading from the primary, whose silence therefore means nothing.
    pub fn excuse_silence(&mut self, now: Duration) {
        if let Some(link) = &mut self.link {
            link.last_activity = now;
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

    pub(crate) fn enter(&mut self, phase: Phase) {
        if let Some(link) = &mut self.link {
            link.phase = phase;
        }
    }
}
