//! A resource named `db`, in a namespace that lasts as long as the test.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use redis::{FromRedisValue, RedisResult};
use redoubt_testkit::{StockClient, Writers};
use rustls::ClientConfig;
use serde_json::{Value, json};

use super::clients::{Entrance, Mode};
use super::{Pod, Tool, ensure, eventually, kubectl, list};

/// How many keys [`Db::fill`] writes.
const KEYS: usize = 200;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Cluster,
    Sentinel,
}

impl Kind {
    pub const BOTH: [Kind; 2] = [Kind::Cluster, Kind::Sentinel];

    pub fn name(self) -> &'static str {
        match self {
            Kind::Cluster => "RedisCluster",
            Kind::Sentinel => "RedisSentinel",
        }
    }

    /// `spec`, with one shard of this many copies.
    pub fn with_copies(self, copies: usize, mut spec: Value) -> Value {
        match self {
            Kind::Cluster => (spec["replicas"], spec["followersPerShard"]) = (json!(1), json!(copies - 1)),
            Kind::Sentinel => spec["replicas"] = json!(copies),
        }
        spec
    }
}

pub struct Db {
    pub kind: Kind,
    pub namespace: String,
    /// Set for a resource with `tls`.
    pub tls: Option<Arc<ClientConfig>>,
}

impl Db {
    /// Makes only the namespace. It enforces the `restricted` Pod Security Standard.
    pub fn prepare(kind: Kind) -> Db {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let namespace = format!("test-{}-{}", std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
        let metadata =
            json!({"name": namespace, "labels": {"pod-security.kubernetes.io/enforce": "restricted"}});
        kubectl("apply -f -")
            .input(json!({"apiVersion": "v1", "kind": "Namespace", "metadata": metadata}))
            .run();
        Db { kind, namespace, tls: None }
    }

    /// Applies a resource, and waits until it is ready.
    pub fn create(kind: Kind, spec: Value) -> Db {
        let db = Db::prepare(kind);
        db.apply("db", spec).run();
        db.wait_until_healed();
        db
    }

    /// As [`Db::create`], for one of each kind at once.
    pub fn create_both(spec: Value) -> [Db; 2] {
        let dbs = Kind::BOTH.map(Db::prepare);
        dbs.iter().for_each(|db| drop(db.apply("db", spec.clone()).run()));
        dbs.iter().for_each(Db::wait_until_healed);
        dbs
    }

    pub fn kubectl(&self, arguments: &str) -> Tool {
        kubectl(&format!("--namespace {} {arguments}", self.namespace))
    }

    pub fn apply(&self, name: &str, spec: Value) -> Tool {
        let metadata = json!({"name": name});
        let resource = json!({"apiVersion": "redoubt.dev/v1", "kind": self.kind.name(), "metadata": metadata, "spec": spec});
        self.kubectl("apply -f -").input(resource)
    }

    /// Merges `spec` into the resource's.
    pub fn edit(&self, spec: Value) -> Tool {
        self.kubectl(&format!("patch {} db --type merge --patch", self.kind.name()))
            .json(&json!({"spec": spec}))
    }

    /// Asks for a pod's eviction, as a drain does.
    pub fn evict(&self, pod: &str) -> Tool {
        let eviction = json!({"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod}});
        kubectl(&format!("create --raw /api/v1/namespaces/{}/pods/{pod}/eviction -f -", self.namespace))
            .input(eviction)
    }

    /// The object of this kind and name, or `null`.
    pub fn object(&self, api_version: &str, kind: &str, name: &str) -> Value {
        let mut all = list(api_version, kind, &self.namespace).into_iter();
        all.find(|object| object["metadata"]["name"] == name).unwrap_or_default()
    }

    pub fn resource(&self) -> Value {
        self.object("redoubt.dev/v1", self.kind.name(), "db")
    }

    pub fn pods(&self) -> Vec<Pod> {
        list("v1", "Pod", &self.namespace).into_iter().map(Pod).collect()
    }

    pub fn pod(&self, name: &str) -> Pod {
        Pod(self.object("v1", "Pod", name))
    }

    /// The pods of a shard that have a role label.
    pub fn labelled(&self, shard: usize, role: &str) -> Vec<Pod> {
        self.pods().into_iter().filter(|pod| pod.shard() == Some(shard) && pod.role() == role).collect()
    }

    pub fn primary(&self, shard: usize) -> Pod {
        eventually(|| self.labelled(shard, "primary").pop().ok_or(format!("shard {shard} has no primary")))
    }

    /// Kills every data pod's process. All are stopped first, so none restarts while another still runs.
    pub fn crash_every_copy(&self) {
        let copies = Vec::from_iter(self.pods().into_iter().filter(|pod| pod.shard().is_some()));
        for signal in ["STOP", "KILL"] {
            copies.iter().for_each(|pod| pod.signal(signal));
        }
    }

    /// Identifies every server's process, so that a test can tell that none has restarted.
    pub fn processes(&self) -> BTreeSet<String> {
        self.pods().iter().map(|pod| pod.process().into()).collect()
    }

    /// The resource's events with this reason, as `TYPE MESSAGE`, the oldest first.
    pub fn events(&self, reason: &str) -> Vec<String> {
        let mut events = list("v1", "Event", &self.namespace);
        events
            .retain(|event| event["involvedObject"]["kind"] == self.kind.name() && event["reason"] == reason);
        events.sort_by_key(|event| text(&event["eventTime"]));
        events.iter().map(|event| format!("{} {}", text(&event["type"]), text(&event["message"]))).collect()
    }

    pub fn wait_for_events(&self, reason: &str, count: usize) -> Vec<String> {
        eventually(|| {
            Some(self.events(reason)).filter(|it| it.len() >= count).ok_or(format!("too few {reason} events"))
        })
    }

    /// The message of a condition that describes the current spec, if its status and reason are these.
    pub fn condition(&self, name: &str, status: bool, reason: &str) -> Result<String, String> {
        let resource = self.resource();
        let mut conditions = resource["status"]["conditions"].as_array().into_iter().flatten();
        let found = conditions.find(|it| it["type"] == name).ok_or("there is no status")?;
        let matches = found["status"] == if status { "True" } else { "False" }
            && found["reason"] == reason
            && found["observedGeneration"] == resource["metadata"]["generation"];
        ensure(matches, format!("waiting for {reason}, but it is {found}"))?;
        Ok(text(&found["message"]))
    }

    /// Waits for `Ready`, one primary per shard, right labels, and no dead member listed anywhere.
    #[track_caller]
    pub fn wait_until_healed(&self) {
        eventually(|| {
            self.condition("Ready", true, "Healthy")?;
            let (pods, status) = (self.pods(), self.resource()["status"].take());
            ensure(status["readyPods"] == format!("{0}/{0}", pods.len()), "pods are missing")?;
            let primaries = pods.iter().filter(|pod| pod.role() == "primary").count();
            ensure(
                Some(primaries) == status["shards"].as_array().map(Vec::len),
                "not one primary per shard",
            )?;
            pods.iter().try_for_each(|pod| {
                self.check_member(pod, pods.len()).map_err(|why| format!("{}: {why}", pod.name()))
            })
        });
    }

    fn check_member(&self, pod: &Pod, members: usize) -> Result<(), String> {
        ensure(pod.is_ready(), "is not ready")?;
        let ask = |line| self.try_ask::<String>(pod, line).map_err(|error| error.to_string());
        if pod.shard().is_none() {
            let listed: Vec<Vec<String>> =
                self.try_ask(pod, "SENTINEL MEMBERS mymaster").map_err(|it| it.to_string())?;
            let reachable =
                listed.iter().filter(|fields| fields.chunks(2).any(|pair| pair == ["reachable", "1"]));
            return ensure(
                listed.len() == members && reachable.count() == members,
                format!("lists {listed:?}"),
            );
        }
        let expected = if pod.role() == "primary" { "role:master" } else { "master_link_status:up" };
        ensure(!pod.role().is_empty() && ask("INFO replication")?.contains(expected), "has the wrong label")?;
        if self.kind == Kind::Cluster {
            let nodes = ask("CLUSTER NODES")?;
            ensure(nodes.lines().count() == members && !nodes.contains("fail"), format!("lists {nodes}"))?;
        }
        Ok(())
    }

    pub fn password(&self) -> String {
        self.secret("db-auth", "password")
    }

    /// Runs a command on one pod, as the operator's user, whom nothing is refused.
    pub fn try_ask<T: FromRedisValue>(&self, pod: &Pod, line: &str) -> RedisResult<T> {
        self.user("redoubt-operator", &self.secret("db-internal", "operator")).ask(pod, line)
    }

    /// A field of a pod's `INFO`.
    #[track_caller]
    pub fn info(&self, pod: &Pod, field: &str) -> String {
        let info: String = self.ask(pod, "INFO");
        let value = info.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        value.unwrap_or_else(|| panic!("INFO has no {field}")).into()
    }

    /// Makes a replica its shard's primary.
    #[track_caller]
    pub fn hand_over(&self, heir: &Pod) {
        match self.kind {
            Kind::Cluster => self.ask::<()>(heir, "CLUSTER FAILOVER"),
            Kind::Sentinel => self
                .ask(&self.pod("db-sentinel-0"), &format!("SENTINEL FAILOVER mymaster TO {}", heir.name())),
        }
        eventually(|| ensure(self.pod(heir.name()).role() == "primary", "there is no handover"));
        self.wait_until_healed();
    }

    #[track_caller]
    pub fn ask<T: FromRedisValue>(&self, pod: &Pod, line: &str) -> T {
        eventually(|| self.try_ask(pod, line).map_err(|error| format!("{line} on {}: {error}", pod.name())))
    }

    pub fn service_ip(&self, name: &str) -> String {
        text(&self.object("v1", "Service", name)["spec"]["clusterIP"])
    }

    /// The way in for a client that finds the primaries by itself.
    pub fn entrance(&self) -> Entrance {
        match self.kind {
            Kind::Cluster => Entrance { mode: Mode::Cluster, ..self.plain("db") },
            Kind::Sentinel => Entrance { mode: Mode::Sentinel, ..self.plain("db-sentinel") },
        }
    }

    /// The way in for a client that knows only a Service.
    pub fn plain(&self, service: &str) -> Entrance {
        Entrance { ip: self.service_ip(service), ..self.user("default", &self.password()) }
    }

    /// The way in for a client that is told which pod to ask.
    pub fn user(&self, user: &str, password: &str) -> Entrance {
        let (user, password) = (user.into(), password.into());
        Entrance { mode: Mode::Plain, ip: String::new(), user, password, tls: self.tls.clone() }
    }

    /// Runs `disturbance` while clients write to every shard, waits until all has healed, and checks that no
    /// acknowledged write was lost.
    #[track_caller]
    pub fn loses_no_write(&self, disturbance: impl FnOnce(&Writers)) {
        let writers = self.start_writers(&self.entrance());
        disturbance(&writers);
        self.wait_until_healed();
        writers.wait_for_progress();
        let ledger = writers.stop();
        ledger.assert_none_lost(&self.entrance());
    }

    pub fn start_writers(&self, entrance: &Entrance) -> Writers {
        let writers = Writers::start(entrance, if self.kind == Kind::Cluster { 6 } else { 1 });
        writers.wait_for_progress();
        writers
    }

    /// Starts the program of a stock library, under a `wrapper` command. `seed` is a node, or else a Sentinel.
    pub fn start_stock_client(&self, wrapper: &[&str], library: &str, seed: &str) -> StockClient {
        let arguments = match self.kind {
            Kind::Cluster => vec![library, "cluster", seed],
            Kind::Sentinel => vec![library, "sentinel", seed, "mymaster"],
        };
        StockClient::start(wrapper, &arguments, Some(&self.password()))
    }

    /// Kills the primary of shard 0 while `clients` write, and waits until they write again and all has healed.
    pub fn fail_over_under(&self, clients: &mut [StockClient]) {
        let mut progress = || clients.iter_mut().for_each(|client| client.wait_for_writes(50));
        progress();
        self.primary(0).kill();
        self.wait_for_events("Failover", 1);
        progress();
        self.wait_until_healed();
    }

    /// Writes keys all over the slots, and waits until every replica has them.
    pub fn fill(&self) {
        self.with_client(|client| {
            (0..KEYS).try_for_each(|n| redis::cmd("SET").arg(format!("key:{n}")).arg(n).exec(client))
        });
        for primary in self.pods().iter().filter(|pod| pod.role() == "primary") {
            let offset = |pod| {
                let info: String = self.ask(pod, "INFO replication");
                info.lines().find_map(|line| line.strip_prefix("master_repl_offset:")?.parse::<u64>().ok())
            };
            let (written, replicas) = (offset(primary), self.labelled(primary.shard().unwrap(), "replica"));
            eventually(|| {
                ensure(replicas.iter().all(|replica| offset(replica) >= written), "a replica lags")
            });
        }
    }

    /// How many of the keys of [`Db::fill`] are missing or wrong.
    pub fn missing_keys(&self) -> usize {
        self.with_client(|client| {
            let is_wrong = |n| {
                Ok(usize::from(
                    redis::cmd("GET").arg(format!("key:{n}")).query::<Option<usize>>(client)? != Some(n),
                ))
            };
            (0..KEYS).map(is_wrong).sum()
        })
    }

    /// Runs `job` until it gets through. A Service takes a moment to follow the labels.
    pub fn with_client<T>(&self, job: impl Fn(&mut dyn redis::ConnectionLike) -> RedisResult<T>) -> T {
        eventually(|| {
            self.entrance().connect().and_then(|mut it| job(&mut *it)).map_err(|error| error.to_string())
        })
    }
}

impl Drop for Db {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let logs = "logs --selector app.kubernetes.io/instance=db --prefix --tail 25 --ignore-errors";
            for arguments in ["get redoubt,pods,pvc -o wide", "events", logs] {
                eprintln!("{}", self.kubectl(arguments).try_run().unwrap_or_else(|output| output));
            }
        }
        let _ = kubectl(&format!("delete namespace {} --wait=false", self.namespace)).try_run();
    }
}

fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().into()
}
