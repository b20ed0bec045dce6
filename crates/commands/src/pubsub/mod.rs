//! Who listens to which channel, and delivery to them.

mod commands;

use std::collections::BTreeSet;

pub use commands::COMMANDS;
use foldhash::HashMap;
use redoubt_resp::{Reply, glob_match, key_slot};

use crate::{ClientId, Engine};

/// What a client can subscribe to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    Channel,
    Pattern,
    /// A channel that belongs to a slot, as a key does.
    ShardChannel,
}

impl Topic {
    pub(crate) const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::ShardChannel];

    /// The name of a push about this kind of topic, such as `psubscribe` or `smessage`.
    fn word(self, plain: &str) -> String {
        ["", "p", "s"][self as usize].to_owned() + plain
    }
}

/// Whether Sentinels or the operator act on what is published to this channel.
pub(crate) fn is_control_channel(name: &[u8]) -> bool {
    name.starts_with(b"__sentinel__:") || name.starts_with(b"__redoubt__:")
}

type Name = Box<[u8]>;

/// What one client listens to.
#[derive(Default)]
pub(crate) struct Subscriptions {
    names: [BTreeSet<Name>; 3],
    bytes: usize,
}

impl Subscriptions {
    pub fn of(&self, topic: Topic) -> &BTreeSet<Name> {
        &self.names[topic as usize]
    }

    pub fn names(&self) -> impl Iterator<Item = &[u8]> {
        self.names.iter().flatten().map(|name| &**name)
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.bytes == 0
    }

    pub fn memory_usage(&self) -> usize {
        self.bytes
    }

    /// The count that confirmations carry. Shard channels are counted apart.
    fn count(&self, topic: Topic) -> usize {
        match topic {
            Topic::ShardChannel => self.of(topic).len(),
            _ => self.of(Topic::Channel).len() + self.of(Topic::Pattern).len(),
        }
    }
}

/// The listeners of each topic that has any.
#[derive(Default)]
pub(crate) struct Subscribers([HashMap<Name, BTreeSet<ClientId>>; 3]);

impl Subscribers {
    pub fn of(&self, topic: Topic) -> &HashMap<Name, BTreeSet<ClientId>> {
        &self.0[topic as usize]
    }
}

fn footprint(name: &[u8]) -> usize {
    name.len() + size_of::<Name>()
}

/// Writes the push that confirms a change of subscription.
fn confirm(reply: &mut Reply, word: &str, name: Option<&[u8]>, count: usize) {
    reply.push(3);
    reply.bulk(word);
    reply.optional_bulk(name);
    reply.count(count);
}

impl Engine {
    /// Delivers a message to this node's listeners, and gives their number.
    pub fn publish(&mut self, topic: Topic, channel: &[u8], message: &[u8]) -> usize {
        self.publish_to(topic, channel, message, |_| true)
    }

    /// [`Engine::publish`], to only those listeners that `is_meant` picks.
    pub fn publish_to(
        &mut self,
        topic: Topic,
        channel: &[u8],
        message: &[u8],
        is_meant: impl Fn(ClientId) -> bool,
    ) -> usize {
        let mut reached = smallvec::SmallVec::<[ClientId; 16]>::new();
        let mut deliver = |listeners: &BTreeSet<ClientId>, parts: &[&[u8]]| {
            let mut body = Reply::default();
            parts.iter().for_each(|part| body.bulk(part));
            for &id in listeners.iter().filter(|&&id| is_meant(id)) {
                let output = self.clients.output(id);
                output.push(parts.len());
                output.raw(body.bytes());
                reached.push(id);
            }
        };
        if let Some(listeners) = self.subscribers.of(topic).get(channel) {
            deliver(listeners, &[topic.word("message").as_bytes(), channel, message]);
        }
        if topic == Topic::Channel {
            let matching = self
                .subscribers
                .of(Topic::Pattern)
                .iter()
                .filter(|(pattern, _)| glob_match(pattern, channel));
            matching.for_each(|(pattern, listeners)| {
                deliver(listeners, &[b"pmessage", pattern, channel, message])
            });
        }
        reached.iter().for_each(|&id| self.enforce_output_limit(id));
        reached.len()
    }

    /// Ends the subscriptions to shard channels whose slots are `lost`, and tells the listeners.
    pub fn drop_shard_channels(&mut self, lost: impl Fn(u16) -> bool) {
        let topic = Topic::ShardChannel;
        let channels = self.subscribers.of(topic).iter().filter(|(name, _)| lost(key_slot(name)));
        for (name, listeners) in
            channels.map(|(name, listeners)| (name.clone(), listeners.clone())).collect::<Vec<_>>()
        {
            for id in listeners {
                let count = self.unsubscribe(id, topic, &name);
                confirm(self.clients.output(id), "sunsubscribe", Some(&name), count);
            }
        }
    }

    /// Gives the client's count of subscriptions afterwards.
    fn subscribe(&mut self, id: ClientId, topic: Topic, name: &[u8]) -> usize {
        let own = &mut self.clients[id].subscriptions;
        if own.names[topic as usize].insert(name.into()) {
            own.bytes += footprint(name);
            self.subscribers.0[topic as usize].entry(name.into()).or_default().insert(id);
        }
        own.count(topic)
    }

    /// Gives the client's count of subscriptions afterwards.
    fn unsubscribe(&mut self, id: ClientId, topic: Topic, name: &[u8]) -> usize {
        let (own, all) = (&mut self.clients[id].subscriptions, &mut self.subscribers.0[topic as usize]);
        if own.names[topic as usize].remove(name) {
            own.bytes -= footprint(name);
            if all.get_mut(name).is_some_and(|listeners| listeners.remove(&id) && listeners.is_empty()) {
                all.remove(name);
            }
        }
        own.count(topic)
    }

    pub(crate) fn unsubscribe_all(&mut self, id: ClientId) {
        for topic in Topic::ALL {
            for name in self.clients[id].subscriptions.of(topic).clone() {
                self.unsubscribe(id, topic, &name);
            }
        }
    }
}
