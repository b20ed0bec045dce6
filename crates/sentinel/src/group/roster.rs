//! The members of a managed group, which a roster lists by name.

use std::collections::BTreeSet;

use redoubt_replication::Address;

use super::Group;
use super::instance::Dialect;
use crate::Severity;
use crate::context::Context;
use crate::link::Key;
use crate::wire::{is_word, parse_address};

/// One line of a roster.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Listing {
    pub kind: Kind,
    pub member: String,
    pub address: Option<Address>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Server,
    Sentinel,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Server => "server",
            Self::Sentinel => "sentinel",
        }
    }
}

impl Listing {
    /// Reads `SERVER|SENTINEL name host port`, where the host `-` stands for none.
    pub fn parse(cx: &Context, [kind, member, host, port]: &[String; 4]) -> Result<Self, String> {
        let known =
            [Kind::Server, Kind::Sentinel].into_iter().find(|known| kind.eq_ignore_ascii_case(known.name()));
        let kind = known.ok_or_else(|| format!("expected SERVER or SENTINEL, not {kind:?}"))?;
        if !is_word(member) {
            return Err(format!("{member:?} cannot be a member's name"));
        }
        let address = match host.as_str() {
            "-" => None,
            _ => Some(
                parse_address(host, port)
                    .filter(|address| cx.accepts_host(&address.host))
                    .ok_or_else(|| format!("the address of {member} is not an IP address and a port"))?,
            ),
        };
        Ok(Self { kind, member: member.clone(), address })
    }

    /// Reads the listings of a whole group.
    pub fn parse_roster(cx: &Context, words: &[String]) -> Result<Vec<Self>, String> {
        let (listings, []) = words.as_chunks() else {
            return Err(
                "each member takes four words: SERVER or SENTINEL, its name, its host and its port".into()
            );
        };
        let roster = listings.iter().map(|words| Self::parse(cx, words)).collect::<Result<Vec<_>, _>>()?;
        let mut names = BTreeSet::new();
        if let Some(twice) = roster.iter().find(|listing| !names.insert(&listing.member)) {
            return Err(format!("{} is listed twice", twice.member));
        }
        let own = cx.options.identity.member.as_ref().ok_or("a Sentinel on a roster needs a member-name")?;
        if !roster.iter().any(|listing| listing.kind == Kind::Sentinel && listing.member == *own) {
            return Err(format!("the roster does not list this Sentinel, {own}"));
        }
        if roster.iter().all(|listing| listing.kind == Kind::Sentinel) {
            return Err("the roster lists no server".into());
        }
        Ok(roster)
    }
}

impl Group {
    /// Makes `roster` the membership, but for a primary that it leaves out.
    pub fn set_roster(&mut self, cx: &mut Context, roster: &[Listing]) {
        let listed: Vec<Key> = roster.iter().filter_map(|listing| self.enlist(cx, listing)).collect();
        for key in self.instances() {
            if !listed.contains(&key) && Some(key) != self.primary {
                self.retire(cx, key);
            }
        }
    }

    /// Adds or moves one member. `None` if the listing is this Sentinel's own.
    pub fn enlist(&mut self, cx: &mut Context, listing: &Listing) -> Option<Key> {
        let Listing { kind, member, address } = listing;
        let is_named = |name: &Option<String>| name.as_ref() == Some(member);
        let known = match kind {
            Kind::Sentinel if is_named(&cx.options.identity.member) => return None,
            Kind::Sentinel => {
                self.peers.iter().find(|(_, peer)| is_named(&peer.contact.member)).map(|(&key, _)| key)
            }
            Kind::Server => self.server_named(member),
        };
        if let Some(key) = known {
            if address.clone().is_some_and(|address| self.contact_mut(key).relocate(cx, address)) {
                self.disconnect(cx, key);
                self.emit_about(cx, Severity::Notice, "+member-moved", key);
            }
            return known;
        }
        let (key, channel) = match kind {
            Kind::Server => (self.add_server(cx, address.clone()), "+slave"),
            Kind::Sentinel => (self.add_peer(cx, address.clone()), "+sentinel"),
        };
        let contact = self.contact_mut(key);
        (contact.member, contact.dialect) = (Some(member.clone()), Some(Dialect::Redoubt));
        self.emit_about(cx, Severity::Notice, channel, key);
        Some(key)
    }

    /// Restores a managed group's primary, and says whether it is in the roster.
    pub fn restore_primary(&mut self, member: &str) -> bool {
        self.primary = self.server_named(member);
        self.primary.is_some()
    }

    /// The members of a managed group, but for this Sentinel.
    pub fn roster(&self) -> Vec<Listing> {
        let listing = |key| Listing {
            kind: if self.servers.contains_key(&key) { Kind::Server } else { Kind::Sentinel },
            member: self.contact(key).label(),
            address: self.contact(key).address.clone(),
        };
        self.instances().into_iter().map(listing).collect()
    }

    pub(super) fn server_named(&self, member: &str) -> Option<Key> {
        self.servers
            .iter()
            .find(|(_, server)| server.contact.member.as_deref() == Some(member))
            .map(|(&key, _)| key)
    }
}
