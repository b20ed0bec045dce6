//! Who may connect, and what they may do.

use redoubt_config::{Config, LoadError};
use redoubt_resp::{Args, Reply};

use crate::prelude::*;
use crate::{ClientId, Engine, Origin};

pub const COMMANDS: &[Command] = &[Command::new("auth", AtLeast(2), auth)
    .flags(&[NOSCRIPT, LOADING, STALE, FAST, NO_AUTH, ALLOW_BUSY, SENTINEL])
    .doc("[username] password", "Authenticates the connection.")];

/// Names a user. The default is the user `default`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct UserId;

/// The users.
pub struct Acl {
    password: Vec<u8>,
}

impl Acl {
    pub(crate) fn new(config: &Config) -> std::result::Result<Self, LoadError> {
        Ok(Self { password: config.requirepass.clone() })
    }

    /// Whether a new connection has to authenticate.
    #[inline]
    pub fn requires_auth(&self) -> bool {
        !self.password.is_empty()
    }

    /// The user called `name`.
    pub fn find(&self, name: &[u8]) -> Option<UserId> {
        (name == b"default").then_some(UserId)
    }

    /// The name of `user`.
    pub fn name_of(&self, _user: UserId) -> &str {
        "default"
    }
}

/// Checks that a client's user may run a command.
#[inline]
pub(crate) fn check(_: &mut Engine, _: ClientId, _: &'static Command, _: &[&[u8]], _: Origin) -> Result {
    Ok(())
}

/// Makes the calling client the user `name`.
pub(crate) fn authenticate(cx: &mut Context<'_>, name: &[u8], password: &[u8]) -> Result {
    if name != b"default" || (cx.engine.acl.requires_auth() && password != cx.engine.acl.password) {
        return Err(Error::fixed("WRONGPASS invalid username-password pair or user is disabled."));
    }
    cx.client_mut().is_authenticated = true;
    Ok(())
}

fn auth(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    (1..args.len()).for_each(|index| cx.redact(index));
    match args[1..] {
        [password] => authenticate(cx, b"default", password)?,
        [name, password] => authenticate(cx, name, password)?,
        _ => return Err(Error::SYNTAX),
    }
    reply.ok();
    Ok(())
}
