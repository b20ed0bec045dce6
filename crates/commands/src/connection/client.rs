//! CLIENT: looking at connections and steering them.

use std::time::Duration;

use redoubt_resp::parse_i64;

use super::printable;
use crate::engine::{Paused, Reason};
use crate::prelude::*;
use crate::{Client, ClientKind, Closing, Modes};

const OWN: &[Flags] = &[NOSCRIPT, LOADING, STALE, SENTINEL];
const OTHERS: &[Flags] = &[ADMIN, NOSCRIPT, LOADING, STALE, SENTINEL];

pub const COMMANDS: &[Command] = &[Command::container("client", &[
    Command::new("id", Exactly(2), id).flags(OWN).doc("", "Gives this connection's id."),
    Command::new("info", Exactly(2), info).flags(OWN).tips(ANY_OUTPUT).doc("", "Describes this connection."),
    Command::new("getname", Exactly(2), getname).flags(OWN).doc("", "Gives this connection's name."),
    Command::new("setname", Exactly(3), setname).flags(OWN).tips(EVERY_NODE).doc("connection-name", "Names this connection."),
    Command::new("setinfo", Exactly(4), setinfo)
        .flags(OWN)
        .tips(EVERY_NODE)
        .doc("<LIB-NAME libname|LIB-VER libver>", "Says which library this connection belongs to."),
    Command::new("reply", Exactly(3), reply_mode).flags(OWN).doc("ON|OFF|SKIP", "Turns replies on or off, or skips the next."),
    Command::new("no-touch", Exactly(3), |cx, args, reply| switch(cx, args[2], reply, Modes::NO_TOUCH))
        .flags(OWN)
        .doc("ON|OFF", "Keeps this connection's commands from counting as uses of keys."),
    Command::new("no-evict", Exactly(3), |cx, args, reply| switch(cx, args[2], reply, Modes::NO_EVICT))
        .flags(OTHERS)
        .doc("ON|OFF", "Exempts this connection from maxmemory-clients."),
    Command::new("list", AtLeast(2), list)
        .flags(OTHERS)
        .tips(ANY_OUTPUT)
        .doc("[TYPE type] [ID client-id [client-id ...]]", "Describes connections."),
    Command::new("kill", AtLeast(3), kill).flags(OTHERS).doc(
        "[ip:port] [ID client-id] [TYPE type] [USER username] [ADDR ip:port] [LADDR ip:port] [SKIPME yes-or-no] [MAXAGE seconds]",
        "Closes the connections that pass every filter.",
    ),
    Command::new("unblock", AtLeast(3), unblock).flags(OTHERS).doc("client-id [TIMEOUT|ERROR]", "Ends a client's blocking command."),
    Command::new("pause", AtLeast(3), pause).flags(OTHERS).doc("timeout [WRITE|ALL]", "Holds all commands, or writes, for some milliseconds."),
    Command::new("unpause", Exactly(2), unpause).flags(OTHERS).doc("", "Ends a pause."),
])
.doc("", "Shows and steers connections.")];

fn id(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    reply.unsigned(cx.id().number());
    Ok(())
}

fn info(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    reply.text(cx.engine.describe(cx.client()) + "\n");
    Ok(())
}

fn getname(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    reply.optional_bulk(Some(&cx.client().name).filter(|name| !name.is_empty()));
    Ok(())
}

fn setname(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    cx.client_mut().name = printable(args[2], "Client names")?;
    reply.ok();
    Ok(())
}

fn setinfo(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (client, attribute) = (cx.client_mut(), excerpt(args[2]));
    let field = match Keyword::new(args[2]).as_str() {
        "LIB-NAME" => &mut client.library_name,
        "LIB-VER" => &mut client.library_version,
        _ => return Err(Error::new(format_args!("Unrecognized option '{attribute}'"))),
    };
    *field = printable(args[3], &attribute)?;
    reply.ok();
    Ok(())
}

fn reply_mode(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let modes = &mut cx.client_mut().modes;
    match Keyword::new(args[2]).as_str() {
        "ON" => {
            modes.remove(Modes::REPLY_OFF | Modes::REPLY_SKIP);
            reply.ok();
        }
        "OFF" => modes.insert(Modes::REPLY_OFF),
        "SKIP" => modes.insert(Modes::REPLY_SKIP),
        _ => return Err(Error::SYNTAX),
    }
    Ok(())
}

fn either(word: &[u8], yes: &str, no: &str) -> Option<bool> {
    (parse::is(word, yes) || parse::is(word, no)).then(|| parse::is(word, yes))
}

fn switch(cx: &mut Context<'_>, word: &[u8], reply: &mut Reply, mode: Modes) -> Result {
    cx.client_mut().modes.set(mode, either(word, "on", "off").ok_or(Error::SYNTAX)?);
    reply.ok();
    Ok(())
}

/// The test for the type of client that `word` names.
fn type_test(word: &[u8]) -> Result<fn(&Client) -> bool> {
    Ok(match Keyword::new(word).as_str() {
        "NORMAL" => {
            |client| matches!(client.kind, ClientKind::Normal | ClientKind::Replay) && !client.is_subscribed()
        }
        "PUBSUB" => |client| client.kind == ClientKind::Normal && client.is_subscribed(),
        "REPLICA" | "SLAVE" => |client| client.kind == ClientKind::Replica,
        "MASTER" | "PRIMARY" => |client| client.kind == ClientKind::Primary,
        _ => return Err(Error::new(format_args!("Unknown client type '{}'", excerpt(word)))),
    })
}

fn list(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let clients = &cx.engine.clients;
    let listed: Vec<&Client> = match args[2..] {
        [] => clients.iter().collect(),
        [keyword, name] if parse::is(keyword, "type") => {
            let test = type_test(name)?;
            clients.iter().filter(|client| test(client)).collect()
        }
        [keyword, _, ..] if parse::is(keyword, "id") => {
            let numbers: Option<Vec<_>> = args[3..].iter().map(|word| parse_i64(word)).collect();
            let numbers = numbers.ok_or(Error::fixed("ERR Invalid client ID"))?;
            numbers.into_iter().filter_map(|number| clients.by_number(number as u64)).collect()
        }
        _ => return Err(Error::SYNTAX),
    };
    reply.text(listed.into_iter().map(|client| cx.engine.describe(client) + "\n").collect::<String>());
    Ok(())
}

type Filter<'a> = Box<dyn Fn(&Client) -> bool + 'a>;

fn kill_filters<'a>(cx: &'a Context<'_>, mut options: Options<'a>) -> Result<Vec<Filter<'a>>> {
    let (mut filters, mut spares_caller) = (Vec::<Filter<'a>>::new(), true);
    let positive = |word, error| {
        parse::count(word)
            .ok()
            .filter(|&number| number > 0)
            .map(|number| number as u64)
            .ok_or(Error::new(error))
    };
    while let Some(keyword) = options.keyword() {
        let value = options.value()?;
        match keyword.as_str() {
            "ID" => {
                let number = positive(value, "client-id should be greater than 0")?;
                filters.push(Box::new(move |client| client.id.number() == number));
            }
            "MAXAGE" => {
                parse::integer(value).map_err(|_| Error::new("maxage is not an integer or out of range"))?;
                let seconds = positive(value, "maxage should be greater than 0")?;
                filters
                    .push(Box::new(move |client| cx.now().saturating_sub(client.created) / 1000 >= seconds));
            }
            "TYPE" => filters.push(Box::new(type_test(value)?)),
            "ADDR" => filters.push(Box::new(move |client| client.peer.remote().as_bytes() == value)),
            "LADDR" => filters.push(Box::new(move |client| client.peer.local().as_bytes() == value)),
            "USER" => {
                let user = cx
                    .engine
                    .acl
                    .find(value)
                    .ok_or_else(|| Error::new(format_args!("No such user '{}'", excerpt(value))))?;
                filters.push(Box::new(move |client| client.user == user && !client.kind.is_authority()));
            }
            "SKIPME" => spares_caller = either(value, "yes", "no").ok_or(Error::SYNTAX)?,
            _ => return Err(Error::SYNTAX),
        }
    }
    filters.push(Box::new(move |client| !spares_caller || client.id != cx.id()));
    filters.push(Box::new(|client| !cx.engine.is_shielded_from(client, cx.id())));
    Ok(filters)
}

fn kill(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let victims = if let [address] = args[2..] {
        let victims = cx.engine.clients.matching(|client| {
            client.peer.remote().as_bytes() == address && !cx.engine.is_shielded_from(client, cx.id())
        });
        victims.first().ok_or(Error::fixed("ERR No such client"))?;
        reply.ok();
        victims
    } else {
        let filters = kill_filters(cx, Options::new(&args[2..]))?;
        let victims = cx.engine.clients.matching(|client| filters.iter().all(|passes| passes(client)));
        reply.count(victims.len());
        victims
    };
    for victim in victims {
        cx.engine.close(victim, if victim == cx.id() { Closing::AfterReply } else { Closing::Now });
    }
    cx.host.killed_clients(cx.engine);
    Ok(())
}

fn unblock(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let with_error = match args[3..] {
        [] => false,
        [how] => either(how, "error", "timeout")
            .ok_or(Error::fixed("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR"))?,
        _ => return Err(Error::subcommand_syntax(args)),
    };
    let is_blocked =
        |client: &&Client| client.wait.as_ref().is_some_and(|wait| !matches!(wait.reason, Reason::Held));
    let target = cx
        .engine
        .clients
        .by_number(parse::integer(args[2])? as u64)
        .filter(|client| is_blocked(client) && !cx.engine.is_shielded_from(client, cx.id()))
        .map(|client| client.id);
    match target {
        Some(id) if with_error => {
            cx.engine.answer(id, |reply| reply.error("UNBLOCKED client unblocked via CLIENT UNBLOCK"))
        }
        Some(id) => cx.engine.time_out(cx.host, id),
        None => {}
    }
    reply.flag(target.is_some());
    Ok(())
}

fn pause(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let holds_all = match args[3..] {
        [] => true,
        [mode] => {
            either(mode, "all", "write").ok_or(Error::fixed("ERR CLIENT PAUSE mode must be WRITE or ALL"))?
        }
        _ => return Err(Error::subcommand_syntax(args)),
    };
    let end = cx.engine.clock.uptime() + parse::timeout_millis(args[2], cx.now())?.unwrap_or(Duration::ZERO);
    cx.engine.pause.extend(if holds_all { Paused::All } else { Paused::Writes }, end);
    reply.ok();
    Ok(())
}

fn unpause(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    cx.engine.unpause();
    reply.ok();
    Ok(())
}
