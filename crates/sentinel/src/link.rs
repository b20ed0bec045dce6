//! One outgoing connection: dialling with back-off, and matching replies to requests.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use redoubt_replication::Address;
use redoubt_resp::{Frame, command_bytes};

use crate::Effect;
use crate::context::Context;

const FIRST_BACKOFF: Duration = Duration::from_millis(10);
const MAX_BACKOFF: Duration = Duration::from_millis(250);
/// A peer that sends a longer reply is cut off. INFO from a primary with a thousand replicas is 100 KiB.
const MAX_REPLY: usize = 4 << 20;
/// With this many requests unanswered, nothing periodic is added.
const MAX_PENDING: usize = 100;

/// Names a group, a server or a peer for as long as the Sentinel runs.
pub(crate) type Key = u64;

/// Names one attempt at a connection. It is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId {
    pub(crate) group: Key,
    pub(crate) instance: Key,
    attempt: u64,
}

/// What a reply is an answer to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Question {
    Ping,
    Info,
    Supervise,
    View,
    IsPrimaryDown,
    Subscribe,
    /// A command whose outcome is observed some other way.
    Other,
}

/// A reply, or a message that nothing asked for.
pub(crate) struct Incoming {
    pub frame: Frame,
    pub answers: Option<Pending>,
}

#[derive(Clone, Copy)]
pub(crate) struct Pending {
    pub question: Question,
    pub asked_at: Duration,
}

/// The peer sent something that is not a reply of a sane size.
pub(crate) struct Garbled;

pub(crate) struct Link {
    id: LinkId,
    state: State,
    backoff: Duration,
    input: Vec<u8>,
    pending: VecDeque<Pending>,
    heard_at: Duration,
}

#[derive(Clone, Copy)]
enum State {
    Idle { dial_at: Duration },
    Dialing { since: Duration },
    Open { since: Duration, local_ip: IpAddr },
}

impl Link {
    pub fn new(group: Key, instance: Key) -> Self {
        Self {
            id: LinkId { group, instance, attempt: 0 },
            state: State::Idle { dial_at: Duration::ZERO },
            backoff: Duration::ZERO,
            input: Vec::new(),
            pending: VecDeque::new(),
            heard_at: Duration::ZERO,
        }
    }

    /// Whether `id` names the current attempt.
    pub fn is(&self, id: LinkId) -> bool {
        self.id == id && !matches!(self.state, State::Idle { .. })
    }

    pub fn is_open(&self) -> bool {
        self.local_ip().is_some()
    }

    pub fn local_ip(&self) -> Option<IpAddr> {
        match self.state {
            State::Open { local_ip, .. } => Some(local_ip),
            _ => None,
        }
    }

    pub fn pending(&self) -> usize {
        self.pending.len()
    }

    /// When the oldest unanswered `question` was asked.
    pub fn awaits(&self, question: Question) -> Option<Duration> {
        self.pending.iter().find(|pending| pending.question == question).map(|pending| pending.asked_at)
    }

    /// Whether to ask `question` periodically now: one at a time is enough.
    pub fn may_ask(&self, question: Question) -> bool {
        self.is_open()
            && self.pending.len() < MAX_PENDING
            && (question == Question::Other || self.awaits(question).is_none())
    }

    /// Whether the link is older than `age` and has been silent for longer than `silence`.
    pub fn is_stale(&self, cx: &Context, age: Duration, silence: Duration) -> bool {
        matches!(self.state, State::Open { since, .. } if cx.since(since) > age && cx.since(self.heard_at) > silence)
    }

    /// Dials when it is time to, and gives up on a dial that has taken longer than `patience`.
    pub fn keep_dialing(&mut self, cx: &mut Context, address: &Address, patience: Duration) {
        if matches!(self.state, State::Dialing { since } if cx.since(since) > patience) {
            self.close(cx);
        }
        if let State::Idle { dial_at } = self.state
            && cx.is_due(dial_at)
            && let Some(to) = cx.resolve(address)
        {
            self.id.attempt = cx.next_serial();
            self.state = State::Dialing { since: cx.now };
            cx.effects.push_back(Effect::Dial { link: self.id, to });
        }
    }

    /// Cuts the back-off short.
    pub fn hurry(&mut self) {
        if let State::Idle { dial_at } = &mut self.state {
            *dial_at = Duration::ZERO;
        }
    }

    pub fn on_connected(&mut self, now: Duration, local_ip: IpAddr) {
        self.state = State::Open { since: now, local_ip };
        self.heard_at = now;
    }

    /// The peer has proved to be working, so the first redial after a loss is immediate.
    pub fn trust(&mut self) {
        self.backoff = Duration::ZERO;
    }

    pub fn close(&mut self, cx: &mut Context) {
        if !matches!(self.state, State::Idle { .. }) {
            cx.effects.push_back(Effect::Close(self.id));
            self.on_closed(cx.now);
        }
    }

    pub fn on_closed(&mut self, now: Duration) {
        self.state = State::Idle { dial_at: now + self.backoff };
        self.backoff = (self.backoff * 2).clamp(FIRST_BACKOFF, MAX_BACKOFF);
        self.input = Vec::new();
        self.pending.clear();
    }

    /// Sends a command, if the link is open.
    pub fn ask<W: AsRef<[u8]>>(&mut self, cx: &mut Context, question: Question, words: &[W]) {
        if !self.is_open() {
            return;
        }
        self.pending.push_back(Pending { question, asked_at: cx.now });
        let bytes = command_bytes(words);
        match cx.effects.back_mut() {
            Some(Effect::Send { link, bytes: batch }) if *link == self.id => batch.extend(bytes),
            _ => cx.effects.push_back(Effect::Send { link: self.id, bytes }),
        }
    }

    /// Takes in bytes and gives the replies that they complete.
    pub fn receive(&mut self, now: Duration, bytes: &[u8]) -> Result<Vec<Incoming>, Garbled> {
        self.heard_at = now;
        self.input.extend_from_slice(bytes);
        let (mut incoming, mut used) = (Vec::new(), 0);
        while let Some((frame, len)) = Frame::parse(&self.input[used..]).map_err(|_| Garbled)? {
            used += len;
            incoming.push(Incoming { frame, answers: self.pending.pop_front() });
        }
        self.input.drain(..used);
        if self.input.len() > MAX_REPLY { Err(Garbled) } else { Ok(incoming) }
    }
}
