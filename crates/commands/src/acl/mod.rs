//! Who may connect, and what they may do.
//!
//! Invariant: a change of the rules applies whole or not at all, and at once to every connected client.

pub(crate) mod auth;
pub(crate) mod commands;
mod files;
mod guard;
mod log;
mod mounted;
mod permission;
mod selector;
#[cfg(test)]
mod tests;
mod user;

use std::collections::BTreeMap;

pub(crate) use auth::authenticate;
pub(crate) use permission::{check, is_permitted, may_read_all_keys};
use redoubt_config::{Config, LoadError};
use slab::Slab;
use user::User;

use crate::{ClientId, Closing, Engine, Table, Topic};

const DEFAULT_NAME: &str = "default";

/// Users by name.
type Users = BTreeMap<String, User>;

/// Names a user. The default is the user `default`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct UserId(usize);

/// What the clients of a deleted user become, for the rest of their transaction: a user with no rights.
const NOBODY: UserId = UserId(1);

/// The users, and the record of what they were refused.
pub struct Acl {
    users: Slab<User>,
    ids: BTreeMap<String, UserId>,
    mounted: mounted::Mounted,
    pub(crate) log: log::Log,
}

impl Acl {
    pub(crate) fn new(config: &Config, table: &Table) -> Result<Self, LoadError> {
        let mut users = Slab::new();
        let default = UserId(users.insert(User::default_user(config)));
        assert_eq!(
            (default, UserId(users.insert(User::new("(deleted)", config)))),
            (UserId::default(), NOBODY)
        );
        let ids = [(DEFAULT_NAME.into(), default)].into();
        let mut acl = Self { users, ids, mounted: mounted::Mounted::default(), log: log::Log::default() };
        files::load(config, table)?.into_values().for_each(|user| acl.put(user));
        acl.mount(config, table);
        Ok(acl)
    }

    /// Whether a new connection has to authenticate.
    #[inline]
    pub fn requires_auth(&self) -> bool {
        let default = self.user(UserId::default());
        !default.is_enabled || !default.needs_no_password
    }

    /// The name of `user`.
    pub fn name_of(&self, user: UserId) -> &str {
        &self.user(user).name
    }

    /// The user called `name`.
    pub fn find(&self, name: &[u8]) -> Option<UserId> {
        self.ids.get(str::from_utf8(name).ok()?).copied()
    }

    /// Makes `requirepass` the default user's only password.
    pub(crate) fn use_requirepass(&mut self, config: &Config) {
        self.users[UserId::default().0].set_only_password(&config.requirepass);
    }

    #[inline]
    fn user(&self, id: UserId) -> &User {
        &self.users[id.0]
    }

    /// The users, in order of name.
    fn iter(&self) -> impl ExactSizeIterator<Item = &User> {
        self.ids.values().map(|&id| self.user(id))
    }

    /// Adds a user, or replaces the one of that name.
    fn put(&mut self, user: User) {
        match self.ids.get(&user.name) {
            Some(id) => self.users[id.0] = user,
            None => drop(self.ids.insert(user.name.clone(), UserId(self.users.insert(user)))),
        }
    }
}

impl Engine {
    /// Deletes a user other than the default one, and closes its connections.
    fn delete_user(&mut self, user: UserId, caller: Option<ClientId>) {
        let name = self.acl.users.remove(user.0).name;
        self.acl.ids.remove(&name);
        for id in self.clients.all_of(user) {
            self.clients[id].user = NOBODY;
            self.dismiss(id, caller);
        }
    }

    /// Closes the connections that listen to a channel that their user may no longer use.
    fn dismiss_revoked_listeners(&mut self, caller: Option<ClientId>) {
        let revoked = self.clients.matching(|client| {
            let user = self.acl.user(client.user);
            Topic::ALL.into_iter().any(|topic| {
                client.subscriptions.of(topic).iter().any(|name| {
                    !user.selectors().any(|selector| selector.allows_channel(name, topic == Topic::Pattern))
                })
            })
        });
        revoked.into_iter().for_each(|id| self.dismiss(id, caller));
    }

    fn dismiss(&mut self, id: ClientId, caller: Option<ClientId>) {
        self.close(id, if Some(id) == caller { Closing::AfterReply } else { Closing::Now });
    }
}
