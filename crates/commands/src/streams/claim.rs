//! XCLAIM and XAUTOCLAIM: taking over entries that another consumer has left undone.

use redoubt_resp::parse_i64;
use redoubt_store::stream::{Log, Stream, StreamId};

use super::consumer::{Reader, Visit};
use super::{ids, no_key_or_group, reply_each, reply_entry, reply_id};
use crate::prelude::*;

pub const XCLAIM: Command = Command::new("xclaim", AtLeast(6), xclaim)
    .flags(&[WRITE, FAST])
    .keys(&[KeySpec::at(1, Access::UPDATES)])
    .tips(ANY_OUTPUT)
    .doc(
        "key group consumer min-idle-time id [id ...] [IDLE ms] [TIME unix-ms] [RETRYCOUNT count] [FORCE] \
         [JUSTID] [LASTID id]",
        "Hands the given pending entries to a consumer, if they have been idle long enough.",
    );

pub const XAUTOCLAIM: Command = Command::new("xautoclaim", AtLeast(6), xautoclaim)
    .flags(&[WRITE, FAST])
    .keys(&[KeySpec::at(1, Access::TRIMS)])
    .tips(ANY_OUTPUT)
    .doc(
        "key group consumer min-idle-time start [COUNT count] [JUSTID]",
        "Scans for pending entries that have been idle long enough, and hands them to a consumer.",
    );

const DEFAULT_COUNT: usize = 100;
const HIGHEST_COUNT: i64 = i64::MAX / 16;
/// How many pending entries XAUTOCLAIM looks at for each that it is asked for.
const ATTEMPTS_PER_ENTRY: usize = 10;

/// The terms on which entries change hands.
#[derive(Default)]
struct Claim {
    min_idle: u64,
    /// In place of now.
    delivered_at: Option<u64>,
    count: Option<u64>,
    /// Also takes entries that are not pending.
    is_forced: bool,
    /// The reply leaves out the fields, and the claim does not count as a delivery.
    is_for_ids: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Outcome {
    Claimed,
    Left,
    /// The entry is no longer in the stream.
    Gone,
}

impl Claim {
    fn new(min_idle: &[u8], command: &str) -> Result<Self> {
        Ok(Self { min_idle: number(min_idle, "min-idle-time", command)?.max(0) as u64, ..Self::default() })
    }

    fn attempt(&self, visit: &mut Visit<'_>, id: StreamId) -> Outcome {
        if visit.log.get(id).is_none() {
            visit.forget(id);
            return Outcome::Gone;
        }
        let deliveries = match visit.group().delivery(id) {
            Some(delivery) if visit.now.saturating_sub(delivery.delivered_at) >= self.min_idle => {
                delivery.count
            }
            None if self.is_forced => 1,
            _ => return Outcome::Left,
        };
        let count = self.count.unwrap_or(deliveries.saturating_add(u64::from(!self.is_for_ids)));
        visit.deliver(id, self.delivered_at.unwrap_or(visit.now), count);
        visit.mark_active();
        Outcome::Claimed
    }

    fn reply(&self, reply: &mut Reply, log: &Log, claimed: &[StreamId]) {
        if self.is_for_ids {
            reply_each(reply, claimed.iter().copied(), reply_id);
        } else {
            reply_each(reply, claimed.iter().filter_map(|&id| log.get(id)), reply_entry);
        }
    }
}

fn number(word: &[u8], what: &str, command: &str) -> Result<i64> {
    parse_i64(word).ok_or_else(|| Error::new(format_args!("Invalid {what} argument for {command}")))
}

fn xclaim(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let reader = Reader { key: args[1], group: args[2], name: args[3] };
    if cx.read::<Stream>(reader.key)?.and_then(|stream| stream.group(reader.group)).is_none() {
        return Err(no_key_or_group(reader.key, reader.group));
    }
    let mut claim = Claim::new(args[4], "XCLAIM")?;
    let mut ids = Vec::from_iter(args[5..].iter().map_while(|word| ids::parse(word).ok()));
    let (mut rest, mut last_id, now) = (&args[5 + ids.len()..], StreamId::MIN, cx.now());
    while let Some(option) = rest.split_off_first() {
        let unknown = || Error::new(format_args!("Unrecognized XCLAIM option '{}'", excerpt(option)));
        let mut value = || rest.split_off_first().copied().ok_or_else(unknown);
        match Keyword::new(option).as_str() {
            "FORCE" => claim.is_forced = true,
            "JUSTID" => claim.is_for_ids = true,
            "IDLE" => claim.delivered_at = now.checked_sub_signed(number(value()?, "IDLE option", "XCLAIM")?),
            "TIME" => claim.delivered_at = number(value()?, "TIME option", "XCLAIM")?.try_into().ok(),
            "RETRYCOUNT" => claim.count = number(value()?, "RETRYCOUNT option", "XCLAIM")?.try_into().ok(),
            "LASTID" => last_id = ids::parse(value()?)?,
            _ => return Err(unknown()),
        }
    }
    // A primary's clock may be ahead of ours, and its time stands.
    claim.delivered_at = claim.delivered_at.filter(|&at| at <= now || cx.is_authority());
    reader.visit(cx, |visit| {
        visit.skip_to(last_id);
        ids.retain(|&id| claim.attempt(visit, id) == Outcome::Claimed);
        claim.reply(reply, visit.log, &ids);
    })
}

fn xautoclaim(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (mut claim, start) = (Claim::new(args[4], "XAUTOCLAIM")?, ids::parse_start(args[5])?);
    let (mut options, mut count) = (Options::new(&args[6..]), DEFAULT_COUNT);
    while let Some(keyword) = options.keyword() {
        match keyword.as_str() {
            "JUSTID" => claim.is_for_ids = true,
            "COUNT" => match parse_i64(options.value()?) {
                Some(value @ 1..=HIGHEST_COUNT) => count = value as usize,
                _ => return Err(Error::fixed("ERR COUNT must be > 0")),
            },
            _ => return Err(Error::SYNTAX),
        }
    }
    Reader { key: args[1], group: args[2], name: args[3] }.visit(cx, |visit| {
        let next_from = |visit: &Visit<'_>, start| visit.group().pending(start).next().map(|(id, _)| id);
        let (mut cursor, mut claimed, mut gone) = (next_from(visit, start), Vec::new(), Vec::new());
        for _ in 0..count * ATTEMPTS_PER_ENTRY {
            let Some(id) = cursor.filter(|_| claimed.len() + gone.len() < count) else { break };
            match claim.attempt(visit, id) {
                Outcome::Claimed => claimed.push(id),
                Outcome::Gone => gone.push(id),
                Outcome::Left => {}
            }
            cursor = id.next().and_then(|start| next_from(visit, start));
        }
        reply.array(3);
        reply_id(reply, cursor.unwrap_or(StreamId::MIN));
        claim.reply(reply, visit.log, &claimed);
        reply_each(reply, gone.into_iter(), reply_id);
    })
}
