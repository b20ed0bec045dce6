//! Places, kept in a sorted set whose scores are geohashes.

mod area;
mod cell;
mod point;
mod query;
mod search;

use redoubt_store::SortedSet;

use crate::prelude::*;
use cell::{Cell, FINEST_LEVEL};
use point::Point;

const READS_KEY: KeySpec = KeySpec::at(1, Access::READS);

pub const COMMANDS: &[Command] = &[
    Command::new("geoadd", AtLeast(5), geoadd)
        .flags(&[WRITE, DENYOOM])
        .keys(&[KeySpec::at(1, Access::UPDATES)])
        .doc(
            "key [NX|XX] [CH] longitude latitude member [longitude latitude member ...]",
            "Adds or moves places.",
        ),
    Command::new("geopos", AtLeast(2), geopos)
        .flags(&[READONLY])
        .keys(&[READS_KEY])
        .doc("key [member [member ...]]", "Returns the longitude and latitude of places."),
    Command::new("geohash", AtLeast(2), geohash)
        .flags(&[READONLY])
        .keys(&[READS_KEY])
        .doc("key [member [member ...]]", "Returns the standard geohash of places."),
    Command::new("geodist", AtLeast(4), geodist)
        .flags(&[READONLY])
        .keys(&[READS_KEY])
        .doc("key member1 member2 [M|KM|FT|MI]", "Returns the distance between two places."),
    search::GEOSEARCH,
    search::GEOSEARCHSTORE,
    search::GEORADIUS,
    search::GEORADIUS_RO,
    search::GEORADIUSBYMEMBER,
    search::GEORADIUSBYMEMBER_RO,
];

fn parse_point(longitude: &[u8], latitude: &[u8]) -> Result<Point> {
    let (longitude, latitude) = (parse::float(longitude)?, parse::float(latitude)?);
    let point = Some(Point { longitude, latitude }).filter(|point| point.is_on_the_map());
    point.ok_or_else(|| {
        Error::new(format_args!("invalid longitude,latitude pair {longitude:.6},{latitude:.6}"))
    })
}

/// How many metres a unit has.
fn parse_unit(word: &[u8]) -> Result<f64> {
    match Keyword::new(word).as_str() {
        "M" => Ok(1.0),
        "KM" => Ok(1000.0),
        "FT" => Ok(0.3048),
        "MI" => Ok(1609.34),
        _ => Err(Error::fixed("ERR unsupported unit provided. please use M, KM, FT, MI")),
    }
}

fn position(places: Option<&SortedSet>, member: &[u8]) -> Option<Point> {
    Some(Cell::from_score(places?.score(member)?).centre())
}

fn reply_point(reply: &mut Reply, point: Point) {
    reply.array(2);
    reply.double(point.longitude);
    reply.double(point.latitude);
}

fn reply_distance(reply: &mut Reply, distance: f64) {
    let ten_thousandths = (distance * 1e4).round_ties_even() as u64;
    reply.bulk(format!("{}.{:04}", ten_thousandths / 10_000, ten_thousandths % 10_000));
}

fn geoadd(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let is_option = |word: &&&[u8]| matches!(Keyword::new(word).as_str(), "NX" | "XX" | "CH");
    let (options, triples) = args[2..].split_at(args[2..].iter().take_while(is_option).count());
    let [only_new, only_old, counts_moves] =
        ["NX", "XX", "CH"].map(|option| options.iter().any(|word| parse::is(word, option)));
    if triples.is_empty() || triples.len() % 3 != 0 || (only_new && only_old) {
        return Err(Error::SYNTAX);
    }
    let scored = triples.as_chunks().0.iter().map(|&[longitude, latitude, member]| {
        Ok((member, Cell::around(parse_point(longitude, latitude)?, FINEST_LEVEL).scores().start))
    });
    let (key, scored, limits) = (args[1], scored.collect::<Result<Vec<_>>>()?, cx.limits());
    if only_old && cx.collection::<SortedSet>(key, Lookup::Quiet)?.is_none() {
        reply.count(0);
        return Ok(());
    }
    let (places, mut added, mut moved) = (cx.write_or_create::<SortedSet>(key)?, 0, 0);
    for (member, score) in scored {
        match places.score(member) {
            None if !only_old => added += 1,
            Some(old) if !only_new && old != score => moved += 1,
            _ => continue,
        }
        places.insert(member, score, &limits);
    }
    if added + moved > 0 {
        cx.changed(key, Class::SORTED_SET, "zadd");
        cx.count_changes(added + moved - 1);
    }
    reply.count(if counts_moves { added + moved } else { added });
    Ok(())
}

fn geopos(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let places = cx.read(args[1])?;
    reply.array(args.len() - 2);
    for member in &args[2..] {
        match position(places, member) {
            Some(point) => reply_point(reply, point),
            None => reply.null_array(),
        }
    }
    Ok(())
}

fn geohash(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let places = cx.read(args[1])?;
    reply.array(args.len() - 2);
    args[2..]
        .iter()
        .for_each(|member| reply.optional_bulk(position(places, member).map(cell::standard_geohash)));
    Ok(())
}

fn geodist(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let unit = match args[4..] {
        [] => 1.0,
        [unit] => parse_unit(unit)?,
        _ => return Err(Error::SYNTAX),
    };
    let places = cx.read(args[1])?;
    match position(places, args[2]).zip(position(places, args[3])) {
        Some((from, to)) => reply_distance(reply, from.distance_to(to) / unit),
        None => reply.null(),
    }
    Ok(())
}
