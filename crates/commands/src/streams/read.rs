//! XREAD and XREADGROUP: following streams, and waiting for more.

use std::time::Duration;

use redoubt_resp::OwnedArgs;
use redoubt_store::Entry;
use redoubt_store::stream::{Log, Stream, StreamId};
use smallvec::SmallVec;

use super::consumer::{Reader, Visit};
use super::ids::{self, IdText};
use super::{limit_from, no_key_or_group, reply_entries, reply_entry, reply_id};
use crate::prelude::*;
use crate::{Awaited, Span, Start};

pub const XREAD: Command = Command::new("xread", AtLeast(4), xread)
    .flags(&[READONLY, BLOCKING])
    .keys(&[keys_after_streams(1)])
    .key_finder(find_keys)
    .doc(
        "[COUNT count] [BLOCK milliseconds] STREAMS key [key ...] id [id ...]",
        "Returns the entries after the given ids, and may wait for some.",
    );

pub const XREADGROUP: Command = Command::new("xreadgroup", AtLeast(7), xreadgroup)
    .flags(&[WRITE, BLOCKING])
    .keys(&[keys_after_streams(4)])
    .key_finder(find_keys)
    .doc(
        "GROUP group consumer [COUNT count] [BLOCK milliseconds] [NOACK] STREAMS key [key ...] id [id ...]",
        "Delivers a group's new entries to a consumer, or shows it those that it holds.",
    );

const fn keys_after_streams(from: isize) -> KeySpec {
    let span = Span::Range { last: -1, step: 1, limit: 2 };
    KeySpec { start: Start::After { keyword: "STREAMS", from }, span, access: Access::READS }
}

/// Steps over the options, since a group or a consumer may be called STREAMS.
fn find_keys(words: &[&[u8]], report: &mut dyn FnMut(usize, Access)) {
    let mut index = 1;
    while let Some(word) = words.get(index) {
        index += match Keyword::new(word).as_str() {
            "GROUP" => 3,
            "COUNT" | "BLOCK" => 2,
            "NOACK" => 1,
            "STREAMS" => break,
            _ => return,
        };
    }
    let keys = words.len().saturating_sub(index + 1) / 2;
    (index + 1..).take(keys).for_each(|index| report(index, Access::READS));
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Alone,
    InGroup,
}

#[derive(Default)]
struct Request<'a> {
    /// The names of the group and the consumer.
    member: Option<(&'a [u8], &'a [u8])>,
    count: i64,
    /// Whether to wait, and then for how long at most.
    block: Option<Option<Duration>>,
    skips_acknowledgement: bool,
    keys: &'a [&'a [u8]],
    ids: &'a [&'a [u8]],
}

impl<'a> Request<'a> {
    fn parse(words: &'a [&'a [u8]], kind: Kind, now: u64) -> Result<Self> {
        let (mut request, mut options) = (Self::default(), Options::new(&words[1..]));
        let needs_group = |option| match kind {
            Kind::InGroup => Ok(()),
            Kind::Alone => Err(Error::new(format_args!(
                "The {option} option is only supported by XREADGROUP. You called XREAD instead."
            ))),
        };
        loop {
            match options.keyword().ok_or(Error::SYNTAX)?.as_str() {
                "COUNT" => request.count = parse::integer(options.value()?)?,
                "BLOCK" => request.block = Some(parse::timeout_millis(options.value()?, now)?),
                "GROUP" => {
                    request.member = Some((options.value()?, options.value()?));
                    needs_group("GROUP")?;
                }
                "NOACK" => needs_group("NOACK").map(|()| request.skips_acknowledgement = true)?,
                "STREAMS" if !options.rest().is_empty() => break,
                _ => return Err(Error::SYNTAX),
            }
        }
        (request.keys, request.ids) = options.rest().split_at(options.rest().len() / 2);
        if request.keys.len() != request.ids.len() {
            let (name, ids) =
                if kind == Kind::Alone { ("xread", ", '+', or '$'") } else { ("xreadgroup", " or '>'") };
            return Err(Error::new(format_args!(
                "Unbalanced '{name}' list of streams: for each stream key an ID{ids} must be specified."
            )));
        }
        Ok(request)
    }

    /// Ends a command that found nothing.
    fn wait(
        &self,
        cx: &mut Context<'_>,
        reply: &mut Reply,
        awaited: Awaited,
        retry: impl FnOnce() -> OwnedArgs,
    ) {
        match self.block {
            Some(timeout) if cx.may_block() => cx.block(self.keys, awaited, timeout, retry()),
            _ => reply.null_array(),
        }
    }
}

/// The reply is a map from keys to entries, which RESP2 spells as an array of pairs.
fn reply_key(reply: &mut Reply, key: &[u8]) {
    if !reply.is_resp3() {
        reply.array(2);
    }
    reply.bulk(key);
}

fn xread(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let request = Request::parse(args.words(), Kind::Alone, cx.now())?;
    let mut positions = SmallVec::<[StreamId; 4]>::new();
    for (key, id) in request.keys.iter().zip(request.ids) {
        positions.push(parse_position(id, cx.read(key)?.map(Stream::log))?);
    }
    let news = request.keys.iter().zip(&positions).filter_map(|(key, &position)| {
        let entries = cx.peek(key).and_then(Entry::get::<Stream>)?.log().after(position);
        (entries.count_up_to(1) > 0).then_some((key, entries))
    });
    let news = Vec::from_iter(news);
    if news.is_empty() {
        // `$` has to keep meaning the moment at which the client began to wait.
        request.wait(cx, reply, Awaited::Stream, || {
            let mut retry = OwnedArgs::from_iter(&args[..args.len() - positions.len()]);
            positions.iter().for_each(|&position| retry.push(IdText::new(position).as_ref()));
            retry
        });
        return Ok(());
    }
    if reply.is_resp3() {
        reply.map(news.len())
    } else {
        reply.array(news.len())
    }
    for (key, entries) in news {
        reply_key(reply, key);
        reply_entries(reply, entries, limit_from(request.count));
    }
    Ok(())
}

/// The id after which XREAD starts.
fn parse_position(word: &[u8], log: Option<&Log>) -> Result<StreamId> {
    match word {
        b"$" => Ok(log.map_or(StreamId::MIN, |log| log.history().last_id)),
        b"+" => Ok(log.and_then(|log| log.iter().next_back()?.id.previous()).unwrap_or(StreamId::MIN)),
        b">" => Err(Error::fixed(
            "ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option.",
        )),
        _ => ids::parse(word),
    }
}

/// What a consumer asks of one stream.
#[derive(Clone, Copy)]
enum Wanted {
    New,
    HeldAfter(StreamId),
}

impl Wanted {
    fn parse(word: &[u8]) -> Result<Self> {
        match word {
            b">" => Ok(Self::New),
            &[sign @ (b'$' | b'+')] => Err(Error::new(format_args!(
                "The {sign} ID is meaningless in the context of XREADGROUP: you want to read the history of this \
                 consumer by specifying a proper ID, or use the > ID to get new messages. The {sign} ID would just \
                 return an empty result set.",
                sign = char::from(sign)
            ))),
            _ => ids::parse(word).map(Self::HeldAfter),
        }
    }
}

fn xreadgroup(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let request = Request::parse(args.words(), Kind::InGroup, cx.now())?;
    let (group, name) = request.member.ok_or(Error::fixed("ERR Missing GROUP option for XREADGROUP"))?;
    let mut wishes = SmallVec::<[Wanted; 4]>::new();
    for (key, id) in request.keys.iter().zip(request.ids) {
        if cx.read::<Stream>(key)?.and_then(|stream| stream.group(group)).is_none() {
            let error = no_key_or_group(key, group);
            let message = error.text().trim_start_matches("NOGROUP ");
            return Err(Error::with_code(
                "NOGROUP",
                format_args!("{message} in XREADGROUP with GROUP option"),
            ));
        }
        wishes.push(Wanted::parse(id)?);
    }
    let (len_before, start, mut served) = (reply.bytes().len(), reply.defer(), 0);
    for (key, wanted) in request.keys.iter().zip(wishes) {
        served += usize::from(Reader { key, group, name }.visit(cx, |visit| match wanted {
            Wanted::New => deliver_new(visit, key, &request, reply),
            Wanted::HeldAfter(id) => {
                reply_key(reply, key);
                deliver_again(visit, id, limit_from(request.count), reply);
                true
            }
        })?);
    }
    match served {
        0 => {
            reply.buffer().truncate(len_before);
            request.wait(cx, reply, Awaited::GroupStream, || args.to_owned_args());
        }
        _ if reply.is_resp3() => reply.finish_map(start, served),
        _ => reply.finish_array(start, served),
    }
    Ok(())
}

/// Says whether there was anything new.
fn deliver_new(visit: &mut Visit<'_>, key: &[u8], request: &Request<'_>, reply: &mut Reply) -> bool {
    let entries = visit.log.after(visit.group().last_delivered);
    let len = entries.count_up_to(limit_from(request.count));
    if len == 0 {
        return false;
    }
    reply_key(reply, key);
    reply.array(len);
    for entry in entries.take(len) {
        visit.advance(entry.id);
        if !request.skips_acknowledgement {
            visit.deliver(entry.id, visit.now, 1);
        }
        reply_entry(reply, entry);
    }
    if !request.skips_acknowledgement {
        visit.mark_active();
    }
    true
}

fn deliver_again(visit: &mut Visit<'_>, mut after: StreamId, limit: usize, reply: &mut Reply) {
    let (start, mut len) = (reply.defer(), 0);
    while len < limit
        && let Some(id) = after.next().and_then(|start| visit.next_held(start))
    {
        if let Some(entry) = visit.log.get(id) {
            let count = visit.group().delivery(id).map_or(0, |delivery| delivery.count);
            visit.deliver(id, visit.now, count.saturating_add(1));
            reply_entry(reply, entry);
        } else {
            reply.array(2);
            reply_id(reply, id);
            reply.null_array();
        }
        (after, len) = (id, len + 1);
    }
    reply.finish_array(start, len);
}
