//! How members come and go in a group that discovers them. A managed group has a [roster](super::roster) instead.

use std::time::Duration;

use redoubt_replication::Address;

use super::Group;
use super::instance::{Peer, Server};
use crate::Severity;
use crate::context::Context;
use crate::link::Key;
use crate::wire::{Change, Hello, is_word};

impl Group {
    pub(super) fn add_server(&mut self, cx: &mut Context, address: Option<Address>) -> Key {
        let key = cx.next_serial();
        self.servers.insert(key, Server::new(cx.now, self.key, key, address));
        cx.unsaved = true;
        key
    }

    pub(super) fn add_peer(&mut self, cx: &mut Context, address: Option<Address>) -> Key {
        let key = cx.next_serial();
        self.peers.insert(key, Peer::new(cx.now, self.key, key, address));
        cx.unsaved = true;
        key
    }

    fn remove(&mut self, cx: &mut Context, key: Key) {
        self.disconnect(cx, key);
        self.servers.remove(&key);
        self.peers.remove(&key);
        cx.unsaved = true;
    }

    pub(super) fn retire(&mut self, cx: &mut Context, key: Key) {
        let channel = if self.servers.contains_key(&key) { "-slave" } else { "-sentinel" };
        self.emit_about(cx, Severity::Notice, channel, key);
        self.remove(cx, key);
    }

    fn server_at(&self, cx: &Context, address: &Address) -> Option<Key> {
        self.servers.iter().find(|(_, server)| server.contact.is_at(cx, address)).map(|(&key, _)| key)
    }

    /// The server at `address`, added if new. `None` until a host name resolves, as it may be a known server's.
    pub(super) fn server_at_or_new(&mut self, cx: &mut Context, address: &Address) -> Option<Key> {
        // A client such as `redis-cli --replica` announces no port, and a saved primary without one stops the next start.
        if address.port == 0 {
            return None;
        }
        self.server_at(cx, address).or_else(|| {
            cx.resolve(address)?;
            Some(self.add_server(cx, Some(address.clone())))
        })
    }

    pub(super) fn discover(&mut self, cx: &mut Context, servers: Vec<Address>) {
        if self.managed {
            return;
        }
        for address in servers {
            let known = self.servers.len();
            let Some(key) = self.server_at_or_new(cx, &address) else { continue };
            if self.servers.len() > known {
                self.emit_about(cx, Severity::Notice, "+slave", key);
            } else if Some(key) != self.primary {
                // It may have begun to announce a host name.
                self.contact_mut(key).relocate(cx, address);
            }
        }
    }

    /// Records the member name that instance `key` gives, and drops its entry at an address it has left.
    pub(super) fn learn_name(&mut self, cx: &mut Context, key: Key, member: Option<String>) {
        if self.managed {
            return;
        }
        let is_former_self = |&other: &Key| {
            let contact = self.contact(other);
            other != key
                && Some(other) != self.primary
                && self.servers.contains_key(&other) == self.servers.contains_key(&key)
                && contact.is_down()
                && contact.member == member
        };
        if member.is_some()
            && let Some(former) = self.instances().into_iter().find(is_former_self)
        {
            self.retire(cx, former);
        }
        self.contact_mut(key).member = member.filter(|member| is_word(member));
    }

    pub fn on_hello(&mut self, cx: &mut Context, hello: Hello) {
        if self.managed || hello.id == cx.id {
            return;
        }
        let Some(key) = self.meet(cx, &hello) else { return };
        self.peer_mut(key).heard_at = Some(cx.now);
        cx.observe_epoch(hello.current_epoch);
        if hello.config_epoch > self.config_epoch
            && let Some(primary) = self.server_at_or_new(cx, &hello.primary)
        {
            self.adopt(cx, key, hello.config_epoch, primary, Change::default());
        }
    }

    /// The peer that sent `hello`. One id has one entry, and so has one address.
    fn meet(&mut self, cx: &mut Context, hello: &Hello) -> Option<Key> {
        let find = |matches: &dyn Fn(&Peer) -> bool| {
            self.peers.iter().find(|(_, peer)| matches(peer)).map(|(&key, _)| key)
        };
        let by_id = find(&|peer| peer.id.as_ref() == Some(&hello.id));
        let by_address = find(&|peer| peer.contact.is_at(cx, &hello.sender));
        if by_address.is_none() {
            cx.resolve(&hello.sender)?;
        }
        match (by_id, by_address) {
            (Some(key), Some(same)) if key == same => Some(key),
            // A hello carries the address of the link it was sent on, so a Sentinel with several has to be
            // left where it answers.
            (Some(key), _) if self.contact(key).is_verified() && !self.contact(key).is_down() => Some(key),
            (Some(key), displaced) => {
                // The Sentinel that had the address still counts toward the majority until it is retired.
                if let Some(displaced) = displaced {
                    self.emit_about(cx, Severity::Notice, "+sentinel-invalid-addr", displaced);
                    self.disconnect(cx, displaced);
                    self.contact_mut(displaced).address = None;
                }
                self.contact_mut(key).relocate(cx, hello.sender.clone());
                let Address { host, port } = &hello.sender;
                let message = format!("{} ip {host} port {port} for {}", self.primary_subject(cx), hello.id);
                self.emit(cx, Severity::Notice, "+sentinel-address-switch", message);
                Some(key)
            }
            (None, former) => {
                if let Some(former) = former {
                    self.emit_about(cx, Severity::Notice, "-dup-sentinel", former);
                    self.remove(cx, former);
                }
                let key = self.add_peer(cx, Some(hello.sender.clone()));
                self.peer_mut(key).id = Some(hello.id.clone());
                self.emit_about(cx, Severity::Notice, "+sentinel", key);
                Some(key)
            }
        }
    }

    /// Forgets one discovered member that has long been gone.
    ///
    /// That shrinks the majority, so it is done only by a Sentinel that is in touch with a majority, none of
    /// which can reach the member either: the two sides of a partition can never both do it.
    pub(super) fn retire_the_long_gone(&mut self, cx: &mut Context) {
        let limit = cx.settings.retire_after;
        let is_healthy =
            self.failover.is_none() && self.primary().is_some_and(|primary| !primary.contact.is_down());
        if self.managed || limit == Duration::ZERO || !is_healthy || !self.has_usable_majority() {
            return;
        }
        let is_long_gone = |&key: &Key| {
            self.contact(key).down_since.is_some_and(|since| cx.since(since) > limit)
                && (self.peers.contains_key(&key) || self.as_fed_by_primary(cx, key).is_none())
                && self.peers.get(&key).is_none_or(|peer| {
                    let views = self.peers.values().filter_map(Peer::live_view);
                    peer.heard_at.is_none_or(|at| cx.since(at) > limit)
                        && !views.flat_map(|view| &view.hears).any(|id| Some(id) == peer.id.as_ref())
                })
        };
        if let Some(key) = self.instances().into_iter().find(is_long_gone) {
            self.retire(cx, key);
        }
    }

    /// Forgets every discovered member and any failover, for `SENTINEL RESET`.
    pub fn reset(&mut self, cx: &mut Context) {
        self.failover = None;
        self.no_candidacy_before = Duration::ZERO;
        for key in self.instances() {
            if self.managed || Some(key) == self.primary {
                self.disconnect(cx, key);
            } else {
                self.remove(cx, key);
            }
        }
        self.warn(cx, "+reset-master", "");
    }

    /// Restores a replica that had been discovered.
    pub fn restore_replica(&mut self, cx: &mut Context, address: Address) {
        if self.server_at(cx, &address).is_none() {
            self.add_server(cx, Some(address));
        }
    }

    /// Restores a peer that had been discovered.
    pub fn restore_peer(&mut self, cx: &mut Context, address: Address, id: String) {
        if id != cx.id && self.peers.values().all(|peer| peer.id.as_ref() != Some(&id)) {
            let key = self.add_peer(cx, Some(address).filter(|address| address.port != 0));
            self.peer_mut(key).id = Some(id);
        }
    }

    pub fn known_replicas(&self) -> impl Iterator<Item = &Address> {
        self.replicas().filter_map(|(_, server)| server.contact.address.as_ref())
    }

    pub fn known_peers(&self) -> impl Iterator<Item = (Option<&Address>, &str)> {
        self.peers.values().filter_map(|peer| Some((peer.contact.address.as_ref(), peer.id.as_deref()?)))
    }
}
