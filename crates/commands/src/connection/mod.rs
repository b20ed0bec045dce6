//! The commands that set up a connection.

pub mod client;

use redoubt_resp::{Protocol, parse_i64};

use crate::prelude::*;
use crate::{ClientKind, Closing, Modes, Origin, REDIS_VERSION, acl};

const BEFORE_AUTH: &[Flags] = &[NOSCRIPT, LOADING, STALE, FAST, NO_AUTH, ALLOW_BUSY];

pub const COMMANDS: &[Command] = &[
    Command::new("ping", AtLeast(1), ping)
        .flags(&[FAST, SENTINEL, SUBSCRIBED])
        .tips(EVERY_SHARD)
        .doc("[message]", "Answers PONG, or with the message."),
    Command::new("echo", Exactly(2), echo)
        .flags(&[LOADING, STALE, FAST])
        .doc("message", "Answers with the message."),
    Command::new("select", Exactly(2), select)
        .flags(&[LOADING, STALE, FAST])
        .doc("index", "Switches to a database."),
    Command::new("hello", AtLeast(1), hello).flags(BEFORE_AUTH).flags(&[SENTINEL]).doc(
        "[protover [AUTH username password] [SETNAME clientname]]",
        "Chooses the protocol, and describes the server.",
    ),
    Command::new("quit", AtLeast(1), quit)
        .flags(BEFORE_AUTH)
        .flags(&[UNQUEUED, SUBSCRIBED, SENTINEL])
        .doc("", "Closes the connection."),
    Command::new("reset", Exactly(1), reset)
        .flags(BEFORE_AUTH)
        .flags(&[UNQUEUED, SUBSCRIBED])
        .doc("", "Returns the connection to the state of a new one."),
];

fn ping(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    match args[1..] {
        [_, _, ..] => return Err(Error::arity("ping")),
        _ if cx.client().is_subscribed() && !reply.is_resp3() => {
            reply.bulks([b"pong", args.get(1).copied().unwrap_or_default()])
        }
        [message] => reply.bulk(message),
        [] => reply.raw(b"+PONG\r\n"),
    }
    Ok(())
}

fn echo(_: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    reply.bulk(args[1]);
    Ok(())
}

fn select(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let index = parse::int(args[1])?;
    if cx.engine.config.cluster_enabled && index != 0 {
        return Err(Error::fixed("ERR SELECT is not allowed in cluster mode"));
    }
    let db = cx.valid_db(index)?;
    cx.use_db(db);
    if cx.origin() != Origin::Script {
        cx.client_mut().db = db;
    }
    reply.ok();
    Ok(())
}

fn hello(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    // Before anything can fail, since a command that fails is shown too.
    for at in (1..args.len()).filter(|&at| parse::is(args[at], "auth")) {
        (at + 1..at + 3).for_each(|index| cx.redact(index));
    }
    let protocol = match args.get(1).map(|version| parse_i64(version)) {
        None => reply.protocol(),
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err(Error::fixed("NOPROTO unsupported protocol version")),
        Some(None) => return Err(Error::fixed("ERR Protocol version is not an integer or out of range")),
    };
    let (mut credentials, mut name, mut at) = (None, None, 2);
    while let Some([option, rest @ ..]) = args.get(at..) {
        match (Keyword::new(option).as_str(), rest) {
            ("AUTH", [user, password, ..]) => {
                (credentials, at) = (Some((user, password)), at + 3);
            }
            ("SETNAME", [given, ..]) => (name, at) = (Some(printable(given, "Client names")?), at + 2),
            _ => return Err(Error::new(format_args!("Syntax error in HELLO option '{}'", excerpt(option)))),
        }
    }
    if let Some((user, password)) = credentials {
        acl::authenticate(cx, user, password)?;
    }
    if cx.engine.needs_auth(cx.id()) {
        return Err(Error::fixed(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> AUTH \
             <user> <pass> option can be used to authenticate the client and select the RESP protocol version at the same time",
        ));
    }
    if let Some(name) = name {
        cx.client_mut().name = name;
    }
    set_protocol(cx, reply, protocol);
    greet(cx, reply);
    Ok(())
}

fn greet(cx: &Context<'_>, reply: &mut Reply) {
    let is_sentinel = cx.engine.config.sources.sentinel_mode;
    reply.map(if is_sentinel { 6 } else { 7 });
    ["server", "redis", "version", REDIS_VERSION, "proto"].into_iter().for_each(|word| reply.bulk(word));
    reply.count(2 + usize::from(reply.is_resp3()));
    reply.bulk("id");
    reply.unsigned(cx.id().number());
    reply.bulk("mode");
    reply.bulk(cx.engine.mode());
    if !is_sentinel {
        reply.bulk("role");
        reply.bulk(if cx.engine.status.is_replica { "replica" } else { "master" });
    }
    reply.bulk("modules");
    reply.array(0);
}

fn set_protocol(cx: &mut Context<'_>, reply: &mut Reply, protocol: Protocol) {
    reply.set_protocol(protocol);
    cx.client_mut().output.set_protocol(protocol);
}

/// A label for CLIENT LIST, whose format has no quoting.
fn printable(word: &[u8], what: &str) -> Result<String> {
    match word.iter().all(u8::is_ascii_graphic) {
        true => Ok(String::from_utf8_lossy(word).into()),
        false => {
            Err(Error::new(format_args!("{what} cannot contain spaces, newlines or special characters.")))
        }
    }
}

fn quit(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    cx.engine.close(cx.id(), Closing::AfterReply);
    reply.ok();
    Ok(())
}

fn reset(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    if cx.client().kind != ClientKind::Normal {
        return Err(Error::fixed("ERR can only reset normal client connections"));
    }
    cx.engine.detach(cx.id());
    set_protocol(cx, reply, Protocol::Resp2);
    let is_authenticated = !cx.engine.acl.requires_auth();
    let client = cx.client_mut();
    (client.db, client.modes, client.user) = (0, Modes::empty(), acl::UserId::default());
    client.is_authenticated = is_authenticated;
    client.name.clear();
    reply.simple("RESET");
    Ok(())
}
