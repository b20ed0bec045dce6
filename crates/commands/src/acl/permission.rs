//! Deciding whether a user may run a command.

use super::UserId;
use super::log::Reason;
use super::selector::Selector;
use super::user::User;
use crate::{ClientId, Command, Context, Engine, Error, Flags, Origin, Result, excerpt};

/// The part of a command that is not allowed.
#[derive(Clone, Copy)]
pub(super) struct Denial<'a> {
    pub reason: Reason,
    /// How many keys or channels were allowed before it.
    progress: usize,
    pub object: &'a [u8],
}

/// Checks that a client's user may run a command, and logs a refusal.
#[inline]
pub(crate) fn check(
    engine: &mut Engine,
    id: ClientId,
    command: &'static Command,
    words: &[&[u8]],
    origin: Origin,
) -> Result {
    let denial = engine.denial(engine.clients[id].user, command, words);
    denial.map_or(Ok(()), |denial| Err(refuse(engine, id, denial, origin)))
}

/// Whether the calling client's user may run a command. Nothing is logged.
pub(crate) fn is_permitted(cx: &Context<'_>, command: &'static Command, words: &[&[u8]]) -> bool {
    cx.is_authority() || cx.engine.denial(cx.client().user, command, words).is_none()
}

/// Whether the running command may read keys that its words do not name.
pub(crate) fn may_read_all_keys(cx: &Context<'_>, words: &[&[u8]]) -> bool {
    let Ok(command) = cx.engine.table.resolve_replayed(words) else { return false };
    let mut selectors = cx.engine.acl.user(cx.client().user).selectors();
    cx.is_authority()
        || selectors.any(|selector| selector.reads_all_keys() && denial(selector, command, words).is_none())
}

impl Engine {
    /// Why the guard or its own rules keep `user` from a command.
    #[inline]
    pub(super) fn denial<'a>(
        &self,
        user: UserId,
        command: &'static Command,
        words: &[&'a [u8]],
    ) -> Option<Denial<'a>> {
        if self.guards(user, command, words) {
            return Some(match command.name {
                "publish" => Denial { reason: Reason::Channel, progress: 0, object: words[1] },
                name => Denial { reason: Reason::Command, progress: 0, object: name.as_bytes() },
            });
        }
        let user = self.acl.user(user);
        if user.root.is_unrestricted() { None } else { user.denial(command, words) }
    }
}

impl User {
    /// Why no selector allows a command, in the words of the one that came nearest to it.
    pub fn denial<'a>(&self, command: &'static Command, words: &[&'a [u8]]) -> Option<Denial<'a>> {
        if command.flags.contains(Flags::NO_AUTH) {
            return None;
        }
        let mut nearest = denial(&self.root, command, words)?;
        for selector in &self.other_selectors {
            let denial = denial(selector, command, words)?;
            nearest = std::cmp::max_by_key(denial, nearest, |denial| (denial.reason, denial.progress));
        }
        Some(nearest)
    }
}

fn denial<'a>(selector: &Selector, command: &'static Command, words: &[&'a [u8]]) -> Option<Denial<'a>> {
    if !selector.allows_command(command, words) {
        return Some(Denial { reason: Reason::Command, progress: 0, object: command.name.as_bytes() });
    }
    let (mut denied, mut progress) = (None, 0);
    command.for_each_key(words, |key, access| {
        if denied.is_none() && !selector.allows_key(key, access) {
            denied = Some(Denial { reason: Reason::Key, progress, object: key });
        }
        progress += 1;
    });
    denied.or_else(|| {
        let channels = match command.name {
            "publish" | "spublish" => &words[1..2],
            "subscribe" | "ssubscribe" | "psubscribe" => &words[1..],
            _ => return None,
        };
        let progress =
            channels.iter().position(|name| !selector.allows_channel(name, command.name == "psubscribe"))?;
        Some(Denial { reason: Reason::Channel, progress, object: channels[progress] })
    })
}

#[cold]
fn refuse(engine: &mut Engine, id: ClientId, denial: Denial<'_>, origin: Origin) -> Error {
    let user = engine.acl.name_of(engine.clients[id].user).to_owned();
    engine.log_denial(id, origin, denial.reason, denial.object, user.as_bytes());
    // The key or channel is not named, since a script may have read it from data that the user cannot see.
    let message = match denial.reason {
        Reason::Key => "No permissions to access one of the keys used as arguments".into(),
        Reason::Channel => "No permissions to access one of the channels used as arguments".into(),
        _ => format!("User {user} has no permissions to {}", denial.action()),
    };
    match origin {
        Origin::Client => Error::with_code("NOPERM", message),
        Origin::Script => Error::new(format_args!("ACL failure in script: {message}")),
        Origin::Transaction => Error::with_code(
            "NOPERM",
            format_args!(
                "ACLs rules changed between the moment the transaction was accumulated and the EXEC call. \
                 This command is no longer allowed for the following reason: {message}"
            ),
        ),
    }
}

impl Denial<'_> {
    /// What the user has no permission to do.
    pub fn action(&self) -> String {
        let verb = if self.reason == Reason::Command { "run" } else { "access" };
        format!("{verb} the '{}' {}", excerpt(self.object), self.reason.name())
    }
}
