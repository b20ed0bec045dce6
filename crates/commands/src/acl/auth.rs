//! AUTH: proving which user a connection belongs to.

use super::log::Reason;
use super::{DEFAULT_NAME, UserId};
use crate::prelude::*;
use crate::{Closing, Seat};

pub const COMMANDS: &[Command] = &[Command::new("auth", AtLeast(2), auth)
    .flags(&[NOSCRIPT, LOADING, STALE, FAST, NO_AUTH, ALLOW_BUSY, SENTINEL])
    .doc("[username] password", "Authenticates the connection.")];

/// Makes the calling client the user `name`.
pub(crate) fn authenticate(cx: &mut Context<'_>, name: &[u8], password: &[u8]) -> Result {
    let acl = &cx.engine.acl;
    let Some(user) = acl.find(name).filter(|&user| acl.user(user).accepts(password)) else {
        cx.engine.log_denial(cx.id(), cx.origin(), Reason::Auth, b"AUTH", name);
        return Err(Error::fixed("WRONGPASS invalid username-password pair or user is disabled."));
    };
    if cx.client().seat == Seat::Reserved && !cx.engine.is_system_user(user) {
        cx.engine.stats.connections_rejected += 1;
        cx.engine.close(cx.id(), Closing::AfterReply);
        return Err(Error::fixed("ERR max number of clients reached"));
    }
    let client = cx.client_mut();
    (client.user, client.is_authenticated) = (user, true);
    Ok(())
}

fn auth(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    (1..args.len()).for_each(|index| cx.redact(index));
    match args[1..] {
        [_] if cx.engine.acl.user(UserId::default()).needs_no_password => {
            return Err(Error::fixed(
                "ERR AUTH <password> called without any password configured for the default user. \
                 Are you sure your configuration is correct?",
            ));
        }
        [password] => authenticate(cx, DEFAULT_NAME.as_bytes(), password)?,
        [name, password] => authenticate(cx, name, password)?,
        _ => return Err(Error::SYNTAX),
    }
    reply.ok();
    Ok(())
}
