//! The connected clients, and which of them need the host's attention.

mod client;
mod describe;
mod limits;
mod loans;
mod seats;

use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};

pub use client::{Client, ClientKind, Closing, InputUsage, Modes, Peer};
use redoubt_resp::Reply;
pub use seats::Seat;
use slab::Slab;

use crate::acl::UserId;

/// Names a client. It is never reused, and later clients have greater ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClientId {
    number: u64,
    slot: usize,
}

impl ClientId {
    /// What CLIENT ID reports.
    pub fn number(self) -> u64 {
        self.number
    }

    /// A small number that no other present client has, for the host to index its connections by.
    #[inline]
    pub fn slot(self) -> usize {
        self.slot
    }
}

/// All clients. Indexing by the id of one that has left panics; [`Clients::get`] does not.
#[derive(Default)]
pub struct Clients {
    slots: Slab<Box<Client>>,
    by_number: BTreeMap<u64, usize>,
    last_number: u64,
    flagged: Vec<ClientId>,
    resumed: Vec<ClientId>,
    memory: usize,
}

impl Clients {
    pub(crate) fn add(&mut self, kind: ClientKind, peer: Peer, now: u64) -> &mut Client {
        self.last_number += 1;
        let vacant = self.slots.vacant_entry();
        let id = ClientId { number: self.last_number, slot: vacant.key() };
        self.by_number.insert(id.number, id.slot);
        vacant.insert(Box::new(Client::new(id, kind, peer, now)))
    }

    pub(crate) fn remove(&mut self, id: ClientId) {
        if self.by_number.remove(&id.number).is_some() {
            self.memory -= self.slots.remove(id.slot).accounted_memory;
        }
    }

    /// The client `id`, unless it has left.
    #[inline]
    pub fn get(&self, id: ClientId) -> Option<&Client> {
        self.slots.get(id.slot).map(Box::as_ref).filter(|client| client.id == id)
    }

    /// The client `id`, unless it has left.
    #[inline]
    pub fn get_mut(&mut self, id: ClientId) -> Option<&mut Client> {
        self.slots.get_mut(id.slot).map(Box::as_mut).filter(|client| client.id == id)
    }

    /// The client for which CLIENT ID gave `number`.
    pub fn by_number(&self, number: u64) -> Option<&Client> {
        self.by_number.get(&number).map(|&slot| &*self.slots[slot]).filter(|client| client.is_present())
    }

    /// The clients that have a connection, oldest first.
    pub fn iter(&self) -> impl Iterator<Item = &Client> {
        self.by_number.values().map(|&slot| &*self.slots[slot]).filter(|client| client.is_present())
    }

    /// The ids of the connected clients that pass `test`.
    pub fn matching(&self, mut test: impl FnMut(&Client) -> bool) -> Vec<ClientId> {
        self.iter().filter(|client| test(client)).map(|client| client.id).collect()
    }

    /// The ids of all clients of `user`, those that are being closed included.
    pub(crate) fn all_of(&self, user: UserId) -> Vec<ClientId> {
        self.slots.iter().filter(|(_, client)| client.user == user).map(|(_, client)| client.id).collect()
    }

    /// The buffer for out-of-band output to a client, which will be sent.
    #[inline]
    pub fn output(&mut self, id: ClientId) -> &mut Reply {
        self.flag(id);
        &mut self[id].output
    }

    /// Notes that a client has output or is closing.
    #[inline]
    pub fn flag(&mut self, id: ClientId) {
        if !std::mem::replace(&mut self[id].is_flagged, true) {
            self.flagged.push(id);
        }
    }

    /// Moves the clients that have new output or are closing to `into`.
    pub fn take_flagged(&mut self, into: &mut Vec<ClientId>) {
        for id in self.flagged.drain(..) {
            if let Some(client) = self.slots.get_mut(id.slot).filter(|client| client.id == id) {
                client.is_flagged = false;
                into.push(id);
            }
        }
    }

    pub(crate) fn resume(&mut self, id: ClientId) {
        self.resumed.push(id);
    }

    /// The clients that have stopped waiting, whose unread commands may now run. Some may have left.
    pub fn take_resumed(&mut self) -> Vec<ClientId> {
        std::mem::take(&mut self.resumed)
    }

    /// Whether any client is flagged or resumed.
    pub fn need_attention(&self) -> bool {
        !self.flagged.is_empty() || !self.resumed.is_empty()
    }

    /// Brings a client's share of [`Clients::memory_usage`] up to date.
    #[inline]
    pub fn account(&mut self, id: ClientId) {
        let client = &mut self[id];
        let new =
            if client.kind == ClientKind::Normal && client.is_present() { client.memory_usage() } else { 0 };
        let old = std::mem::replace(&mut client.accounted_memory, new);
        self.memory = self.memory + new - old;
    }

    /// The memory of all normal clients.
    pub fn memory_usage(&self) -> usize {
        self.memory
    }
}

impl Client {
    fn is_present(&self) -> bool {
        self.peer != Peer::Internal && self.closing != Some(Closing::Now)
    }
}

impl Index<ClientId> for Clients {
    type Output = Client;

    #[inline]
    fn index(&self, id: ClientId) -> &Client {
        self.get(id).expect("the client is still here")
    }
}

impl IndexMut<ClientId> for Clients {
    #[inline]
    fn index_mut(&mut self, id: ClientId) -> &mut Client {
        self.get_mut(id).expect("the client is still here")
    }
}
