//! The state of a replica's link to its primary.

use std::time::Duration;

use crate::durability::Session;
use crate::handshake::{Handshake, Identity};
use crate::transfer::Transfer;
use crate::{Address, Position};

const FIRST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(crate) struct Link {
    pub primary: Address,
    pub identity: Identity,
    pub phase: Phase,
    /// When the current connection last showed life.
    pub last_activity: Duration,
    /// When we last sent an acknowledgement or a keep-alive.
    pub last_spoke: Duration,
    pub last_heard: Option<Duration>,
    pub down_since: Option<Duration>,
    /// The name of the last primary that we were in sync with.
    pub synced_with: Option<String>,
    /// Attempts that have failed since the link was last up.
    pub failures: u32,
    /// Why the last attempt failed.
    pub error: Option<String>,
    /// Counts rejected passwords, and so picks the next one to try.
    pub password_attempt: usize,
    /// Whether the primary may be too old for acknowledgements, and would answer them in its stream.
    pub shuns_acks: bool,
    /// Bytes of the current snapshot so far.
    pub received: u64,
    pub session: Session,
}

/// In the phases of a full sync, the position is the snapshot's. Legacy SYNC gives none.
#[derive(Debug)]
pub(crate) enum Phase {
    /// Not connected, until the supervisor says otherwise.
    Detached,
    /// Not connected, after a command that could not be applied.
    Halted {
        until: Duration,
    },
    Waiting {
        until: Duration,
    },
    Dialing,
    Handshake(Handshake),
    AwaitingPsyncReply,
    AwaitingSnapshot(Option<Position>),
    Receiving(Option<Position>, Transfer),
    Loading(Option<Position>),
    Up,
}

/// A replica's link, as its supervisor sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LinkStatus {
    pub primary: Address,
    pub state: LinkState,
    /// When the link went down. None while it is up, and if it never was.
    pub down_since: Option<Duration>,
    /// When stream last arrived from a primary. No lease that this replica granted began later.
    pub last_heard: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkState {
    Down,
    Connecting,
    Handshake,
    /// Receiving or loading a snapshot.
    Syncing,
    Up,
}

impl LinkState {
    /// The name that ROLE uses.
    pub fn name(self) -> &'static str {
        match self {
            Self::Down => "connect",
            Self::Connecting => "connecting",
            Self::Handshake => "handshake",
            Self::Syncing => "sync",
            Self::Up => "connected",
        }
    }
}

impl Link {
    /// A link that is not yet dialled. The age of the data carries over from the `earlier` one.
    pub fn new(primary: Address, earlier: Option<Self>) -> Self {
        let (last_heard, down_since, synced_with) =
            earlier.map(|link| (link.last_heard, link.down_since, link.synced_with)).unwrap_or_default();
        Self {
            primary,
            identity: Identity::default(),
            phase: Phase::Detached,
            last_activity: Duration::ZERO,
            last_spoke: Duration::ZERO,
            last_heard,
            down_since,
            synced_with,
            failures: 0,
            error: None,
            password_attempt: 0,
            shuns_acks: false,
            received: 0,
            session: Session::default(),
        }
    }

    pub fn is_following(&self, primary: &Address) -> bool {
        self.primary.matches(primary) && !matches!(self.phase, Phase::Detached | Phase::Halted { .. })
    }

    pub fn awaits_psync_reply(&self) -> bool {
        matches!(self.phase, Phase::AwaitingPsyncReply)
    }

    /// The primary's member name, or else its address.
    pub fn primary_name(&self) -> String {
        self.identity.member.clone().unwrap_or_else(|| self.primary.to_string())
    }

    /// The primary that a promotion of this node replaces.
    pub fn last_primary(&self) -> String {
        self.synced_with.clone().unwrap_or_else(|| self.primary_name())
    }

    pub fn state(&self) -> LinkState {
        match self.phase {
            Phase::Detached | Phase::Halted { .. } | Phase::Waiting { .. } => LinkState::Down,
            Phase::Dialing => LinkState::Connecting,
            Phase::Handshake(_) | Phase::AwaitingPsyncReply => LinkState::Handshake,
            Phase::AwaitingSnapshot(_) | Phase::Receiving(..) | Phase::Loading(_) => LinkState::Syncing,
            Phase::Up => LinkState::Up,
        }
    }

    pub fn status(&self) -> LinkStatus {
        LinkStatus {
            primary: self.primary.clone(),
            state: self.state(),
            down_since: self.down_since,
            last_heard: self.last_heard,
        }
    }

    /// How long to wait after one more failure, in the current phase.
    pub fn retry_delay(&self) -> Duration {
        match self.state() {
            // At once, because a refused redial is the quickest evidence that the primary died.
            LinkState::Up => Duration::ZERO,
            // Each attempt costs the primary a snapshot.
            LinkState::Syncing => LONGEST_RETRY,
            _ => LONGEST_RETRY.min(FIRST_RETRY * 2u32.pow(self.failures.min(4))),
        }
    }
}
