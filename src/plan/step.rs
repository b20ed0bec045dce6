//! The steps that a plan can hold.

use std::net::IpAddr;

use crate::directives::Values;
use crate::names::{Group, Names, Seat};
use crate::slots::Slots;

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    /// The spec is met.
    Settled,
    /// Something is under way that needs no help.
    Wait(String),
    /// Nothing more can be done safely until a person or the servers change something.
    Hold {
        reason: &'static str,
        message: String,
    },
    /// Orders of one kind.
    Tell(Vec<(Seat, Order)>),
    SetSize(Group, u32),
    DeleteSet(Group),
    /// Deletes a StatefulSet but not its pods, so that it is applied anew with a larger claim template.
    ReplaceSet(Group),
    GrowClaim(Seat),
    /// Makes the resource the claim's owner, so that they are deleted together.
    OwnClaim(Seat),
    DisownClaim(Seat),
    DeleteClaim(Seat),
    Evict(Seat),
    /// Changes a running pod's requests and limits.
    Resize(Seat),
    /// Prompts the kubelets of these pods to update the mounted passwords.
    Refresh(Vec<Seat>),
    /// Deletes a pod's own Service.
    DeleteService(Seat),
    /// Takes off a pod the annotation that asked for it to be promoted.
    EndNomination(Seat),
    /// Starts an attempt at the restore or the import.
    Fill,
}

/// What a server can be told. Cluster nodes are named by their ids.
#[derive(Clone, Debug, PartialEq)]
pub enum Order {
    Meet(IpAddr),
    Follow(String),
    Forget(String),
    Take(Slots),
    Move {
        slots: Slots,
        to: Group,
        primary: String,
    },
    /// To a cluster's replica: ask the primary for a handover.
    Succeed,
    /// To a Sentinel: arrange a handover.
    HandOverTo(Seat),
    Roster(Vec<(Seat, Option<IpAddr>)>),
    SetFailureTimeout,
    Configure(Values),
    /// The value of `external-addresses`.
    Advertise(String),
    /// To a primary that waits for a majority: go on without one.
    AcceptLoss,
}

impl Step {
    pub(super) fn hold(reason: &'static str, message: impl Into<String>) -> Step {
        Step::Hold { reason, message: message.into() }
    }

    /// The step that gives these orders, if there are any.
    pub(super) fn tell(orders: impl IntoIterator<Item = (Seat, Order)>) -> Option<Step> {
        let orders = Vec::from_iter(orders);
        (!orders.is_empty()).then_some(Step::Tell(orders))
    }

    /// Whether it changes anything.
    pub fn is_action(&self) -> bool {
        !matches!(self, Step::Settled | Step::Wait(_) | Step::Hold { .. })
    }

    /// What is going on, for a person.
    pub fn describe(&self, names: &Names) -> String {
        match self {
            Step::Settled => "all pods are joined and in sync".into(),
            Step::Wait(message) | Step::Hold { message, .. } => message.clone(),
            Step::Tell(orders) => {
                orders.first().map(|(seat, order)| order.describe(names, *seat)).unwrap_or_default()
            }
            Step::SetSize(group, size) => format!("scaling {group} to {size} pods"),
            Step::DeleteSet(group) => format!("removing {group}"),
            Step::ReplaceSet(group) => format!("giving the StatefulSet of {group} the new storage size"),
            Step::GrowClaim(seat) => format!("growing the claim {}", names.claim(*seat)),
            Step::OwnClaim(seat) | Step::DisownClaim(seat) => {
                format!("applying whenDeleted to the claim {}", names.claim(*seat))
            }
            Step::DeleteClaim(seat) => format!("deleting the claim {} of a removed pod", names.claim(*seat)),
            Step::Evict(seat) => {
                format!("replacing {} as soon as its disruption budget allows", names.pod(*seat))
            }
            Step::Resize(seat) => format!("resizing {} in place", names.pod(*seat)),
            Step::DeleteService(seat) => format!("deleting the Service {}", names.external_service(*seat)),
            Step::EndNomination(seat) => format!("ending the switchover to {}", names.pod(*seat)),
            Step::Fill => "starting to copy the data".into(),
            Step::Refresh(_) => "passing the new passwords to the pods".into(),
        }
    }
}

impl Order {
    fn describe(&self, names: &Names, seat: Seat) -> String {
        let pod = names.pod(seat);
        match self {
            Order::Meet(_) => "introducing the nodes to each other".into(),
            Order::Follow(_) => format!("making {pod} a replica"),
            Order::Forget(_) => "retiring a node that is gone".into(),
            Order::Take(_) => "assigning the slots".into(),
            Order::Move { slots, to, .. } => {
                format!("moving {} slots from {} to {to}", slots.len(), seat.group)
            }
            Order::Succeed => format!("handing over to {pod}"),
            Order::HandOverTo(heir) => format!("handing over to {}", names.pod(*heir)),
            Order::Roster(_) => "telling the Sentinels who the members are".into(),
            Order::Advertise(_) => "telling the pods their outside addresses".into(),
            Order::AcceptLoss => format!("letting {pod} go on without a majority"),
            Order::SetFailureTimeout => "applying failureTimeout".into(),
            Order::Configure(values) => {
                format!("applying {}", Vec::from_iter(values.keys().map(String::as_str)).join(", "))
            }
        }
    }
}
