//! XGROUP: creating, moving and removing groups and consumers.

use redoubt_store::stream::{Group, Log, Stream, StreamId};

use super::consumer::{entries_read_text, propagate_position};
use super::ids::{self, IdText};
use super::no_group;
use crate::prelude::*;

pub const XGROUP: Command = Command::container(
    "xgroup",
    &[
        Command::new("create", AtLeast(5), create)
            .flags(&[WRITE, DENYOOM])
            .keys(&[KeySpec::at(2, Access::INSERTS)])
            .doc("key group id [MKSTREAM] [ENTRIESREAD count]", "Creates a group that reads on after an id."),
        Command::new("setid", AtLeast(5), setid)
            .flags(&[WRITE])
            .keys(&[KeySpec::at(2, Access::UPDATES)])
            .doc("key group id [ENTRIESREAD count]", "Makes a group read on after another id."),
        Command::new("destroy", Exactly(4), destroy)
            .flags(&[WRITE])
            .keys(&[KeySpec::at(2, Access::TRIMS)])
            .doc("key group", "Removes a group."),
        Command::new("createconsumer", Exactly(5), create_consumer)
            .flags(&[WRITE, DENYOOM])
            .keys(&[KeySpec::at(2, Access::INSERTS)])
            .doc("key group consumer", "Adds a consumer to a group."),
        Command::new("delconsumer", Exactly(5), delete_consumer)
            .flags(&[WRITE])
            .keys(&[KeySpec::at(2, Access::TRIMS)])
            .doc("key group consumer", "Removes a consumer, and returns how many entries it held."),
    ],
)
.doc("", "Manages the consumer groups of a stream.");

const NO_STREAM: Error = Error::fixed(
    "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use the \
     MKSTREAM option to create an empty stream automatically.",
);

/// The options of CREATE and SETID.
#[derive(Default)]
struct Settings {
    creates_stream: bool,
    entries_read: Option<u64>,
}

impl Settings {
    fn parse(args: &Args<'_>) -> Result<Self> {
        let (mut settings, mut options) = (Self::default(), Options::new(&args[5..]));
        while let Some(keyword) = options.keyword() {
            match keyword.as_str() {
                "MKSTREAM" if parse::is(args[1], "CREATE") => settings.creates_stream = true,
                "ENTRIESREAD" if !options.rest().is_empty() => match parse::integer(options.value()?)? {
                    ..-1 => return Err(Error::fixed("ERR value for ENTRIESREAD must be positive or -1")),
                    count => settings.entries_read = u64::try_from(count).ok(),
                },
                _ => return Err(Error::subcommand_syntax(args)),
            }
        }
        Ok(settings)
    }

    /// A client cannot claim to have read more than was ever added. A primary's word stands.
    fn entries_read(&self, log: &Log, is_authority: bool) -> Option<u64> {
        self.entries_read.map(|read| if is_authority { read } else { read.min(log.history().entries_added) })
    }
}

fn group_mut<'a>(cx: &'a mut Context<'_>, args: &Args<'_>) -> Result<(&'a mut Group, &'a Log)> {
    cx.write::<Stream>(args[2])?
        .ok_or(NO_STREAM)?
        .group_mut(args[3])
        .ok_or_else(|| no_group(args[2], args[3]))
}

/// Changes to a group do not disturb those who watch or cache its stream.
fn changed(cx: &mut Context<'_>, key: &[u8], event: &str) {
    cx.count_changes(1);
    cx.notify(key, Class::STREAM, event);
}

fn create(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (key, name, settings, is_authority) = (args[2], args[3], Settings::parse(args)?, cx.is_authority());
    let last_id = cx.collection::<Stream>(key, Lookup::Quiet)?.map(|stream| stream.log().history().last_id);
    if last_id.is_none() && !settings.creates_stream {
        return Err(NO_STREAM);
    }
    let id = if args[4] == b"$" { last_id.unwrap_or(StreamId::MIN) } else { ids::parse(args[4])? };
    let stream = cx.write_or_create::<Stream>(key)?;
    let entries_read = settings.entries_read(stream.log(), is_authority);
    if !stream.create_group(name, Group::new(id, entries_read)) {
        return Err(Error::fixed("BUSYGROUP Consumer Group name already exists"));
    }
    if last_id.is_none() {
        cx.touch(key);
    }
    changed(cx, key, "xgroup-create");
    if entries_read != settings.entries_read {
        let (id, read) = (IdText::new(id), entries_read_text(entries_read));
        cx.propagate(&[&args[..4], &[id.as_ref(), b"MKSTREAM", b"ENTRIESREAD", read.as_bytes()]].concat());
    }
    reply.ok();
    Ok(())
}

fn setid(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (settings, is_authority) = (Settings::parse(args)?, cx.is_authority());
    let (group, log) = group_mut(cx, args)?;
    let id = if args[4] == b"$" { log.history().last_id } else { ids::parse_or_extreme(args[4])? };
    let position = (id, settings.entries_read(log, is_authority));
    (group.last_delivered, group.entries_read) = position;
    changed(cx, args[2], "xgroup-setid");
    propagate_position(cx, args[2], args[3], position);
    reply.ok();
    Ok(())
}

fn destroy(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let existed = cx.write::<Stream>(args[2])?.ok_or(NO_STREAM)?.remove_group(args[3]).is_some();
    if existed {
        changed(cx, args[2], "xgroup-destroy");
        cx.signal(args[2]);
    }
    reply.flag(existed);
    Ok(())
}

fn create_consumer(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let now = cx.now();
    let is_new = group_mut(cx, args)?.0.create_consumer(args[4], now, None);
    if is_new {
        changed(cx, args[2], "xgroup-createconsumer");
    }
    reply.flag(is_new);
    Ok(())
}

fn delete_consumer(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let held = group_mut(cx, args)?.0.remove_consumer(args[4]);
    if held.is_some() {
        changed(cx, args[2], "xgroup-delconsumer");
    }
    reply.count(held.unwrap_or(0));
    Ok(())
}
