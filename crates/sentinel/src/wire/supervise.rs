//! `SUPERVISE`, the command by which a Sentinel directs a Redoubt data node.
//!
//! Every order is answered with the node's report, so an order that was refused shows as state that did not
//! change, and repeating one is harmless.

use std::time::Duration;

use redoubt_replication::{Address, Offset};

use super::{Change, Fields, Identity, Malformed};
use crate::Epoch;

/// One `SUPERVISE` command.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Request {
    pub group: String,
    /// The node that the Sentinel believes it has reached.
    pub wanted: Identity,
    pub order: Order,
}

/// What a Sentinel wants of a node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Order {
    Heartbeat(Terms),
    /// From a newly elected leader: take no more orders from earlier ones.
    Fence {
        epoch: Epoch,
    },
    /// Become the primary, or open if already one.
    Promote {
        epoch: Epoch,
        change: Change,
    },
    /// The primary is about to hand over to this node, whose reign will then be `epoch`.
    Expect {
        epoch: Epoch,
        change: Change,
    },
    HandOver {
        epoch: Epoch,
        to: Address,
        timeout: Duration,
    },
    /// Replicate from the primary of configuration `epoch`.
    Follow {
        epoch: Epoch,
        primary: Address,
        reign_began: Offset,
    },
    /// This Sentinel no longer monitors the group.
    Release {
        voter: String,
    },
}

/// One Sentinel's view of the group, as far as it concerns the node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Terms {
    /// The Sentinel's member name, else its id.
    pub voter: String,
    pub voters: usize,
    pub config_epoch: Epoch,
    pub standing: Standing,
    pub failure_timeout: Duration,
    /// False when Redis's Sentinels vote too: they grant nothing, so a lease could not be had.
    pub lease_required: bool,
    /// The labels of the other servers that could be promoted.
    pub rivals: Vec<String>,
    /// A reading of the node's own clock, from which this Sentinel grants it a lease.
    pub grant: Option<Duration>,
}

/// The node's place in the configuration.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    Primary,
    /// The address that the node said it follows is the primary's.
    Follower {
        primary: Address,
        reign_began: Offset,
    },
    Undecided,
}

/// What a supervised node adds to its report.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Status {
    pub identity: Identity,
    /// The node's own clock.
    pub clock: Duration,
    /// The newest configuration it has acted on.
    pub epoch: Epoch,
    /// The newest leader it has heard from.
    pub fence: Epoch,
    /// The epoch of the primary from which its data last came.
    pub data_epoch: Epoch,
    /// The epoch in which Sentinels made it the primary that it still is.
    pub reign: Option<Epoch>,
    /// The offset at which the reign of `data_epoch` began.
    pub reign_began: Offset,
    pub change: Change,
    pub holds_data: bool,
    /// How long ago this process was last a linked replica or a primary able to write; `None` if never.
    pub current_ago: Option<Duration>,
    pub closed: bool,
    pub ready: bool,
    pub stopping: bool,
    /// It is stopping, and waits for a handover first.
    pub wants_handover: bool,
    pub handing_over: bool,
    /// It is a replica that will not connect until told whom to follow.
    pub detached: bool,
    /// It is under `durability sync` and knows its group, so whichever server is promoted will catch up.
    pub in_group: bool,
}

impl Request {
    pub fn to_words(&self) -> Vec<String> {
        let mut fields = Fields::default();
        fields.put("group", &self.group);
        self.wanted.write(&mut fields);
        let verb = match &self.order {
            Order::Heartbeat(terms) => {
                terms.write(&mut fields);
                "heartbeat"
            }
            Order::Fence { epoch } => {
                fields.put("epoch", epoch);
                "fence"
            }
            Order::Promote { epoch, change } | Order::Expect { epoch, change } => {
                fields.put("epoch", epoch);
                change.write(&mut fields);
                if matches!(self.order, Order::Promote { .. }) { "promote" } else { "expect" }
            }
            Order::HandOver { epoch, to, timeout } => {
                fields.put("epoch", epoch);
                fields.put_address("to", to);
                fields.put_duration("timeout", *timeout);
                "hand-over"
            }
            Order::Follow { epoch, primary, reign_began } => {
                fields.put("epoch", epoch);
                fields.put("reign-began", reign_began);
                fields.put_address("primary", primary);
                "follow"
            }
            Order::Release { voter } => {
                fields.put("voter", voter);
                "release"
            }
        };
        ["SUPERVISE".to_owned(), verb.to_owned()].into_iter().chain(fields.into_words()).collect()
    }

    /// Reads the words after the command's name.
    pub fn parse<W: AsRef<[u8]>>(words: &[W]) -> Result<Self, Malformed> {
        let (verb, words) = words.split_first().ok_or(Malformed("order"))?;
        let fields = Fields::from_words(words);
        let epoch = || fields.epoch("epoch");
        let address = |name| fields.address(name)?.ok_or(Malformed(name));
        let order = match verb.as_ref() {
            b"heartbeat" => Order::Heartbeat(Terms::read(&fields)?),
            b"fence" => Order::Fence { epoch: epoch()? },
            b"promote" => Order::Promote { epoch: epoch()?, change: Change::read(&fields)? },
            b"expect" => Order::Expect { epoch: epoch()?, change: Change::read(&fields)? },
            b"hand-over" => Order::HandOver {
                epoch: epoch()?,
                to: address("to")?,
                timeout: fields.duration("timeout")?.ok_or(Malformed("timeout"))?,
            },
            b"follow" => Order::Follow {
                epoch: epoch()?,
                primary: address("primary")?,
                reign_began: fields.get("reign-began")?,
            },
            b"release" => Order::Release { voter: fields.word("voter")? },
            _ => return Err(Malformed("order")),
        };
        Ok(Self { group: fields.word("group")?, wanted: Identity::read(&fields)?, order })
    }
}

impl Terms {
    fn write(&self, fields: &mut Fields) {
        fields.put("voter", &self.voter);
        fields.put("voters", self.voters);
        fields.put("epoch", self.config_epoch);
        fields.put("is-primary", self.standing == Standing::Primary);
        if let Standing::Follower { primary, reign_began } = &self.standing {
            fields.put_address("follows", primary);
            fields.put("reign-began", reign_began);
        }
        fields.put_duration("failure-timeout", self.failure_timeout);
        fields.put("lease-required", self.lease_required);
        for rival in &self.rivals {
            fields.put("rival", rival);
        }
        fields.put_duration("grant", self.grant);
    }

    fn read(fields: &Fields) -> Result<Self, Malformed> {
        let standing = match (fields.get("is-primary")?, fields.address("follows")?) {
            (true, _) => Standing::Primary,
            (false, Some(primary)) => Standing::Follower { primary, reign_began: fields.get("reign-began")? },
            (false, None) => Standing::Undecided,
        };
        Ok(Self {
            voter: fields.word("voter")?,
            voters: fields.get("voters")?,
            config_epoch: fields.epoch("epoch")?,
            standing,
            failure_timeout: fields.duration("failure-timeout")?.ok_or(Malformed("failure-timeout"))?,
            lease_required: fields.get("lease-required")?,
            rivals: fields.all("rival").map(str::to_owned).collect(),
            grant: fields.duration("grant")?,
        })
    }
}

impl Status {
    pub(super) fn write(&self, fields: &mut Fields) {
        self.identity.write(fields);
        fields.put_duration("clock", self.clock);
        fields.put("epoch", self.epoch);
        fields.put("fence", self.fence);
        fields.put("data-epoch", self.data_epoch);
        fields.put_some("reign", self.reign);
        fields.put("reign-began", self.reign_began);
        self.change.write(fields);
        fields.put("holds-data", self.holds_data);
        fields.put_duration("current-ago", self.current_ago);
        fields.put("closed", self.closed);
        fields.put("ready", self.ready);
        fields.put("stopping", self.stopping);
        fields.put("wants-handover", self.wants_handover);
        fields.put("handing-over", self.handing_over);
        fields.put("detached", self.detached);
        fields.put_some("in-group", self.in_group.then_some(true));
    }

    pub(super) fn read(fields: &Fields) -> Result<Self, Malformed> {
        Ok(Self {
            identity: Identity::read(fields)?,
            clock: fields.duration("clock")?.ok_or(Malformed("clock"))?,
            epoch: fields.epoch("epoch")?,
            fence: fields.epoch("fence")?,
            data_epoch: fields.epoch("data-epoch")?,
            reign: fields.optional_epoch("reign")?,
            reign_began: fields.get("reign-began")?,
            change: Change::read(fields)?,
            holds_data: fields.get("holds-data")?,
            current_ago: fields.duration("current-ago")?,
            closed: fields.get("closed")?,
            ready: fields.get("ready")?,
            stopping: fields.get("stopping")?,
            wants_handover: fields.get("wants-handover")?,
            handing_over: fields.get("handing-over")?,
            detached: fields.get("detached")?,
            in_group: fields.get("in-group").unwrap_or(false),
        })
    }
}
