//! The servers and the other Sentinels of a group, as one Sentinel knows them.

use std::time::Duration;

use redoubt_replication::Address;

use crate::Epoch;
use crate::context::Context;
use crate::link::{Key, Link, Question};
use crate::wire::{Report, Stamp, Standing, View, Vote};

/// How long a refusal stays proof that nothing runs at an address. Redials renew it.
const PROOF_LIFETIME: Duration = Duration::from_millis(1500);

/// Which protocol an instance speaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Dialect {
    /// Only Redis's.
    Redis,
    Redoubt,
}

/// What servers and peers have in common: a place, a link and a state of health.
pub(crate) struct Contact {
    /// `None` for a member of a roster that has not been given one.
    pub address: Option<Address>,
    pub member: Option<String>,
    pub link: Link,
    /// As last learned, on this link or an earlier one.
    pub dialect: Option<Dialect>,
    /// What the current link has shown about who is at its other end.
    pub acquaintance: Acquaintance,
    /// The last acceptable answer to PING, or when monitoring began.
    pub answered_at: Duration,
    /// The last answer to PING of any kind.
    pub replied_at: Duration,
    /// Whether it has ever answered at this address. Only then does a refusal mean that it died.
    pub was_alive: bool,
    /// When its address was last found empty or taken, if it has not answered since.
    pub gone_at: Option<Duration>,
    /// Since when it has been subjectively down.
    pub down_since: Option<Duration>,
    pub sent: Sent,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Acquaintance {
    Unknown,
    Verified,
    /// Some other process has the address.
    Foreign,
}

/// When each periodic request last went out on the current link. `None` makes it due.
#[derive(Default)]
pub(crate) struct Sent {
    pub ping: Option<Duration>,
    pub hello: Option<Duration>,
    /// `SUPERVISE` to a server, `SENTINEL PEER` to a peer.
    pub own: Option<Duration>,
    /// INFO to a server, `SENTINEL IS-MASTER-DOWN-BY-ADDR` to a peer.
    pub query: Option<Duration>,
}

impl Contact {
    fn new(now: Duration, link: Link, address: Option<Address>) -> Self {
        Self {
            address,
            member: None,
            link,
            dialect: None,
            acquaintance: Acquaintance::Unknown,
            answered_at: now,
            replied_at: now,
            was_alive: false,
            gone_at: None,
            down_since: None,
            sent: Sent::default(),
        }
    }

    pub fn is_down(&self) -> bool {
        self.down_since.is_some()
    }

    pub fn is_verified(&self) -> bool {
        self.acquaintance == Acquaintance::Verified
    }

    pub fn speaks(&self, dialect: Dialect) -> bool {
        self.dialect == Some(dialect)
    }

    /// Whether it has stopped answering, or its process is known to have ended.
    pub fn is_unreachable(&self, cx: &Context, down_after: Duration) -> bool {
        self.gone_at.is_some() || cx.since(self.answered_at) >= down_after
    }

    pub fn is_proven_gone(&self, cx: &Context) -> bool {
        self.gone_at.is_some_and(|at| cx.since(at) < PROOF_LIFETIME)
    }

    pub fn is_at(&self, cx: &Context, address: &Address) -> bool {
        self.address.as_ref().is_some_and(|own| cx.is_same_place(own, address))
    }

    /// Its member name if it has one, else its address: how a primary knows its replicas.
    pub fn label(&self) -> String {
        self.member.clone().or_else(|| self.address.as_ref().map(Address::to_string)).unwrap_or_default()
    }

    /// The address to tell others, which is empty if there is none.
    pub fn announced(&self, cx: &Context) -> Address {
        self.address.as_ref().map_or_else(|| Address::new("", 0), |address| cx.announced(address))
    }

    /// Closes the link, so that the next one starts from nothing.
    pub fn disconnect(&mut self, cx: &mut Context) {
        self.link.close(cx);
        self.acquaintance = Acquaintance::Unknown;
        self.sent = Sent::default();
    }

    /// Notes that its address is empty or taken.
    pub fn on_absent(&mut self, cx: &Context) {
        if self.was_alive && cx.settings.down_on_refusal {
            self.gone_at = Some(cx.now);
        }
    }

    /// Points it at `address`, and says whether that is a change.
    pub fn relocate(&mut self, cx: &mut Context, address: Address) -> bool {
        let moved = !self.is_at(cx, &address);
        if moved {
            self.disconnect(cx);
            self.link.hurry();
            self.was_alive = false;
        }
        cx.unsaved |= self.address.as_ref() != Some(&address);
        self.address = Some(address);
        moved
    }
}

/// A primary or a replica.
pub(crate) struct Server {
    pub contact: Contact,
    /// A second connection, which listens to the hello channel.
    pub subscription: Link,
    pub subscribed: bool,
    pub observed: Option<Observed>,
    /// When the role in its report last changed.
    pub role_since: Duration,
    /// The last reply to INFO, and when it came.
    pub info: Option<(String, Duration)>,
    /// When its run id changed, if it has been loading ever since.
    pub rebooted_at: Option<Duration>,
    /// It is a Redoubt node that cannot report, as it is loading its data.
    pub loading: bool,
    /// What its last heartbeat told it, and whether that granted a lease.
    pub told: Option<(Epoch, Standing, bool)>,
    /// Since when it has been seen not to follow the primary.
    pub astray_since: Option<Duration>,
    /// When it was last told to follow the primary.
    pub ordered_at: Option<Duration>,
}

/// A server's last report.
pub(crate) struct Observed {
    pub report: Report,
    pub asked_at: Duration,
    pub received_at: Duration,
    /// It came over the current link, so the process that an order would reach is the one it describes.
    pub live: bool,
}

impl Server {
    pub fn new(now: Duration, group: Key, key: Key, address: Option<Address>) -> Self {
        Self {
            contact: Contact::new(now, Link::new(group, key), address),
            subscription: Link::new(group, key),
            subscribed: false,
            observed: None,
            role_since: now,
            info: None,
            rebooted_at: None,
            loading: false,
            told: None,
            astray_since: None,
            ordered_at: None,
        }
    }

    pub fn is_supervised(&self) -> bool {
        self.contact.speaks(Dialect::Redoubt)
    }

    pub fn last_report(&self) -> Option<&Report> {
        self.observed.as_ref().map(|observed| &observed.report)
    }

    pub fn live(&self) -> Option<&Observed> {
        self.observed.as_ref().filter(|observed| observed.live && self.contact.is_verified())
    }

    pub fn report(&self) -> Option<&Report> {
        self.live().map(|observed| &observed.report)
    }

    /// Whether its report reflects everything that was sent to it up to `time`.
    pub fn has_reported_since(&self, time: Duration) -> bool {
        let question = if self.is_supervised() { Question::Supervise } else { Question::Info };
        self.live().is_some_and(|observed| observed.asked_at >= time)
            && self.contact.link.awaits(question).is_none_or(|asked_at| asked_at > time)
    }

    /// Makes a new report due.
    pub fn poll(&mut self) {
        let sent = &mut self.contact.sent;
        *if self.contact.dialect == Some(Dialect::Redis) { &mut sent.query } else { &mut sent.own } = None;
    }

    /// Closes both links and forgets what only they vouched for.
    pub fn disconnect(&mut self, cx: &mut Context) {
        self.contact.disconnect(cx);
        self.unsubscribe(cx);
        self.loading = false;
        self.astray_since = None;
        self.ordered_at = None;
        if let Some(observed) = &mut self.observed {
            observed.live = false;
        }
    }

    pub fn unsubscribe(&mut self, cx: &mut Context) {
        self.subscription.close(cx);
        self.subscribed = false;
    }
}

/// Another Sentinel.
pub(crate) struct Peer {
    pub contact: Contact,
    /// `None` for a member of a roster that has not answered yet.
    pub id: Option<String>,
    /// When it last sent a hello or a view.
    pub heard_at: Option<Duration>,
    pub view: Option<(View, Stamp)>,
    /// Our view, as it was last sent.
    pub told: Option<View>,
    /// When it last said that the primary is down, unless it has since said otherwise.
    pub suspects_at: Option<Duration>,
    pub vote: Option<Vote>,
}

impl Peer {
    pub fn new(now: Duration, group: Key, key: Key, address: Option<Address>) -> Self {
        Self {
            contact: Contact::new(now, Link::new(group, key), address),
            id: None,
            heard_at: None,
            view: None,
            told: None,
            suspects_at: None,
            vote: None,
        }
    }

    /// Its view, unless it is down.
    pub fn live_view(&self) -> Option<&View> {
        self.view.as_ref().filter(|_| !self.contact.is_down()).map(|(view, _)| view)
    }

    /// Whether it might vote if asked.
    pub fn is_usable(&self) -> bool {
        !self.contact.is_down()
            && (self.contact.speaks(Dialect::Redis) || self.live_view().is_some_and(|view| view.admitted))
    }
}
