//! `SENTINEL PEER`, by which two Redoubt Sentinels swap their views of a group.
//!
//! Request and reply have the same form. A Sentinel sends its view whenever it changes, so suspicions,
//! candidacies, votes and configurations each spread in one hop.

use redoubt_replication::Address;

use super::{Change, Fields, Identity, Malformed, is_id};
use crate::Epoch;

/// One Sentinel's view of one group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct View {
    pub id: String,
    pub identity: Identity,
    pub current_epoch: Epoch,
    pub config_epoch: Epoch,
    pub primary_member: Option<String>,
    pub primary_address: Option<Address>,
    pub change: Change,
    pub primary_is_down: bool,
    /// The epoch in which it is a candidate or leads a failover.
    pub campaign: Option<Epoch>,
    pub vote: Option<Vote>,
    pub admitted: bool,
    /// The ids of the Sentinels that it can reach.
    pub hears: Vec<String>,
}

/// A vote that has been saved.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Vote {
    pub leader: String,
    pub epoch: Epoch,
}

/// Orders one process's views, which travel over two connections and can overtake each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stamp {
    /// Random, and new at each start.
    pub boot: u64,
    pub serial: u64,
}

impl Stamp {
    pub fn precedes(self, other: Stamp) -> bool {
        self.boot == other.boot && self.serial < other.serial
    }
}

impl View {
    pub fn to_fields(&self, stamp: Stamp) -> Fields {
        let mut fields = Fields::default();
        fields.put("boot", stamp.boot);
        fields.put("serial", stamp.serial);
        fields.put("id", &self.id);
        self.identity.write(&mut fields);
        fields.put("current-epoch", self.current_epoch);
        fields.put("config-epoch", self.config_epoch);
        fields.put_some("primary-member", self.primary_member.as_ref());
        if let Some(address) = &self.primary_address {
            fields.put_address("primary", address);
        }
        self.change.write(&mut fields);
        fields.put("down", self.primary_is_down);
        fields.put_some("campaign", self.campaign);
        if let Some(vote) = &self.vote {
            fields.put("vote", &vote.leader);
            fields.put("vote-epoch", vote.epoch);
        }
        fields.put("admitted", self.admitted);
        for id in &self.hears {
            fields.put("hears", id);
        }
        fields
    }

    pub fn from_fields(fields: &Fields) -> Result<(Self, Stamp), Malformed> {
        let vote = match fields.optional("vote")? {
            Some(leader) => Some(Vote { leader, epoch: fields.epoch("vote-epoch")? }),
            None => None,
        };
        let view = Self {
            id: Some(fields.word("id")?).filter(|id| is_id(id)).ok_or(Malformed("id"))?,
            identity: Identity::read(fields)?,
            current_epoch: fields.epoch("current-epoch")?,
            config_epoch: fields.epoch("config-epoch")?,
            primary_member: fields.optional("primary-member")?,
            primary_address: fields.address("primary")?,
            change: Change::read(fields)?,
            primary_is_down: fields.get("down")?,
            campaign: fields.optional_epoch("campaign")?,
            vote,
            admitted: fields.get("admitted")?,
            hears: fields.all("hears").map(str::to_owned).collect(),
        };
        Ok((view, Stamp { boot: fields.get("boot")?, serial: fields.get("serial")? }))
    }
}
