//! Keeping the topology out of applications' hands, on a server that has system users.
//!
//! Invariant: no rule lifts the guard. An administrative command is refused unless it is listed here, so a new
//! one starts out guarded.

use redoubt_config::SystemUser;

use super::UserId;
use crate::pubsub::is_control_channel;
use crate::{Client, ClientId, Command, Engine, Flags};

/// Administrative commands and containers that only look, or that cannot harm a shard.
/// `CONFIG` and `CLIENT` make further checks of their own.
const HARMLESS: &[&str] = &[
    "acl|dryrun",
    "acl|getuser",
    "acl|list",
    "acl|log",
    "acl|users",
    "bgrewriteaof",
    "bgsave",
    "client|kill",
    "client|list",
    "client|no-evict",
    "client|unblock",
    "cluster|count-failure-reports",
    "cluster|getslotmigrations",
    "cluster|replicas",
    "cluster|slaves",
    "config|get",
    "config|resetstat",
    "config|set",
    "latency",
    "module|list",
    "monitor",
    "save",
    "sentinel|ckquorum",
    "sentinel|get-master-addr-by-name",
    "sentinel|info-cache",
    "sentinel|master",
    "sentinel|masters",
    "sentinel|members",
    "sentinel|myid",
    "sentinel|pending-scripts",
    "sentinel|replicas",
    "sentinel|sentinels",
    "sentinel|slaves",
    "slowlog",
];

impl Engine {
    /// Whether the guard keeps `user` from a command.
    #[inline]
    pub(super) fn guards(&self, user: UserId, command: &Command, words: &[&[u8]]) -> bool {
        command.flags.intersects(Flags::ADMIN | Flags::PUBSUB)
            && self.config.has_system_users()
            && !self.is_system_user(user)
            && steers_the_topology(command, words)
    }

    /// Whether a client is the deployment's own: a system user's, or the link to the primary.
    pub(crate) fn is_system(&self, client: &Client) -> bool {
        self.config.has_system_users() && (client.kind.is_authority() || self.is_system_user(client.user))
    }

    /// Whether the guard applies to a client.
    pub(crate) fn is_guarded(&self, id: ClientId) -> bool {
        self.config.has_system_users() && !self.is_system(&self.clients[id])
    }

    /// Whether `caller` has to leave `other` alone.
    pub(crate) fn is_shielded_from(&self, other: &Client, caller: ClientId) -> bool {
        self.is_system(other) && self.is_guarded(caller)
    }

    /// Whether the user called `name` is kept from `caller`, for the sake of its password's hash.
    pub(super) fn hides_user(&self, name: &str, caller: ClientId) -> bool {
        is_system_name(name) && self.is_guarded(caller)
    }

    pub(super) fn is_system_user(&self, user: UserId) -> bool {
        is_system_name(self.acl.name_of(user))
    }
}

fn is_system_name(name: &str) -> bool {
    SystemUser::ALL.iter().any(|user| user.name() == name)
}

fn steers_the_topology(command: &Command, words: &[&[u8]]) -> bool {
    if command.name == "publish" {
        return is_control_channel(words[1]);
    }
    command.flags.contains(Flags::ADMIN)
        && !HARMLESS.iter().any(|harmless| super::selector::is_within(command.name, harmless))
}
