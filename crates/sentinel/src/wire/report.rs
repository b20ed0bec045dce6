//! What a server says about its replication, whether in Redis's INFO or in a supervised node's status.

use std::time::Duration;

use redoubt_replication::{Address, Offset, ReplicationId};

use super::{Fields, Malformed, Status, is_word, parse_address};

/// A server's account of itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Report {
    pub run_id: String,
    /// The primary it follows. `None` on a primary.
    pub upstream: Option<Upstream>,
    pub history: Option<ReplicationId>,
    pub offset: Offset,
    /// Lower wins a promotion, and 0 never does.
    pub priority: u32,
    /// Whether clients may be told of this replica.
    pub announced: bool,
    pub replicas: Vec<Address>,
    /// What only a supervised node reports.
    pub status: Option<Status>,
}

/// A replica's link to its primary.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Upstream {
    pub address: Address,
    pub up: bool,
    /// `None` while the link is up, and if it never was.
    pub down_for: Option<Duration>,
}

impl Report {
    pub const DEFAULT_PRIORITY: u32 = 100;

    pub fn is_primary(&self) -> bool {
        self.upstream.is_none()
    }

    /// Whether it is a primary that clients and replicas can use.
    pub fn is_open_primary(&self) -> bool {
        self.is_primary() && !self.says(|status| status.closed)
    }

    /// Whether it is about to exit. A primary that waits for a handover first is not.
    pub fn is_leaving(&self) -> bool {
        self.says(|status| status.stopping && !status.wants_handover)
    }

    pub fn is_linked(&self) -> bool {
        self.upstream.as_ref().is_some_and(|upstream| upstream.up)
    }

    /// Whether it is a supervised node whose status satisfies `claim`.
    pub fn says(&self, claim: impl FnOnce(&Status) -> bool) -> bool {
        self.status.as_ref().is_some_and(claim)
    }

    /// Reads the text of INFO. `None` if it does not state a role.
    pub fn from_info(info: &str) -> Option<Self> {
        let lines = || info.lines().filter_map(|line| line.split_once(':'));
        let field = |name: &str| lines().find(|(key, _)| *key == name).map(|(_, value)| value);
        let number = |name: &str| field(name)?.parse::<u64>().ok();
        let upstream = match field("role")? {
            "master" => None,
            "slave" => Some(Upstream {
                address: parse_address(field("master_host")?, field("master_port")?)?,
                up: field("master_link_status") == Some("up"),
                down_for: number("master_link_down_since_seconds").map(Duration::from_secs),
            }),
            _ => return None,
        };
        let is_replica_line =
            |key: &str| key.strip_prefix("slave").is_some_and(|index| index.parse::<u32>().is_ok());
        Some(Self {
            run_id: field("run_id").filter(|id| is_word(id)).unwrap_or_default().to_owned(),
            upstream,
            history: field("master_replid").and_then(|id| ReplicationId::parse(id.as_bytes())),
            offset: number("slave_repl_offset").or(number("master_repl_offset")).unwrap_or(0),
            priority: field("slave_priority").and_then(|n| n.parse().ok()).unwrap_or(Self::DEFAULT_PRIORITY),
            announced: field("replica_announced") != Some("0"),
            replicas: lines()
                .filter(|(key, _)| is_replica_line(key))
                .filter_map(|(_, value)| replica_address(value))
                .collect(),
            status: None,
        })
    }

    pub fn to_fields(&self) -> Fields {
        let mut fields = Fields::default();
        fields.put("run-id", &self.run_id);
        if let Some(upstream) = &self.upstream {
            fields.put_address("follows", &upstream.address);
            fields.put("link-up", upstream.up);
            fields.put_duration("link-down-for", upstream.down_for);
        }
        fields.put_some("history", self.history);
        fields.put("offset", self.offset);
        fields.put("priority", self.priority);
        fields.put("announced", self.announced);
        for replica in &self.replicas {
            fields.put_address("replica", replica);
        }
        if let Some(status) = &self.status {
            status.write(&mut fields);
        }
        fields
    }

    /// Reads a supervised node's answer.
    pub fn from_fields(fields: &Fields) -> Result<Self, Malformed> {
        let upstream = match fields.address("follows")? {
            Some(address) => Some(Upstream {
                address,
                up: fields.get("link-up")?,
                down_for: fields.duration("link-down-for")?,
            }),
            None => None,
        };
        Ok(Self {
            run_id: fields.word("run-id")?,
            upstream,
            history: fields.all("history").find_map(|id| ReplicationId::parse(id.as_bytes())),
            offset: fields.get("offset")?,
            priority: fields.get("priority")?,
            announced: fields.get("announced")?,
            replicas: fields.addresses("replica").collect(),
            status: Some(Status::read(fields)?),
        })
    }
}

/// The address in `ip=10.0.0.1,port=6379,state=online,...`.
fn replica_address(line: &str) -> Option<Address> {
    let part = |prefix| line.split(',').find_map(|part| part.strip_prefix(prefix));
    parse_address(part("ip=")?, part("port=")?)
}
