//! The names, labels and ports of what a resource is made of.

use std::collections::BTreeMap;
use std::fmt;

use crate::api::Kind;

pub const SERVER_PORT: u16 = 6379;
pub const BUS_PORT: u16 = 16379;
pub const SENTINEL_PORT: u16 = 26379;
pub const HTTP_PORT: u16 = 9121;
/// Ends the name of a pod's own Service.
pub const EXTERNAL_SUFFIX: &str = "-external";

/// The operator, as a field manager and in the label `managed-by`.
pub const MANAGER: &str = "redoubt-operator";
/// The one container of each pod.
pub const CONTAINER: &str = "server";
/// The volume for a pod's state. Claims are named `data-POD`.
pub const DATA_VOLUME: &str = "data";

/// A pod's annotation: the digest of the users file for which its kubelet was last prompted.
pub const REFRESHED_FOR: &str = "redoubt.dev/users";
/// A pod's annotation: asks that it become its shard's primary. The operator removes it once it is.
pub const PROMOTE: &str = "redoubt.dev/promote";
/// A resource's annotation: `true` gives up on a restore or an import, and serves what has been copied.
pub const END_BOOTSTRAP: &str = "redoubt.dev/end-bootstrap";

/// A resource's annotation: the occasion on which a person has accepted the loss of acknowledged writes.
pub const ACCEPT_LOSS: &str = "redoubt.dev/accept-loss";

/// Label keys.
pub mod label {
    pub const NAME: &str = "app.kubernetes.io/name";
    pub const INSTANCE: &str = "app.kubernetes.io/instance";
    pub const COMPONENT: &str = "app.kubernetes.io/component";
    pub const MANAGED_BY: &str = "app.kubernetes.io/managed-by";
    pub const SHARD: &str = "redoubt.dev/shard";
    /// On a data pod that serves as primary, or as a replica in sync.
    pub const ROLE: &str = "redoubt.dev/role";
    /// On every pod that should get clients, Sentinels included: a Service cannot select "either role".
    pub const SERVING: &str = "redoubt.dev/serving";
    /// On a RedisBackup that a schedule created.
    pub const SCHEDULED: &str = "redoubt.dev/scheduled";

    /// The values of [`ROLE`].
    pub const PRIMARY: &str = "primary";
    pub const REPLICA: &str = "replica";
}

pub type Labels = BTreeMap<&'static str, String>;

/// The pods of one StatefulSet. A RedisSentinel's data pods are shard 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Group {
    Shard(u32),
    Sentinels,
}

impl Group {
    pub fn component(self) -> &'static str {
        match self {
            Group::Shard(_) => "server",
            Group::Sentinels => "sentinel",
        }
    }

    pub fn port(self) -> u16 {
        match self {
            Group::Shard(_) => SERVER_PORT,
            Group::Sentinels => SENTINEL_PORT,
        }
    }

    /// Where its pods take the clients from outside.
    pub fn external_port(self) -> u16 {
        self.port() + 1
    }

    pub fn seat(self, ordinal: u32) -> Seat {
        Seat { group: self, ordinal }
    }
}

impl fmt::Display for Group {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Group::Shard(shard) => write!(f, "shard {shard}"),
            Group::Sentinels => f.write_str("the Sentinels"),
        }
    }
}

/// A place in a StatefulSet, which one pod after another fills under the same name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Seat {
    pub group: Group,
    pub ordinal: u32,
}

/// Derives names from a resource's own.
#[derive(Clone, Debug)]
pub struct Names {
    pub kind: Kind,
    pub namespace: String,
    pub resource: String,
}

impl Names {
    /// `NAME-suffix`.
    pub fn with(&self, suffix: &str) -> String {
        format!("{}-{suffix}", self.resource)
    }

    /// The Secret that pods mount.
    pub fn internal_secret(&self) -> String {
        self.with("internal")
    }

    /// What the servers prove to each other. A resource that is created again, on retained claims, keeps it.
    pub fn deployment_id(&self) -> String {
        format!("{}.{}", self.resource, self.namespace)
    }

    /// The name of a group's StatefulSet and of its disruption budget.
    pub fn set(&self, group: Group) -> String {
        match (self.kind, group) {
            (Kind::Cluster, Group::Shard(shard)) => self.with(&format!("shard-{shard}")),
            _ => self.with(group.component()),
        }
    }

    pub fn pod(&self, seat: Seat) -> String {
        format!("{}-{}", self.set(seat.group), seat.ordinal)
    }

    pub fn external_service(&self, seat: Seat) -> String {
        self.pod(seat) + EXTERNAL_SUFFIX
    }

    pub fn claim(&self, seat: Seat) -> String {
        format!("{DATA_VOLUME}-{}", self.pod(seat))
    }

    /// The inverse of [`Names::set`].
    pub fn group_of(&self, set: &str) -> Option<Group> {
        match (self.kind, set.strip_prefix(&self.resource)?) {
            (Kind::Cluster, suffix) => suffix.strip_prefix("-shard-")?.parse().ok().map(Group::Shard),
            (Kind::Sentinel, "-server") => Some(Group::Shard(0)),
            (Kind::Sentinel, "-sentinel") => Some(Group::Sentinels),
            (Kind::Sentinel, _) => None,
        }
    }

    /// The inverse of [`Names::pod`].
    pub fn seat_of(&self, pod: &str) -> Option<Seat> {
        let (set, ordinal) = pod.rsplit_once('-')?;
        Some(self.group_of(set)?.seat(ordinal.parse::<u16>().ok()?.into()))
    }

    /// The labels of everything that belongs to the resource.
    pub fn labels(&self) -> Labels {
        let mut labels = kind_labels(self.kind);
        labels.insert(label::INSTANCE, self.resource.clone());
        labels
    }

    /// [`Names::labels`], and `more`.
    pub fn labels_and(&self, more: &[(&'static str, &str)]) -> Labels {
        let mut labels = self.labels();
        labels.extend(more.iter().map(|(key, value)| (*key, value.to_string())));
        labels
    }

    pub fn group_labels(&self, group: Group) -> Labels {
        let mut labels = self.labels_and(&[(label::COMPONENT, group.component())]);
        if let Group::Shard(shard) = group {
            labels.insert(label::SHARD, shard.to_string());
        }
        labels
    }
}

/// The labels of everything that belongs to any resource of a kind.
pub fn kind_labels(kind: Kind) -> Labels {
    let name = match kind {
        Kind::Cluster => "rediscluster",
        Kind::Sentinel => "redissentinel",
    };
    Labels::from([(label::MANAGED_BY, MANAGER.into()), (label::NAME, name.into())])
}

/// Labels as a selector in a query.
pub fn selector(labels: &Labels) -> String {
    labels.iter().map(|(key, value)| format!("{key}={value}")).collect::<Vec<_>>().join(",")
}

/// Sixteen hexadecimal digits that stand for `text`, the same in every version of the operator.
pub fn digest(text: &str) -> String {
    sha256(text)[..16].into()
}

pub fn sha256(text: &str) -> String {
    hex::encode(ring::digest::digest(&ring::digest::SHA256, text.as_bytes()))
}
