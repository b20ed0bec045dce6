//! Lists.

mod ends;
mod indexed;

use redoubt_store::End::{Head, Tail};

use self::ends::{Creation, blmove, blmpop, blocking_pop, brpoplpush, lmove, lmpop, pop, push, rpoplpush};
use self::indexed::{lindex, linsert, lpos, lrange, lrem, lset, ltrim};
use super::pop::{POPS_COUNTED_KEYS, POPS_COUNTED_KEYS_AFTER_TIMEOUT, POPS_KEYS_BEFORE_TIMEOUT};
use super::*;

pub const COMMANDS: &[Command] = &[
    Command::new("lpush", AtLeast(3), |cx, args, reply| push(cx, args, reply, Head, Creation::Allowed))
        .flags(&[WRITE, DENYOOM, FAST])
        .keys(INSERTS_IN_KEY)
        .doc("key element [element ...]", "Adds elements at a list's head."),
    Command::new("rpush", AtLeast(3), |cx, args, reply| push(cx, args, reply, Tail, Creation::Allowed))
        .flags(&[WRITE, DENYOOM, FAST])
        .keys(INSERTS_IN_KEY)
        .doc("key element [element ...]", "Adds elements at a list's tail."),
    Command::new("lpushx", AtLeast(3), |cx, args, reply| push(cx, args, reply, Head, Creation::Forbidden))
        .flags(&[WRITE, DENYOOM, FAST])
        .keys(INSERTS_IN_KEY)
        .doc("key element [element ...]", "Adds elements at the head of a list that exists."),
    Command::new("rpushx", AtLeast(3), |cx, args, reply| push(cx, args, reply, Tail, Creation::Forbidden))
        .flags(&[WRITE, DENYOOM, FAST])
        .keys(INSERTS_IN_KEY)
        .doc("key element [element ...]", "Adds elements at the tail of a list that exists."),
    Command::new("lpop", AtLeast(2), |cx, args, reply| pop(cx, args, reply, Head))
        .flags(&[WRITE, FAST])
        .keys(POPS_KEY)
        .doc("key [count]", "Takes elements from a list's head."),
    Command::new("rpop", AtLeast(2), |cx, args, reply| pop(cx, args, reply, Tail))
        .flags(&[WRITE, FAST])
        .keys(POPS_KEY)
        .doc("key [count]", "Takes elements from a list's tail."),
    Command::new("blpop", AtLeast(3), |cx, args, reply| blocking_pop(cx, args, reply, Head))
        .flags(&[WRITE, BLOCKING])
        .keys(POPS_KEYS_BEFORE_TIMEOUT)
        .doc("key [key ...] timeout", "Takes the head of the first list that has one, waiting if need be."),
    Command::new("brpop", AtLeast(3), |cx, args, reply| blocking_pop(cx, args, reply, Tail))
        .flags(&[WRITE, BLOCKING])
        .keys(POPS_KEYS_BEFORE_TIMEOUT)
        .doc("key [key ...] timeout", "Takes the tail of the first list that has one, waiting if need be."),
    Command::new("lmpop", AtLeast(4), lmpop).flags(&[WRITE]).keys(POPS_COUNTED_KEYS).doc(
        "numkeys key [key ...] LEFT|RIGHT [COUNT count]",
        "Takes elements from the first list that has any.",
    ),
    Command::new("blmpop", AtLeast(5), blmpop)
        .flags(&[WRITE, BLOCKING])
        .keys(POPS_COUNTED_KEYS_AFTER_TIMEOUT)
        .doc("timeout numkeys key [key ...] LEFT|RIGHT [COUNT count]", "LMPOP, waiting if need be."),
    Command::new("lmove", Exactly(5), lmove)
        .flags(&[WRITE, DENYOOM])
        .keys(MOVES_BETWEEN_KEYS)
        .doc("source destination LEFT|RIGHT LEFT|RIGHT", "Moves an element between the ends of two lists."),
    Command::new("blmove", Exactly(6), blmove)
        .flags(&[WRITE, DENYOOM, BLOCKING])
        .keys(MOVES_BETWEEN_KEYS)
        .doc("source destination LEFT|RIGHT LEFT|RIGHT timeout", "LMOVE, waiting if need be."),
    Command::new("rpoplpush", Exactly(3), rpoplpush)
        .flags(&[WRITE, DENYOOM])
        .keys(MOVES_BETWEEN_KEYS)
        .doc("source destination", "Moves one list's tail to another's head."),
    Command::new("brpoplpush", Exactly(4), brpoplpush)
        .flags(&[WRITE, DENYOOM, BLOCKING])
        .keys(MOVES_BETWEEN_KEYS)
        .doc("source destination timeout", "RPOPLPUSH, waiting if need be."),
    Command::new("llen", Exactly(2), size::<List>)
        .flags(&[READONLY, FAST])
        .keys(INSPECTS_KEY)
        .doc("key", "Counts a list's elements."),
    Command::new("lindex", Exactly(3), lindex)
        .flags(&[READONLY])
        .keys(READS_KEY)
        .doc("key index", "Gives the element at an index."),
    Command::new("lrange", Exactly(4), lrange)
        .flags(&[READONLY])
        .keys(READS_KEY)
        .doc("key start stop", "Lists the elements between two indexes."),
    Command::new("lpos", AtLeast(3), lpos)
        .flags(&[READONLY])
        .keys(READS_KEY)
        .doc("key element [RANK rank] [COUNT count] [MAXLEN len]", "Finds the indexes of an element."),
    Command::new("lset", Exactly(4), lset)
        .flags(&[WRITE, DENYOOM])
        .keys(UPDATES_KEY)
        .doc("key index element", "Replaces the element at an index."),
    Command::new("linsert", Exactly(5), linsert)
        .flags(&[WRITE, DENYOOM])
        .keys(INSERTS_IN_KEY)
        .doc("key BEFORE|AFTER pivot element", "Adds an element next to another."),
    Command::new("lrem", Exactly(4), lrem)
        .flags(&[WRITE])
        .keys(TRIMS_KEY)
        .doc("key count element", "Removes copies of an element; from the tail if the count is negative."),
    Command::new("ltrim", Exactly(4), ltrim)
        .flags(&[WRITE])
        .keys(TRIMS_KEY)
        .doc("key start stop", "Keeps only the elements between two indexes."),
];
