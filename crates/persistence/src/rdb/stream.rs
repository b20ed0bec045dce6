//! Streams in an RDB: nodes of entries as listpacks, then counters, then consumer groups.
//!
//! A node opens with its counts of live and deleted entries and a list of field names. Each entry
//! has flags, its id as a difference from the node's, its values (with names, unless they are the
//! node's), and the number of elements that it took.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};

use redoubt_store::Stream;
use redoubt_store::stream::{ChunkLimits, Consumer, Entries, Group, History, StreamId};

use super::Cause;
use super::format::kind;
use super::input::Input;
use super::output::Output;
use super::packed::{Element, listpack};

const DELETED: i64 = 1;
const SAME_FIELDS: i64 = 2;
/// A group's count of entries read, when it is not known.
const UNKNOWN: u64 = u64::MAX;

/// Writes the body of a [`kind::STREAM_WITH_HISTORY`].
pub(super) fn write(out: &mut Output<impl Write>, stream: &Stream) -> io::Result<()> {
    let log = stream.log();
    out.count(log.chunk_count());
    for entries in (0..).map_while(|index| log.chunk(index)) {
        let (id, node) = encode_node(entries);
        out.string(&id.to_bytes())?;
        out.string(&node)?;
    }
    let history = log.history();
    out.count(log.len());
    for id in [history.last_id, log.first_id(), history.max_deleted_id] {
        write_id(out, id);
    }
    out.length(history.entries_added);
    out.count(stream.group_count());
    stream.groups().try_for_each(|(name, group)| write_group(out, name, group))
}

fn encode_node(entries: Entries<'_>) -> (StreamId, Vec<u8>) {
    let entries: Vec<_> = entries.collect();
    let first = &entries[0];
    let names: Vec<_> = first.fields.clone().map(|(name, _)| name).collect();
    let mut node = listpack::Builder::new();
    for count in [entries.len(), 0, names.len()] {
        node.integer(count as i64);
    }
    names.iter().for_each(|name| node.string(name));
    node.integer(0);
    for entry in &entries {
        let has_same_fields = entry.fields.clone().map(|(name, _)| name).eq(names.iter().copied());
        let count = entry.fields.len() as i64;
        node.integer(if has_same_fields { SAME_FIELDS } else { 0 });
        node.integer(entry.id.ms.wrapping_sub(first.id.ms) as i64);
        node.integer(entry.id.seq.wrapping_sub(first.id.seq) as i64);
        if !has_same_fields {
            node.integer(count);
        }
        for (name, value) in entry.fields.clone() {
            if !has_same_fields {
                node.string(name);
            }
            node.string(value);
        }
        node.integer(if has_same_fields { 3 + count } else { 4 + 2 * count });
    }
    (first.id, node.finish())
}

fn write_group(out: &mut Output<impl Write>, name: &[u8], group: &Group) -> io::Result<()> {
    out.string(name)?;
    write_id(out, group.last_delivered);
    out.length(group.entries_read.unwrap_or(UNKNOWN));
    out.count(group.pending_count());
    for (id, delivery) in group.pending(StreamId::MIN) {
        out.raw(&id.to_bytes());
        out.time(Some(delivery.delivered_at));
        out.length(delivery.count);
        out.drain_if_full()?;
    }
    out.count(group.consumer_count());
    for consumer in group.consumers() {
        out.string(consumer.name())?;
        out.time(Some(consumer.seen_at));
        out.count(consumer.pending_count());
        for id in consumer.pending(StreamId::MIN) {
            out.raw(&id.to_bytes());
            out.drain_if_full()?;
        }
    }
    Ok(())
}

fn write_id(out: &mut Output<impl Write>, id: StreamId) {
    out.length(id.ms);
    out.length(id.seq);
}

fn consumers(stream: &Stream) -> impl Iterator<Item = &Consumer> {
    stream.groups().flat_map(|(_, group)| group.consumers())
}

/// When each consumer was last active, in order, unless a reader would assume just that.
pub(crate) fn activity(stream: &Stream) -> Option<Vec<u8>> {
    let times = || consumers(stream).flat_map(|one| one.active_at.unwrap_or(UNKNOWN).to_le_bytes()).collect();
    consumers(stream).any(|one| one.active_at != Some(one.seen_at)).then(times)
}

/// Restores what [`activity`] saved.
pub(crate) fn apply_activity(stream: &mut Stream, activity: &[u8]) {
    let names = |(group, members): (&[u8], &Group)| -> Vec<_> {
        members.consumers().map(|one| (group.to_vec(), one.name().to_vec())).collect()
    };
    let names: Vec<_> = stream.groups().flat_map(names).collect();
    for ((group, name), time) in names.iter().zip(activity.as_chunks().0) {
        if let Some(consumer) = stream.group_mut(group).and_then(|(group, _)| group.consumer_mut(name)) {
            consumer.active_at = i64::from_le_bytes(*time).try_into().ok();
        }
    }
}

/// Reads the body of any of the stream types.
pub(super) fn read(input: &mut Input<impl Read>, kind: u8, limits: ChunkLimits) -> Result<Stream, Cause> {
    let mut stream = Stream::default();
    for _ in 0..input.length()? {
        let id = input.string()?.try_into().map_err(|_| Cause::Corrupt("a stream node has no id"))?;
        decode_node(&mut stream, StreamId::from_bytes(id), input.string()?, limits)
            .ok_or(Cause::Corrupt("a stream node is malformed or out of order"))?;
    }
    // Early versions of Redis could miscount, so the entries decide what the length is.
    let length = input.length()?.max(stream.len() as u64);
    let mut history =
        History { last_id: read_id(input)?, entries_added: length, max_deleted_id: StreamId::MIN };
    if kind >= kind::STREAM_WITH_HISTORY {
        let _first = read_id(input)?;
        history.max_deleted_id = read_id(input)?;
        history.entries_added = input.length()?;
    }
    if stream.log_mut().set_history(history).is_err() {
        return Err(Cause::Corrupt("a stream's last id contradicts its entries"));
    }
    for _ in 0..input.length()? {
        let name = input.string()?.to_vec();
        let last_delivered = read_id(input)?;
        let entries_read = match kind {
            kind::STREAM => stream.log().added_through(last_delivered),
            _ => Some(input.length()?).filter(|&read| read != UNKNOWN),
        };
        let mut group = Group::new(last_delivered, entries_read);
        read_consumers(input, kind, &mut group)?;
        if !stream.create_group(&name, group) {
            return Err(Cause::Corrupt("a stream has two groups of one name"));
        }
    }
    if kind >= kind::REDIS_STREAM_WITH_PRODUCERS {
        skip_producers(input)?;
    }
    Ok(stream)
}

/// Skips the short-lived state by which Redis 8.6 drops a producer's repeated messages.
fn skip_producers(input: &mut Input<impl Read>) -> Result<(), Cause> {
    let (_duration, _capacity) = (input.length()?, input.length()?);
    for _ in 0..input.length()? {
        input.string()?;
        for _ in 0..input.length()? {
            input.string()?;
            read_id(input)?;
        }
    }
    let (_added, _repeated) = (input.length()?, input.length()?);
    Ok(())
}

fn decode_node(stream: &mut Stream, base: StreamId, node: &[u8], limits: ChunkLimits) -> Option<()> {
    fn integer(rest: &mut &[Element<'_>]) -> Option<i64> {
        rest.split_off_first()?.integer()
    }
    fn count(rest: &mut &[Element<'_>]) -> Option<usize> {
        integer(rest)?.try_into().ok()
    }
    let elements = listpack::decode(node)?;
    let rest = &mut &elements[..];
    let (live, _deleted, name_count) = (count(rest)?, count(rest)?, count(rest)?);
    let names: Vec<_> = rest.split_off(..name_count)?.iter().map(|name| name.to_bytes()).collect();
    integer(rest).filter(|&end| end == 0)?;

    let before = stream.len();
    while !rest.is_empty() {
        let flags = integer(rest)?;
        let ms = base.ms.wrapping_add_signed(integer(rest)?);
        let id = StreamId::new(ms, base.seq.wrapping_add_signed(integer(rest)?));
        let has_same_fields = flags & SAME_FIELDS != 0;
        let length = if has_same_fields { names.len() } else { count(rest)?.checked_mul(2)? };
        let words: Vec<_> = rest.split_off(..length)?.iter().map(|word| word.to_bytes()).collect();
        let _elements_taken = integer(rest)?;
        let log = stream.log_mut();
        if words.is_empty() {
            return None;
        } else if flags & DELETED != 0 {
            continue;
        } else if has_same_fields {
            log.append(id, names.iter().zip(&words).map(|(name, value)| (&**name, &**value)), limits).ok()?;
        } else {
            log.append(id, words.chunks(2).map(|pair| (&*pair[0], &*pair[1])), limits).ok()?;
        }
    }
    (stream.len() - before == live).then_some(())
}

fn read_consumers(input: &mut Input<impl Read>, kind: u8, group: &mut Group) -> Result<(), Cause> {
    const CONTRADICTION: Cause = Cause::Corrupt("a stream group's pending entries contradict its consumers'");
    let mut unclaimed = BTreeMap::new();
    for _ in 0..input.length()? {
        let id = StreamId::from_bytes(input.array()?);
        if unclaimed.insert(id, (input.time()?.max(0) as u64, input.length()?)).is_some() {
            return Err(CONTRADICTION);
        }
    }
    for _ in 0..input.length()? {
        let name = input.string()?.to_vec();
        let seen_at = input.time()?.max(0) as u64;
        let active_at =
            if kind >= kind::STREAM_WITH_ACTIVITY { input.time()?.try_into().ok() } else { Some(seen_at) };
        if !group.create_consumer(&name, seen_at, active_at) {
            return Err(Cause::Corrupt("a stream group has two consumers of one name"));
        }
        for _ in 0..input.length()? {
            let id = StreamId::from_bytes(input.array()?);
            let (delivered_at, count) = unclaimed.remove(&id).ok_or(CONTRADICTION)?;
            group.assign(id, &name, delivered_at, count);
        }
    }
    if kind >= kind::REDIS_STREAM_WITH_RELEASED && input.length()? > 0 {
        return Err(Cause::Unsupported("stream entries that XNACK released"));
    }
    if unclaimed.is_empty() { Ok(()) } else { Err(CONTRADICTION) }
}

fn read_id(input: &mut Input<impl Read>) -> Result<StreamId, Cause> {
    Ok(StreamId::new(input.length()?, input.length()?))
}
