//! Turns orders into commands, and sends them.

use futures::future::join_all;
use redis::{RedisError, Value};

use super::Actor;
use crate::desired::Desired;
use crate::error::Error;
use crate::links::{Links, words};
use crate::names::{Group, SERVER_PORT, Seat};
use crate::plan::Order;
use crate::slots::Slots;

impl Actor<'_> {
    pub(super) async fn tell(self, orders: &[(Seat, Order)], links: &mut Links) -> Result<(), Error> {
        let exchanges = links.iter_mut().filter_map(|(seat, link)| {
            let own = orders.iter().filter(|(to, _)| to == seat);
            let commands = Vec::from_iter(own.map(|(_, order)| command(self.want, order)));
            let name = commands.first()?[..2].join(" ");
            Some(async move {
                let replies = link.send(&commands).await;
                match replies.and_then(|replies| {
                    replies.into_iter().try_for_each(|it| Value::extract_error(it).map(drop))
                }) {
                    Err(error) if !is_moot(&error) => Err(Error::Server {
                        pod: self.want.names.pod(*seat),
                        command: name,
                        cause: error.to_string(),
                    }),
                    _ => Ok(()),
                }
            })
        });
        join_all(exchanges).await.into_iter().collect()
    }
}

/// Whether the order was refused because it is done, or the state that it was planned on has passed.
fn is_moot(error: &RedisError) -> bool {
    matches!(error.code(), Some("INPROG" | "NOGOODSLAVE" | "LOADING"))
        || error.detail().is_some_and(|detail| detail.starts_with("Unknown node"))
}

fn command(want: &Desired, order: &Order) -> Vec<String> {
    let group = want.master_name.as_str();
    let ends = |slots: &Slots| words(slots.ranges().iter().flat_map(|range| [range.start(), range.end()]));
    match order {
        Order::Meet(ip) => words(["CLUSTER", "MEET", &ip.to_string(), &SERVER_PORT.to_string()]),
        Order::Follow(id) => words(["CLUSTER", "REPLICATE", id]),
        Order::Forget(id) => words(["CLUSTER", "FORGET", id]),
        Order::Take(slots) => [words(["CLUSTER", "ADDSLOTSRANGE"]), ends(slots)].concat(),
        Order::Move { slots, primary, .. } => {
            [words(["CLUSTER", "MIGRATESLOTS", "SLOTSRANGE"]), ends(slots), words(["NODE", primary])].concat()
        }
        Order::AcceptLoss => words(["DURABILITY", "ACCEPT-LOSS"]),
        Order::Succeed => words(["CLUSTER", "FAILOVER"]),
        Order::HandOverTo(heir) => words(["SENTINEL", "FAILOVER", group, "TO", &want.names.pod(*heir)]),
        Order::Roster(roster) => {
            let listings = roster.iter().flat_map(|(seat, ip)| {
                let kind = if seat.group == Group::Sentinels { "SENTINEL" } else { "SERVER" };
                let host = ip.map_or("-".into(), |ip| ip.to_string());
                [kind.into(), want.names.pod(*seat), host, seat.group.port().to_string()]
            });
            words(["SENTINEL", "ROSTER", group]).into_iter().chain(listings).collect()
        }
        Order::SetFailureTimeout => words([
            "SENTINEL",
            "SET",
            group,
            "down-after-milliseconds",
            &want.failure_timeout.as_millis().to_string(),
        ]),
        Order::Advertise(addresses) => words(["ADVERTISE", addresses]),
        Order::Configure(values) => {
            [words(["CONFIG", "SET"]), words(values.iter().flat_map(|(name, value)| [name, value]))].concat()
        }
    }
}
