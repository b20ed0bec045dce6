//! The messages that Sentinels and data nodes exchange.

mod fields;
mod hello;
mod report;
mod supervise;
mod view;

use std::fmt;
use std::str::FromStr;

use redoubt_replication::Address;

pub(crate) use fields::{Fields, Malformed, parse_epoch};
pub(crate) use hello::Hello;
pub(crate) use report::{Report, Upstream};
pub(crate) use supervise::{Order, Request, Standing, Status, Terms};
pub(crate) use view::{Stamp, View, Vote};

/// The channel on which Sentinels announce themselves to each other.
pub const HELLO_CHANNEL: &str = "__sentinel__:hello";

/// What a data node publishes on [`HELLO_CHANNEL`], to its own subscribers only, to be polled at once.
/// Redis's Sentinels ignore it, as it is not a hello.
pub const NUDGE: &str = "redoubt-changed";

/// The error code with which a member refuses a caller that is looking for someone else.
pub(crate) const FOREIGN: &str = "FOREIGN";

/// Who a process is, whatever its address.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Identity {
    pub deployment: Option<String>,
    pub member: Option<String>,
}

impl Identity {
    /// Whether both name a deployment, and not the same one.
    pub(crate) fn is_foreign_to(&self, other: &Identity) -> bool {
        matches!((&self.deployment, &other.deployment), (Some(ours), Some(theirs)) if ours != theirs)
    }

    /// Whether this is the process that a caller looking for `wanted` meant.
    pub(crate) fn answers_to(&self, wanted: &Identity) -> bool {
        !self.is_foreign_to(wanted) && (wanted.member.is_none() || wanted.member == self.member)
    }

    fn write(&self, fields: &mut Fields) {
        fields.put_some("deployment", self.deployment.as_ref());
        fields.put_some("member", self.member.as_ref());
    }

    fn read(fields: &Fields) -> Result<Self, Malformed> {
        Ok(Self { deployment: fields.optional("deployment")?, member: fields.optional("member")? })
    }
}

/// How the current primary came to be. It travels with the configuration.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Change {
    pub reason: Option<Reason>,
    /// The label of the primary before.
    pub previous: Option<String>,
    /// Earlier primaries are known to have stopped taking writes, so no lease need be waited out.
    pub fenced: bool,
}

impl Change {
    fn write(&self, fields: &mut Fields) {
        fields.put_some("reason", self.reason);
        fields.put_some("previous", self.previous.as_ref());
        fields.put("fenced", self.fenced);
    }

    fn read(fields: &Fields) -> Result<Self, Malformed> {
        Ok(Self {
            // A later version may know more reasons.
            reason: fields.optional("reason").ok().flatten(),
            previous: fields.optional("previous")?,
            fenced: fields.get("fenced")?,
        })
    }
}

/// Why an epoch began.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reason {
    Bootstrap,
    Failover,
    Handover,
    /// The primary restarted and still holds the most.
    Confirmed,
    /// Every member had lost its data.
    Empty,
}

impl Reason {
    const ALL: [Self; 5] = [Self::Bootstrap, Self::Failover, Self::Handover, Self::Confirmed, Self::Empty];

    pub fn name(self) -> &'static str {
        match self {
            Self::Bootstrap => "bootstrap",
            Self::Failover => "failover",
            Self::Handover => "handover",
            Self::Confirmed => "confirmed",
            Self::Empty => "empty",
        }
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl FromStr for Reason {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        Self::ALL.into_iter().find(|reason| reason.name() == text).ok_or(())
    }
}

/// Whether `text` can stand as a name or a host in events, hellos, INFO and saved lines without quoting.
pub(crate) fn is_word(text: &str) -> bool {
    (1..=255).contains(&text.len())
        && text.chars().all(|c| !c.is_whitespace() && !c.is_control() && !matches!(c, ',' | '"' | '\''))
}

/// Whether `text` has the form of a Sentinel's id.
pub(crate) fn is_id(text: &str) -> bool {
    text.len() == 40 && is_word(text)
}

/// An address from its two words, if both are usable.
pub(crate) fn parse_address(host: &str, port: &str) -> Option<Address> {
    Some(Address::new(host, port.parse().ok()?)).filter(|_| is_word(host))
}

#[cfg(test)]
mod tests;
