//! The planner's cases, as tables of what is observed and what should follow.

mod durability;
mod joining;
mod reporting;
mod scaling;
mod transfers;
mod updating;
mod world;

use self::world::World;
use super::{Order, Step};
use crate::names::Seat;

/// Checks each case. An expected `Wait` or `Hold` need only give part of the message.
#[track_caller]
fn check(cases: impl IntoIterator<Item = (&'static str, World, Step)>) {
    for (case, world, expected) in cases {
        match (world.step(), expected) {
            (Step::Wait(message), Step::Wait(part)) if message.contains(&part) => {}
            (Step::Hold { reason, message }, Step::Hold { reason: expected, message: part })
                if reason == expected && message.contains(&part) => {}
            (step, expected) => assert_eq!(step, expected, "{case}"),
        }
    }
}

fn wait(part: &str) -> Step {
    Step::Wait(part.into())
}

fn tell(seats: impl IntoIterator<Item = Seat>, order: Order) -> Step {
    Step::Tell(seats.into_iter().map(|seat| (seat, order.clone())).collect())
}
