//! Builds what the operator would observe: a healthy resource, then changes to it.

use std::net::IpAddr;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use serde_json::Value;

use crate::api::{Kind, Status};
use crate::desired::Desired;
use crate::manifests;
use crate::names::{Group, Seat};
use crate::observe::*;
use crate::plan::{self, Step, sharding};
use crate::quantity;
use crate::slots::Slots;

#[derive(Clone)]
pub struct World {
    pub want: Desired,
    pub seen: Observed,
}

pub fn cluster(spec: Value) -> World {
    World::healthy(Desired::of(Kind::Cluster, spec))
}

pub fn sentinel(spec: Value) -> World {
    World::healthy(Desired::of(Kind::Sentinel, spec))
}

pub fn seat(shard: u32, ordinal: u32) -> Seat {
    Group::Shard(shard).seat(ordinal)
}

/// The id of the first node in a seat.
pub fn id(seat: Seat) -> String {
    format!("{}/{}", seat.group, seat.ordinal)
}

pub fn ip(seat: Seat) -> IpAddr {
    IpAddr::from([10, 0, number(seat.group) as u8, seat.ordinal as u8])
}

fn number(group: Group) -> u32 {
    if let Group::Shard(number) = group { number } else { 99 }
}

impl World {
    /// Pod 0 of each shard is its primary, and pods are dealt out over three machines.
    fn healthy(want: Desired) -> World {
        let mut seen = Observed::default();
        (seen.status.bootstrapped, seen.status.observed_generation) = (true, want.generation);
        let claim_size = want.storage.as_ref().and_then(|storage| quantity::bytes(&storage.size));
        let seats = Vec::from_iter(
            want.sizes.iter().flat_map(|(&group, &size)| (0..size).map(move |it| group.seat(it))),
        );
        for (&group, &size) in &want.sizes {
            let revision = Some(manifests::revision(&want, group));
            seen.sets.insert(group, Set { size, revision, claim_size, deleting: false });
        }
        for &seat in &seats {
            seen.pods.insert(seat, healthy_pod(&want, seat, &seats));
            seen.claims.extend(claim_size.map(|size| (seat, Claim { size, owned: false })));
        }
        World { want, seen }
    }

    pub fn step(&self) -> Step {
        plan::plan(&self.want, &self.seen).step
    }

    pub fn status(&self) -> Status {
        plan::status::status(&self.want, &self.seen, &self.step(), None, &Time(Timestamp::now()))
    }

    /// Lets a pass write its status.
    pub fn reported(self) -> World {
        let status = self.status();
        self.with(|seen| seen.status = status)
    }

    /// Replaces the spec, and lets the StatefulSets take its template.
    pub fn edit(mut self, spec: Value) -> World {
        self.want = Desired::of(self.want.names.kind, spec);
        for (&group, set) in &mut self.seen.sets {
            set.revision = Some(manifests::revision(&self.want, group));
        }
        self
    }

    pub fn with(mut self, change: impl FnOnce(&mut Observed)) -> World {
        change(&mut self.seen);
        self
    }

    pub fn pod(self, seat: Seat, change: impl FnOnce(&mut Pod)) -> World {
        self.with(|seen| change(seen.pods.get_mut(&seat).unwrap()))
    }

    pub fn report(self, seat: Seat, change: impl FnOnce(&mut Report)) -> World {
        self.pod(seat, |pod| change(pod.report.as_mut().unwrap()))
    }

    pub fn reports(mut self, change: impl Fn(&mut Report)) -> World {
        self.seen.pods.values_mut().flat_map(|pod| &mut pod.report).for_each(change);
        self
    }

    pub fn node(self, seat: Seat, change: impl FnOnce(&mut Node)) -> World {
        self.report(seat, |report| {
            let View::Node(node) = &mut report.view else { panic!("not a cluster node") };
            change(node);
        })
    }

    /// Changes what every node knows of a member.
    pub fn member(self, seat: Seat, change: impl Fn(&mut Member)) -> World {
        self.reports(|report| {
            if let View::Node(node) = &mut report.view {
                let members = node.peers.iter_mut().chain([&mut node.myself]);
                members.filter(|member| member.id == id(seat)).for_each(&change);
            }
        })
    }

    /// The operator cannot reach the pod, but its peers can.
    pub fn hidden(self, seat: Seat) -> World {
        self.pod(seat, |pod| pod.report = Err("does not answer".into()))
    }

    pub fn silent(self, seat: Seat) -> World {
        self.hidden(seat).member(seat, |member| member.reachable = false).reports(|report| {
            if let View::Sentinel(sentinel) = &mut report.view {
                sentinel.roster.entry(seat).and_modify(|listing| listing.reachable = false);
            }
        })
    }

    pub fn broken(self, seat: Seat) -> World {
        self.silent(seat).pod(seat, |pod| pod.trouble = Some("cannot start: ErrImagePull".into()))
    }

    pub fn syncing(self, seat: Seat) -> World {
        self.report(seat, |report| report.unready = Some("is syncing".into()))
    }

    pub fn updated(self, seat: Seat) -> World {
        let revision = manifests::revision(&self.want, seat.group);
        self.pod(seat, |pod| pod.revision = revision)
    }

    /// The pod comes back without its state, and every node has met it.
    pub fn reborn(self, seat: Seat) -> World {
        let (pod, new_id) = (self.seen.pods[&seat].clone(), format!("new {}", id(seat)));
        let myself =
            Member { id: new_id, follows: None, slots: Slots::default(), ..member(&self.want, seat) };
        let world = self.silent(seat).reports(|report| {
            if let View::Node(node) = &mut report.view {
                node.peers.push(myself.clone());
            }
        });
        let known =
            world.seen.nodes().next().unwrap().1.members().filter(|it| it.id != myself.id).cloned().collect();
        let world =
            world.pod(seat, |new| *new = pod).node(seat, |node| (node.myself, node.peers) = (myself, known));
        world.report(seat, |report| {
            (report.role, report.unready) = (Role::Primary, Some("is unassigned".into()))
        })
    }

    /// Every node has met the others, and knows nothing more.
    pub fn blank(mut self) -> World {
        self.seen.status.bootstrapped = false;
        let seats = Vec::from_iter(self.seen.pods.keys().copied());
        seats
            .into_iter()
            .fold(self, |world, seat| world.member(seat, |member| member.slots = Slots::default()))
    }

    /// A cluster's primary gives all its slots to another.
    pub fn drained(self, from: u32, to: u32) -> World {
        let slots = |shard| self.seen.pods[&seat(shard, 0)].cluster_node().unwrap().myself.slots.clone();
        let both = Slots::outside([&Slots::outside([&slots(from), &slots(to)])]);
        self.member(seat(to, 0), |it| it.slots = both.clone())
            .member(seat(from, 0), |it| it.slots = Slots::default())
    }

    /// `heir` has taken over from pod 0, which follows it.
    pub fn promoted(self, heir: Seat, cause: Cause, epoch: u64) -> World {
        let (old, names) = (heir.group.seat(0), self.want.names.clone());
        let promotion = Promotion { epoch, cause, from: names.pod(old), to: names.pod(heir) };
        let slots = member(&self.want, old).slots;
        self.member(heir, |it| (it.follows, it.slots, it.epoch) = (None, slots.clone(), epoch))
            .member(old, |it| (it.follows, it.slots) = (Some(id(heir)), Slots::default()))
            .report(heir, |report| (report.role, report.epoch) = (Role::Primary, epoch))
            .report(old, |report| report.role = Role::Replica)
            .reports(|report| match &mut report.view {
                View::Node(node) if node.myself.id == id(heir) => node.promotion = Some(promotion.clone()),
                View::Sentinel(sentinel) => sentinel.promotion = Some(promotion.clone()),
                _ => {}
            })
    }

    /// The StatefulSet has shrunk, and the pods beyond its size are gone.
    pub fn shrunk(self, group: Group, size: u32) -> World {
        self.with(|seen| {
            seen.sets.get_mut(&group).unwrap().size = size;
            seen.pods.retain(|seat, _| seat.group != group || seat.ordinal < size);
        })
    }
}

fn healthy_pod(want: &Desired, seat: Seat, all: &[Seat]) -> Pod {
    let role = match seat {
        Seat { group: Group::Sentinels, .. } => Role::Sentinel,
        Seat { ordinal: 0, .. } => Role::Primary,
        _ => Role::Replica,
    };
    let view = match (want.names.kind, role) {
        (Kind::Cluster, _) => View::Node(Box::new(Node {
            myself: member(want, seat),
            peers: all.iter().filter(|other| **other != seat).map(|&other| member(want, other)).collect(),
            promotion: None,
            migrating: false,
            failed_migration: None,
            voters_spread: true,
        })),
        (Kind::Sentinel, Role::Sentinel) => View::Sentinel(Sentinel {
            promotion: Some(Promotion {
                epoch: 1,
                cause: Cause::Bootstrap,
                from: "".into(),
                to: want.names.pod(all[0]),
            }),
            roster: all.iter().map(|&seat| (seat, Listing { ip: Some(ip(seat)), reachable: true })).collect(),
            failure_timeout_ms: 3000,
        }),
        (Kind::Sentinel, _) => View::Supervised,
    };
    let directives = want.directives.running_values(&[]);
    let report = Report {
        role,
        epoch: 1,
        unready: None,
        replicating: true,
        used_memory: 0,
        max_memory: 0,
        directives,
        users_file: String::new(),
        users_error: None,
        is_empty: true,
        external_addresses: None,
        agreement: Agreement::Async,
        view,
    };
    Pod {
        seat,
        name: want.names.pod(seat),
        uid: id(seat),
        ip: Some(ip(seat)),
        node: Some(format!("node{}", (number(seat.group) + seat.ordinal) % 3)),
        revision: manifests::revision(want, seat.group),
        resizing: Resizing::Done,
        node_ip: None,
        refreshed_for: None,
        ready: true,
        deleting: false,
        trouble: None,
        label: Some(role),
        report: Ok(report),
    }
}

fn member(want: &Desired, seat: Seat) -> Member {
    let first: usize =
        want.shards().filter(|&shard| shard < seat.group).map(|it| sharding::share(want, it)).sum();
    let count = if seat.ordinal == 0 { sharding::share(want, seat.group) } else { 0 };
    Member {
        id: id(seat),
        seat: Some(seat),
        ip: Some(ip(seat)),
        follows: (seat.ordinal > 0).then(|| id(seat.group.seat(0))),
        epoch: 1,
        reachable: true,
        voter: false,
        slots: (first as u16..(first + count) as u16).collect(),
    }
}
