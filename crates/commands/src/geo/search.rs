//! Finding the places in an area.

use std::ops::Bound::{Excluded, Included};

use redoubt_store::{Entry, SortedSet};

use super::cell::Cell;
use super::point::Point;
use super::query::{Form, Order, Query, Storing};
use super::{READS_KEY, reply_distance, reply_point};
use crate::prelude::*;
use crate::{Span, Start};

pub const GEOSEARCH: Command = Command::new("geosearch", AtLeast(7), |cx, args, reply| {
    search(cx, args, reply, Form::Search, Storing::Never)
})
.flags(&[READONLY])
.keys(&[READS_KEY])
.doc(
    "key [FROMMEMBER member] [FROMLONLAT longitude latitude] [BYRADIUS radius unit] \
             [BYBOX width height unit] [ASC|DESC] [COUNT count [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH]",
    "Returns the places in a circle or a box.",
);

pub const GEOSEARCHSTORE: Command = Command::new("geosearchstore", AtLeast(8), |cx, args, reply| {
    search(cx, args, reply, Form::Search, Storing::Always)
})
.flags(&[WRITE, DENYOOM])
.keys(&[KeySpec::at(1, Access::OVERWRITES), KeySpec::at(2, Access::READS)])
.doc(
    "destination source [FROMMEMBER member] [FROMLONLAT longitude latitude] [BYRADIUS radius unit] \
     [BYBOX width height unit] [ASC|DESC] [COUNT count [ANY]] [STOREDIST]",
    "Stores the places in a circle or a box under another key.",
);

pub const GEORADIUS: Command = Command::new("georadius", AtLeast(6), |cx, args, reply| {
    search(cx, args, reply, Form::AroundPoint, Storing::Optional)
})
.flags(&[WRITE, DENYOOM])
.keys(&[READS_KEY, destination_after("STORE", 6), destination_after("STOREDIST", 6)])
.key_finder(find_keys::<6>)
.doc(
    "key longitude latitude radius M|KM|FT|MI [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] \
     [ASC|DESC] [STORE key] [STOREDIST key]",
    "Returns or stores the places near a point.",
);

pub const GEORADIUS_RO: Command = Command::new("georadius_ro", AtLeast(6), |cx, args, reply| {
    search(cx, args, reply, Form::AroundPoint, Storing::Never)
})
.flags(&[READONLY])
.keys(&[READS_KEY])
.doc(
    "key longitude latitude radius M|KM|FT|MI [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC|DESC]",
    "Returns the places near a point.",
);

pub const GEORADIUSBYMEMBER: Command = Command::new("georadiusbymember", AtLeast(5), |cx, args, reply| {
    search(cx, args, reply, Form::AroundMember, Storing::Optional)
})
.flags(&[WRITE, DENYOOM])
.keys(&[READS_KEY, destination_after("STORE", 5), destination_after("STOREDIST", 5)])
.key_finder(find_keys::<5>)
.doc(
    "key member radius M|KM|FT|MI [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC|DESC] \
     [STORE key] [STOREDIST key]",
    "Returns or stores the places near another.",
);

pub const GEORADIUSBYMEMBER_RO: Command =
    Command::new("georadiusbymember_ro", AtLeast(5), |cx, args, reply| {
        search(cx, args, reply, Form::AroundMember, Storing::Never)
    })
    .flags(&[READONLY])
    .keys(&[READS_KEY])
    .doc(
        "key member radius M|KM|FT|MI [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC|DESC]",
        "Returns the places near another.",
    );

const fn destination_after(keyword: &'static str, from: isize) -> KeySpec {
    let span = Span::Range { last: 0, step: 1, limit: 0 };
    KeySpec { start: Start::After { keyword, from }, span, access: Access::OVERWRITES }
}

/// Reports every destination: the last one is written, and a specification would find only the first.
fn find_keys<const FIRST_OPTION: usize>(words: &[&[u8]], report: &mut dyn FnMut(usize, Access)) {
    report(1, Access::READS);
    let mut options = FIRST_OPTION..words.len();
    while options.any(|index| parse::is(words[index], "STORE") || parse::is(words[index], "STOREDIST")) {
        options.next().into_iter().for_each(|index| report(index, Access::OVERWRITES));
    }
}

struct Found<'a> {
    member: &'a [u8],
    score: f64,
    point: Point,
    /// In the query's unit.
    distance: f64,
}

fn search(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply, form: Form, storing: Storing) -> Result {
    let limits = cx.limits();
    let places = cx.read(args[storing.source_index()])?;
    let query = Query::parse(args.words(), form, storing, places)?;
    let found = places.map(|places| find(places, &query)).unwrap_or_default();
    let Some(destination) = query.destination else {
        reply.array(found.len());
        found.iter().for_each(|place| reply_place(reply, place, &query));
        return Ok(());
    };
    let mut result = SortedSet::default();
    for place in found {
        result.insert(
            place.member,
            if query.stores_distance { place.distance } else { place.score },
            &limits,
        );
    }
    reply.count(result.len());
    if result.is_empty() {
        cx.delete(destination);
    } else {
        cx.count_changes(result.len() - 1);
        cx.store(Entry::new(destination, result, None));
        let event = if form == Form::Search { "geosearchstore" } else { "georadiusstore" };
        cx.changed(destination, Class::SORTED_SET, event);
    }
    Ok(())
}

fn find<'a>(places: &'a SortedSet, query: &Query<'_>) -> Vec<Found<'a>> {
    let Some(area) = query.area() else { return Vec::new() };
    let candidates = area.cells().into_iter().flat_map(|cell| {
        let scores = cell.scores();
        places.range(places.ranks_by_score(Included(scores.start), Excluded(scores.end)))
    });
    let inside = candidates.filter_map(|(member, score)| {
        let point = Cell::from_score(score).centre();
        Some(Found { member, score, point, distance: area.distance_if_inside(point)? / query.unit })
    });
    let count = query.count.unwrap_or(usize::MAX);
    let mut found = Vec::from_iter(inside.take(if query.takes_any { count } else { usize::MAX }));
    match query.order.or((query.count.is_some() && !query.takes_any).then_some(Order::Nearest)) {
        Some(Order::Nearest) => found.sort_by(|a, b| a.distance.total_cmp(&b.distance)),
        Some(Order::Farthest) => found.sort_by(|a, b| b.distance.total_cmp(&a.distance)),
        None => {}
    }
    found.truncate(count);
    found
}

fn reply_place(reply: &mut Reply, place: &Found<'_>, query: &Query<'_>) {
    if query.details() > 0 {
        reply.array(1 + query.details());
    }
    reply.bulk(place.member);
    if query.with_distance {
        reply_distance(reply, place.distance);
    }
    if query.with_score {
        reply.integer(place.score as i64);
    }
    if query.with_point {
        reply_point(reply, place.point);
    }
}
