//! Asks a server for its report, in one round trip.

use std::collections::BTreeMap;
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use redis::{FromRedisValue, Value};

use super::{Agreement, Cause, Listing, Member, Node, Promotion, Report, Role, Sentinel, View};
use crate::api::Kind;
use crate::desired::Desired;
use crate::links::{Link, words};
use crate::names::{Group, Names, Seat};

/// How long a failed move of slots is reported, and so how long it is until the next attempt.
const MIGRATION_BACKOFF: Duration = Duration::from_secs(5);

/// The server's report, or why there is none, in words that follow the pod's name.
pub async fn report(
    want: &Desired,
    seat: Seat,
    link: &mut Link,
    directives: &[String],
) -> Result<Report, String> {
    let names = &want.names;
    let mut commands = vec![words(["INFO", "replication", "memory", "keyspace", "redoubt"])];
    commands.extend(match (names.kind, seat.group) {
        (_, Group::Sentinels) => {
            ["MASTER", "MEMBERS"].map(|it| words(["SENTINEL", it, &want.master_name])).into()
        }
        (Kind::Cluster, _) => {
            ["INFO", "MEMBERS", "GETSLOTMIGRATIONS"].map(|it| words(["CLUSTER", it])).into()
        }
        (Kind::Sentinel, _) => vec![],
    });
    if seat.group != Group::Sentinels && !directives.is_empty() {
        commands.push([words(["CONFIG", "GET"]), directives.to_vec()].concat());
    }
    let replies = link.poll(&commands).await?;
    let mut replies = Replies(replies.into_iter());

    let info = Fields::of_info(&replies.next::<String>()?);
    // Addresses are reused, so whoever answers may not be the pod that was meant.
    if info.text("member_name") != names.pod(seat) || info.text("deployment_id") != names.deployment_id() {
        return Err("has an address at which another server answers".into());
    }
    let (view, unready) = match (names.kind, seat.group) {
        (_, Group::Sentinels) => sentinel(names, &replies.next()?, &replies.next::<Vec<_>>()?)?,
        (Kind::Cluster, _) => {
            let state = Fields::of_info(&replies.next::<String>()?);
            node(names, &state, &replies.next::<String>()?, &replies.next::<Vec<_>>()?)?
        }
        (Kind::Sentinel, _) => (View::Supervised, why_unready(&info).map(Into::into)),
    };
    let (role, epoch) = match &view {
        View::Sentinel(_) => (Role::Sentinel, 0),
        View::Node(node) => (role(node.myself.follows.is_some()), node.myself.epoch),
        View::Supervised => (role(info.text("role") == "slave"), info.get("supervision_epoch")?),
    };
    let agreement = agreement(&info);
    let unready = match agreement {
        Agreement::Waiting { .. } => Some("waits for a majority of its shard's copies".into()),
        Agreement::Async => unready,
        _ => unready.or((info.text("ready") == "0").then(|| "does not count toward a majority yet".into())),
    };
    Ok(Report {
        role,
        epoch,
        unready,
        agreement,
        replicating: info.text("master_link_status") == "up",
        used_memory: info.get("used_memory").unwrap_or(0),
        max_memory: info.get("maxmemory").unwrap_or(0),
        directives: if replies.0.len() > 0 { replies.next::<Fields>()?.0 } else { BTreeMap::new() },
        users_file: info.text("users_file_sha256").into(),
        users_error: (info.text("credentials_status") == "err")
            .then(|| info.text("credentials_error").into()),
        is_empty: !info.0.values().any(|value| value.starts_with("keys="))
            && info.get("number_of_libraries") == Ok(0),
        external_addresses: info.0.get("external_addresses").cloned(),
        view,
    })
}

/// A server's view, and why it is not ready.
type Reading = Result<(View, Option<String>), String>;

fn node(names: &Names, state: &Fields, members: &str, migrations: &[Fields]) -> Reading {
    let (mut myself, mut peers) = (None, Vec::new());
    for line in members.lines().map(|line| Fields::of_pairs(line.split(' '), '=')) {
        let member = Member {
            id: line.get("id")?,
            seat: names.seat_of(line.text("name")),
            ip: line.get("ip").ok(),
            follows: (line.text("role") == "replica").then(|| line.text("primary").into()),
            epoch: line.get("epoch")?,
            reachable: line.text("health") == "ok",
            voter: line.text("voter") == "yes",
            slots: line.get("slots")?,
        };
        match line.text("myself") {
            "yes" => myself = Some((member, line.text("name").to_string())),
            _ => peers.push(member),
        }
    }
    let (myself, name) = myself.ok_or("does not list itself as a member")?;
    let promotion = match state.text("redoubt_promotion_kind") {
        "none" => None,
        kind => Some(Promotion {
            epoch: state.get("redoubt_promotion_epoch")?,
            cause: cause(kind),
            from: state.text("redoubt_promotion_from").into(),
            to: name,
        }),
    };
    let is_recent = |job: &Fields| {
        let at = Duration::from_secs(job.get("last_update_time").unwrap_or(0));
        SystemTime::UNIX_EPOCH.elapsed().is_ok_and(|now| now.abs_diff(at) < MIGRATION_BACKOFF)
    };
    let node = Node {
        myself,
        peers,
        promotion,
        migrating: migrations
            .iter()
            .any(|job| !["success", "failed", "cancelled"].contains(&job.text("state"))),
        failed_migration: (migrations.iter().find(|job| job.text("operation") == "EXPORT"))
            .filter(|job| job.text("state") == "failed" && is_recent(job))
            .map(|job| job.text("message").into()),
        voters_spread: state.text("redoubt_voters_survive_domain_loss") == "1",
    };
    let unready = (state.text("redoubt_ready") != "1")
        .then(|| format!("is {}{}", state.text("redoubt_state"), awaited(state.text("redoubt_waiting_for"))));
    Ok((View::Node(Box::new(node)), unready))
}

fn agreement(info: &Fields) -> Agreement {
    match info.text("durability_state") {
        "forming" => Agreement::Forming,
        "sync" => Agreement::Sync,
        "electing" => Agreement::Electing,
        "waiting" => Agreement::Waiting {
            occasion: info.text("durability_wait_id").into(),
            missing: info.text("durability_missing").split_terminator(',').map(Into::into).collect(),
        },
        _ => Agreement::Async,
    }
}

fn role(is_replica: bool) -> Role {
    if is_replica { Role::Replica } else { Role::Primary }
}

fn why_unready(supervised: &Fields) -> Option<&'static str> {
    match supervised.text("supervision") {
        _ if supervised.text("ready") == "1" => None,
        _ if supervised.text("stopping") == "1" => Some("is stopping"),
        "closed" => Some("waits for the Sentinels to give it a role"),
        "unleased" => Some("is cut off from the Sentinels and its replicas"),
        _ => Some("is syncing"),
    }
}

fn sentinel(names: &Names, group: &Fields, members: &[Fields]) -> Reading {
    let promotion = match group.text("primary-member") {
        "" => None,
        primary => Some(Promotion {
            epoch: group.get("config-epoch")?,
            cause: cause(group.text("change-reason")),
            from: group.text("previous-member").into(),
            to: primary.into(),
        }),
    };
    let unready = if group.text("admitted") != "1" {
        Some("waits to hear from the other Sentinels".into())
    } else if promotion.is_none() || !group.text("waiting-for").is_empty() {
        Some(format!("cannot choose a primary yet{}", awaited(group.text("waiting-for"))))
    } else {
        None
    };
    let listing = |member: &Fields| {
        let listing = Listing { ip: member.get("ip").ok(), reachable: member.text("reachable") == "1" };
        Some((names.seat_of(member.text("name"))?, listing))
    };
    let sentinel = Sentinel {
        promotion,
        roster: members.iter().filter_map(listing).collect(),
        failure_timeout_ms: group.get("down-after-milliseconds")?,
    };
    Ok((View::Sentinel(sentinel), unready))
}

fn awaited(members: &str) -> String {
    if members.is_empty() { String::new() } else { format!(", and waits to hear from {members}") }
}

fn cause(word: &str) -> Cause {
    match word {
        "bootstrap" => Cause::Bootstrap,
        "failover" | "takeover" => Cause::Failover,
        "handover" => Cause::Handover,
        "empty" => Cause::Empty,
        _ => Cause::Other,
    }
}

/// The replies to several commands, in order.
struct Replies(std::vec::IntoIter<Value>);

impl Replies {
    fn next<T: FromRedisValue>(&mut self) -> Result<T, String> {
        let reply = self.0.next().unwrap_or(Value::Nil).extract_error();
        let reply = reply.map_err(|error| format!("answers {error}"))?;
        T::from_redis_value(reply).map_err(|error| format!("gave an answer that cannot be read: {error}"))
    }
}

/// Named values in a reply.
struct Fields(BTreeMap<String, String>);

impl Fields {
    fn of_info(text: &str) -> Fields {
        Fields::of_pairs(text.lines(), ':')
    }

    fn of_pairs<'a>(pairs: impl Iterator<Item = &'a str>, separator: char) -> Fields {
        let pairs = pairs.filter_map(|pair| pair.split_once(separator));
        Fields(pairs.map(|(name, value)| (name.into(), value.into())).collect())
    }

    /// A field's text; empty if there is no such field.
    fn text(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }

    fn get<T: FromStr>(&self, name: &str) -> Result<T, String> {
        let value = self.0.get(name).and_then(|text| text.parse().ok());
        value.ok_or_else(|| format!("reports no valid `{name}`"))
    }
}

impl FromRedisValue for Fields {
    fn from_redis_value(value: Value) -> Result<Self, redis::ParsingError> {
        let fields = BTreeMap::<String, Option<String>>::from_redis_value(value)?;
        Ok(Fields(fields.into_iter().map(|(name, value)| (name, value.unwrap_or_default())).collect()))
    }
}
