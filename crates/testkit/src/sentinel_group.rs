//! A primary, its replicas and their Sentinels, set up as Redis's documentation does it.

use std::time::Duration;

use crate::{Client, Frame, Route, Server, ServerBuilder, wait_for, wait_until};

/// Servers that Sentinels watch under the name [`SentinelGroup::NAME`].
#[derive(Debug)]
pub struct SentinelGroup {
    // Fields drop in order, so no Sentinel dials a port that has been given back.
    pub sentinels: Vec<Server>,
    pub servers: Vec<Server>,
}

impl SentinelGroup {
    /// The group's name.
    pub const NAME: &str = "mymaster";

    /// Starts them with the first server as the primary and a majority as the quorum, and waits until settled.
    #[track_caller]
    pub fn start(
        servers: impl IntoIterator<Item = ServerBuilder>,
        sentinels: impl IntoIterator<Item = ServerBuilder>,
        failure_timeout: Duration,
    ) -> Self {
        let mut builders = servers.into_iter();
        let mut servers = vec![builders.next().expect("there is a server").start()];
        let primary = servers[0].host_and_port();
        servers.extend(builders.map(|builder| builder.set("replicaof", &primary).start()));
        // Redis's Sentinels would otherwise take ten seconds to look for replicas again.
        wait_until("the replicas to sync", || {
            servers[1..].iter().all(|replica| follows(replica, &servers[0]))
        });

        let (name, sentinels) = (Self::NAME, Vec::from_iter(sentinels));
        let quorum = sentinels.len() / 2 + 1;
        let start = |builder: ServerBuilder| {
            builder
                .sentinel()
                .set("sentinel monitor", format!("{name} {primary} {quorum}"))
                .set("sentinel down-after-milliseconds", format!("{name} {}", failure_timeout.as_millis()))
                .set("sentinel failover-timeout", format!("{name} {}", 2 * failure_timeout.as_millis()))
                .start()
        };
        let group = Self { sentinels: sentinels.into_iter().map(start).collect(), servers };
        group.settle();
        group
    }

    /// The way that a client of Sentinel finds the primary.
    pub fn route(&self) -> Route {
        Route::sentinels(&self.sentinels, Self::NAME)
    }

    /// A field of `SENTINEL MASTER`.
    #[track_caller]
    pub fn field(sentinel: &Server, name: &str) -> String {
        text(&sentinel.client().run(format!("SENTINEL MASTER {}", Self::NAME)), name).to_owned()
    }

    /// Waits until all Sentinels name one primary and see every member up, and the other servers follow that
    /// primary. Returns its index.
    #[track_caller]
    pub fn settle(&self) -> usize {
        wait_for("the group to settle", || {
            let port = Self::field(&self.sentinels[0], "port");
            let index = self.servers.iter().position(|server| server.port().to_string() == port)?;
            let primary = &self.servers[index];
            let mut replicas = self.servers.iter().filter(|server| server.port() != primary.port());
            (replicas.all(|replica| follows(replica, primary))
                && self.sentinels.iter().all(|sentinel| self.sees_all_well(&mut sentinel.client(), &port)))
            .then_some(index)
        })
    }

    fn sees_all_well(&self, sentinel: &mut Client, primary_port: &str) -> bool {
        let mut ask = |what: &str| sentinel.run(format!("SENTINEL {what} {}", Self::NAME));
        let (primary, replicas, peers) = (ask("MASTER"), ask("REPLICAS"), ask("SENTINELS"));
        let count = |list: &Frame, is_well: fn(&Frame) -> bool| {
            list.as_array().unwrap_or_default().iter().filter(|member| is_well(member)).count()
        };
        let is_linked = |it: &Frame| [text(it, "flags"), text(it, "master-link-status")] == ["slave", "ok"];
        // Redis 8 can leave `master_down` on a peer for good after a failover.
        [text(&primary, "port"), text(&primary, "flags")] == [primary_port, "master"]
            && text(&primary, "admitted") != "0"
            && count(&replicas, is_linked) == self.servers.len() - 1
            && count(&peers, |peer| matches!(text(peer, "flags"), "sentinel" | "sentinel,master_down"))
                == self.sentinels.len() - 1
    }
}

impl Drop for SentinelGroup {
    fn drop(&mut self) {
        for sentinel in self.sentinels.iter().filter(|_| std::thread::panicking()) {
            for list in ["REPLICAS", "SENTINELS"] {
                let ask = |mut client: Client| client.try_run(format!("SENTINEL {list} {}", Self::NAME));
                let Ok(members) = sentinel.try_client().and_then(ask) else { continue };
                for member in members.as_array().unwrap_or_default() {
                    let seen = ["port", "flags", "master-link-status"].map(|name| text(member, name));
                    eprintln!("the Sentinel on port {} sees {}", sentinel.port(), seen.join(" "));
                }
            }
        }
    }
}

fn text<'a>(fields: &'a Frame, name: &str) -> &'a str {
    fields.field(name).and_then(Frame::as_str).unwrap_or_default()
}

fn follows(replica: &Server, primary: &Server) -> bool {
    let info = replica.try_client().and_then(|mut client| client.try_run("INFO replication"));
    let link = format!("master_port:{}\r\nmaster_link_status:up", primary.port());
    info.is_ok_and(|info| info.as_str().is_some_and(|info| info.contains(&link)))
}
