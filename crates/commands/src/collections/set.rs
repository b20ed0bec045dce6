//! Sets.

use redoubt_resp::OwnedArgs;
use redoubt_store::{Set, SetLoader};

use super::algebra::{Aggregate, Operand, Operation, Source, count_common};
use super::sample::{distinct, srandmember};
use super::scan::scan;
use super::*;

const READS_KEYS: &[KeySpec] = &[KeySpec::from(1, Access::READS)];
const STORES_FROM_KEYS: &[KeySpec] = &[KeySpec::at(1, Access::OVERWRITES), KeySpec::from(2, Access::READS)];

/// The most members in one of the SREMs that stand for an SPOP.
const MEMBERS_PER_EFFECT: usize = 1024;

pub const COMMANDS: &[Command] = &[
    Command::new("sadd", AtLeast(3), sadd)
        .flags(&[WRITE, DENYOOM, FAST])
        .keys(INSERTS_IN_KEY)
        .doc("key member [member ...]", "Adds members to a set."),
    Command::new("srem", AtLeast(3), srem)
        .flags(&[WRITE, FAST])
        .keys(TRIMS_KEY)
        .doc("key member [member ...]", "Removes members from a set."),
    Command::new("smove", Exactly(4), smove)
        .flags(&[WRITE, FAST])
        .keys(MOVES_BETWEEN_KEYS)
        .doc("source destination member", "Takes a member out of one set and puts it in another."),
    Command::new("spop", AtLeast(2), spop)
        .flags(&[WRITE, FAST])
        .keys(POPS_KEY)
        .tips(ANY_OUTPUT)
        .doc("key [count]", "Takes random members out of a set."),
    Command::new("scard", Exactly(2), size::<Set>)
        .flags(&[READONLY, FAST])
        .keys(INSPECTS_KEY)
        .doc("key", "Counts a set's members."),
    Command::new("sismember", Exactly(3), sismember)
        .flags(&[READONLY, FAST])
        .keys(INSPECTS_KEY)
        .doc("key member", "Says whether a set holds a member."),
    Command::new("smismember", AtLeast(3), smismember)
        .flags(&[READONLY, FAST])
        .keys(READS_KEY)
        .doc("key member [member ...]", "Says for each member whether a set holds it."),
    Command::new("smembers", Exactly(2), smembers)
        .flags(&[READONLY])
        .keys(READS_KEY)
        .tips(ANY_ORDER)
        .doc("key", "Lists a set's members."),
    Command::new("srandmember", AtLeast(2), srandmember)
        .flags(&[READONLY])
        .keys(READS_KEY)
        .tips(ANY_OUTPUT)
        .doc("key [count]", "Picks random members; a negative count allows repeats."),
    Command::new("sscan", AtLeast(3), scan::<Set>)
        .flags(&[READONLY])
        .keys(READS_KEY)
        .tips(ANY_OUTPUT)
        .doc("key cursor [MATCH pattern] [COUNT count]", "Lists a set's members a page at a time."),
    Command::new("sinter", AtLeast(2), |cx, args, reply| list(cx, args, reply, Operation::Intersection))
        .flags(&[READONLY])
        .keys(READS_KEYS)
        .tips(ANY_ORDER)
        .doc("key [key ...]", "Lists the members that all the sets hold."),
    Command::new("sunion", AtLeast(2), |cx, args, reply| list(cx, args, reply, Operation::Union))
        .flags(&[READONLY])
        .keys(READS_KEYS)
        .tips(ANY_ORDER)
        .doc("key [key ...]", "Lists the members that any of the sets holds."),
    Command::new("sdiff", AtLeast(2), |cx, args, reply| list(cx, args, reply, Operation::Difference))
        .flags(&[READONLY])
        .keys(READS_KEYS)
        .tips(ANY_ORDER)
        .doc("key [key ...]", "Lists the members that only the first set holds."),
    Command::new("sinterstore", AtLeast(3), |cx, args, reply| {
        store(cx, args, reply, Operation::Intersection)
    })
    .flags(&[WRITE, DENYOOM])
    .keys(STORES_FROM_KEYS)
    .doc("destination key [key ...]", "Stores the members that all the sets hold."),
    Command::new("sunionstore", AtLeast(3), |cx, args, reply| store(cx, args, reply, Operation::Union))
        .flags(&[WRITE, DENYOOM])
        .keys(STORES_FROM_KEYS)
        .doc("destination key [key ...]", "Stores the members that any of the sets holds."),
    Command::new("sdiffstore", AtLeast(3), |cx, args, reply| store(cx, args, reply, Operation::Difference))
        .flags(&[WRITE, DENYOOM])
        .keys(STORES_FROM_KEYS)
        .doc("destination key [key ...]", "Stores the members that only the first set holds."),
    Command::new("sintercard", AtLeast(3), sintercard)
        .flags(&[READONLY])
        .keys(READS_COUNTED_KEYS)
        .doc("numkeys key [key ...] [LIMIT limit]", "Counts the members that all the sets hold."),
];

fn sadd(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    reply.count(add(cx, args[1], &args[2..])?);
    Ok(())
}

fn add(cx: &mut Context<'_>, key: &[u8], members: &[&[u8]]) -> Result<usize> {
    let limits = cx.limits();
    let set = cx.write_or_create::<Set>(key)?;
    let added = members.iter().filter(|member| set.insert(member, &limits)).count();
    report::<Set>(cx, key, "sadd", added);
    Ok(added)
}

fn srem(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    reply.count(remove(cx, args[1], &args[2..], "srem")?);
    Ok(())
}

fn remove(cx: &mut Context<'_>, key: &[u8], members: &[&[u8]], event: &str) -> Result<usize> {
    let Some(set) = cx.write::<Set>(key)? else { return Ok(0) };
    let removed = members.iter().filter(|member| set.remove(member)).count();
    let left = set.len();
    report_removal::<Set>(cx, key, event, removed, left);
    Ok(removed)
}

fn smove(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let (source, destination) = (args[1], args[2]);
    let holds_member = cx.collection::<Set>(source, Lookup::Write)?.map(|set| set.contains(args[3]));
    if holds_member.is_some() {
        cx.collection::<Set>(destination, Lookup::Write)?;
    }
    if holds_member == Some(true) && source != destination {
        remove(cx, source, &args[3..], "srem")?;
        add(cx, destination, &args[3..])?;
    }
    reply.flag(holds_member == Some(true));
    Ok(())
}

fn spop(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    match args[1..] {
        [key] => pop_one(cx, key, reply),
        [key, count] => pop_many(cx, key, parse::count(count)?, reply),
        _ => Err(Error::SYNTAX),
    }
}

fn pop_one(cx: &mut Context<'_>, key: &[u8], reply: &mut Reply) -> Result {
    let Some(set) = cx.write::<Set>(key)? else {
        reply.null();
        return Ok(());
    };
    let picked = set.random(&mut fastrand::Rng::new()).expect("a stored set is not empty");
    let member = smallvec::SmallVec::<[u8; 64]>::from_slice(&picked);
    set.remove(&member);
    let left = set.len();
    reply.bulk(&member);
    cx.propagate(&[b"SREM", key, &member]);
    report_removal::<Set>(cx, key, "spop", 1, left);
    Ok(())
}

fn pop_many(cx: &mut Context<'_>, key: &[u8], count: usize, reply: &mut Reply) -> Result {
    let Some(set) = cx.collection::<Set>(key, Lookup::Write)? else {
        reply.set(0);
        return Ok(());
    };
    let size = set.len();
    if count >= size {
        write_members(set, reply);
        report::<Set>(cx, key, "spop", size);
        cx.delete(key);
        cx.propagate(&[b"DEL", key]);
        return Ok(());
    }
    let chosen: OwnedArgs = distinct(set, count).into_iter().map(|element| element.name).collect();
    let members = chosen.words();
    reply.set(count);
    members.iter().for_each(|member| reply.bulk(member));
    remove(cx, key, &members, "spop")?;
    for batch in members.chunks(MEMBERS_PER_EFFECT) {
        propagate_with(cx, &[b"SREM", key], batch.iter().copied());
    }
    Ok(())
}

fn sismember(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    reply.flag(cx.read::<Set>(args[1])?.is_some_and(|set| set.contains(args[2])));
    Ok(())
}

fn smismember(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let set = cx.read::<Set>(args[1])?;
    reply.array(args.len() - 2);
    args[2..].iter().for_each(|member| reply.flag(set.is_some_and(|set| set.contains(member))));
    Ok(())
}

fn smembers(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    write_members(cx.read(args[1])?.unwrap_or(&Set::default()), reply);
    Ok(())
}

fn write_members(set: &Set, reply: &mut Reply) {
    reply.set(set.len());
    set.iter().for_each(|member| reply.bulk(member));
}

fn operands<'a>(cx: &'a mut Context<'_>, keys: &[&[u8]]) -> Result<Vec<Operand<'a>>> {
    let sets = cx.read_all::<Set>(keys)?;
    Ok(sets.into_iter().map(|set| Operand::new(set.map_or(Source::Missing, Source::Set))).collect())
}

fn list(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply, operation: Operation) -> Result {
    let members = operation.apply(operands(cx, &args[1..])?, Aggregate::Sum);
    reply.set(members.len());
    members.into_iter().for_each(|(member, _)| reply.bulk(member));
    Ok(())
}

fn store(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply, operation: Operation) -> Result {
    let mut result = SetLoader::new(&cx.limits());
    for (member, _) in operation.apply(operands(cx, &args[2..])?, Aggregate::Sum) {
        result.push(&member);
    }
    let event = match operation {
        Operation::Intersection => "sinterstore",
        Operation::Union => "sunionstore",
        Operation::Difference => "sdiffstore",
    };
    store_result(cx, args[1], result.finish(), event, reply);
    Ok(())
}

fn sintercard(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let key_count = at_least(1, args[1], "ERR numkeys should be greater than 0")?;
    let too_few = Error::fixed("ERR Number of keys can't be greater than number of args");
    let (keys, options) = args[2..].split_at_checked(key_count).ok_or(too_few)?;
    let (mut options, mut limit) = (Options::new(options), 0);
    while let Some(option) = options.keyword() {
        match option.as_str() {
            "LIMIT" => limit = at_least(0, options.value()?, "ERR LIMIT can't be negative")?,
            _ => return Err(Error::SYNTAX),
        }
    }
    reply.count(count_common(operands(cx, keys)?, limit));
    Ok(())
}
