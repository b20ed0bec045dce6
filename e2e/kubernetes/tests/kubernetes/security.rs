//! Who gets in and what they may do, and the rotation of passwords.

use std::collections::BTreeSet;

use redoubt_testkit::{Program, Server, peer_path};
use serde_json::json;

use crate::harness::*;

for_both_kinds!(strangers_and_applications_are_kept_in_their_place, passwords_rotate_under_load);

fn strangers_and_applications_are_kept_in_their_place(kind: Kind) {
    let db = Db::create(kind, kind.with_copies(2, json!({})));
    db.fill();
    for pod in db.pods() {
        assert_confined(&pod);
        assert_shut_to_strangers(&db, &pod);
    }
    if kind == Kind::Cluster {
        assert_bus_is_shut(&db);
    }
    assert_topology_is_guarded(&db);

    let uri = db.secret("db-auth", "uri");
    assert!(uri.ends_with(&format!("@{}:{}", db.secret("db-auth", "host"), db.secret("db-auth", "port"))));
    eventually(|| {
        let value = Tool::new(peer_path("redis-cli"), &format!("-c -u {uri} GET key:7")).try_run()?;
        ensure(value.trim() == "7", value)
    });

    let (application, old) = (db.plain("db"), db.primary(0));
    eventually(|| {
        application.ask::<()>(&old, "CONFIG SET notify-keyspace-events Ex").map_err(|it| it.to_string())
    });
    db.fill();
    old.kill();
    db.wait_for_events("Failover", 1);
    db.wait_until_healed();
    for pod in db.pods().iter().filter(|pod| pod.shard().is_some()) {
        assert_eq!(db.ask::<(String, String)>(pod, "CONFIG GET notify-keyspace-events").1, "xE");
    }
}

fn assert_confined(pod: &Pod) {
    assert_eq!(pod.container()["securityContext"]["readOnlyRootFilesystem"], true);
    assert!(!pod.container()["volumeMounts"].to_string().contains("serviceaccount"), "it has a token");
}

/// The ports on which a pod listens, as its kernel lists them.
fn open_ports(pod: &Pod) -> BTreeSet<u16> {
    let tasks = testbed(&format!("exec {} ctr -n k8s.io tasks list", pod.node()));
    let pid = tasks.lines().find_map(|line| line.strip_prefix(pod.process())?.split_whitespace().next());
    let sockets =
        testbed(&format!("exec {} cat /proc/{1}/net/tcp /proc/{1}/net/tcp6", pod.node(), pid.unwrap()));
    let listening = |line: &str| match Vec::from_iter(line.split_whitespace())[..] {
        [_, address, _, "0A", ..] => u16::from_str_radix(address.split_once(':')?.1, 16).ok(),
        _ => None,
    };
    sockets.lines().filter_map(listening).collect()
}

/// The code of the error that a command meets, once it gets an answer.
#[track_caller]
fn refusal(client: &Entrance, pod: &Pod, line: &str) -> String {
    eventually(|| match client.ask::<redis::Value>(pod, line) {
        Ok(reply) => panic!("{} answers {line} with {reply:?}", pod.name()),
        Err(error) if error.is_io_error() => Err(error.to_string()),
        Err(error) => Ok(error.code().map_or(format!("{:?}", error.kind()), Into::into)),
    })
}

fn assert_shut_to_strangers(db: &Db, pod: &Pod) {
    let bus = (db.kind == Kind::Cluster).then_some(16379);
    assert_eq!(open_ports(pod), [pod.port(), 9121].into_iter().chain(bus).collect());
    for line in ["PING", "INFO", "SUBSCRIBE news"] {
        assert_eq!(refusal(&db.user("", ""), pod, line), "NOAUTH");
    }
    // The application's password opens none of the deployment's own users.
    for user in ["redoubt-operator", "redoubt-replication", "redoubt-sentinel"] {
        assert_eq!(refusal(&db.user("", ""), pod, &format!("AUTH {user} {}", db.password())), "WRONGPASS");
    }
    let (status, metrics) = http_get(pod, "/metrics");
    assert!(status == 200 && !metrics.contains("key:7") && !metrics.contains(&db.password()), "{metrics}");
    assert_eq!(http_get(pod, "/data/state.conf").0, 404);
}

/// A stock node without the password tries to join, and gives up unanswered.
fn assert_bus_is_shut(db: &Db) {
    let stranger = Server::builder(Program::Redis7).cluster().set("cluster-node-timeout", 2000).start();
    let (mut client, primary) = (stranger.client(), db.primary(0));
    client.ok(format!("CLUSTER MEET {} 6379", primary.ip()));
    let mut count = |field| client.field_of("CLUSTER INFO", field).unwrap_or_default();
    eventually(|| ensure(!count("cluster_stats_messages_meet_sent").is_empty(), "it has not called"));
    eventually(|| ensure(count("cluster_known_nodes") == "1", "it still knows the cluster"));
    assert_eq!(count("cluster_stats_messages_received"), "0");
    assert_eq!(db.ask::<String>(&primary, "CLUSTER NODES").lines().count(), 2);
}

fn assert_topology_is_guarded(db: &Db) {
    let (application, replica) = (db.plain("db"), db.labelled(0, "replica").remove(0));
    for line in ["REPLICAOF NO ONE", "CLUSTER RESET", "SHUTDOWN", "ACL SETUSER other on"] {
        assert_eq!(refusal(&application, &replica, line), "NOPERM", "{line}");
    }
    refusal(&application, &replica, "DEBUG SLEEP 0");
    refusal(&application, &replica, "CONFIG SET maxmemory 1");
    assert_eq!(db.info(&replica, "maxmemory"), "0");
    if db.kind == Kind::Sentinel {
        for line in ["SENTINEL REMOVE mymaster", "SENTINEL FAILOVER mymaster"] {
            assert_eq!(refusal(&application, &db.pod("db-sentinel-0"), line), "NOPERM", "{line}");
        }
    }
}

const SYSTEM_USERS: [&str; 3] = ["operator", "replication", "sentinel"];

fn password(user: &str, generation: usize) -> String {
    format!("{user}-password-{generation}")
}

/// Gives every user the password of this generation, with its present one as the previous.
fn rotate(db: &Db, generation: usize) {
    for (secret, user) in [("db-auth", "default"), ("worker", "worker")] {
        let previous = db.secret(secret, "password");
        db.edit_secret(secret, json!({"password": password(user, generation), "previousPassword": previous}));
    }
    let mut internal = json!({});
    for user in SYSTEM_USERS {
        internal[user] = json!(password(user, generation));
        internal[format!("{user}.previous")] = json!(db.secret("db-internal", user));
    }
    db.edit_secret("db-internal", internal);
}

/// Waits until every pod takes the passwords of this generation, or until none does.
#[track_caller]
fn wait_until_passwords(db: &Db, generation: usize, work: bool) {
    eventually(|| {
        for (pod, user) in db.pods().iter().flat_map(|pod| ["default", "worker"].map(|user| (pod, user))) {
            let reply =
                db.user("", "").ask::<()>(pod, &format!("AUTH {user} {}", password(user, generation)));
            let is_right =
                reply.as_ref().map_or_else(|it| !work && it.code() == Some("WRONGPASS"), |()| work);
            ensure(is_right, format!("{} tells {user} {reply:?}", pod.name()))?;
        }
        Ok(())
    });
    db.wait_until_healed();
}

fn passwords_rotate_under_load(kind: Kind) {
    let db = Db::prepare(kind);
    let users = |rules| json!({"users": [{"name": "worker", "secretName": "worker", "rules": rules}]});
    let rules = "~writer:* +@all -@dangerous";
    db.apply("db", kind.with_copies(2, json!({"auth": users(rules)}))).run();
    assert!(eventually(|| db.condition("Degraded", true, "NoPassword")).contains("Secret worker"));
    db.create_secret("worker", json!({"password": password("worker", 0)}));
    db.wait_until_healed();
    let worker = |generation| db.entrance().login("worker", &password("worker", generation));
    assert_eq!(refusal(&worker(0), &db.primary(0), "GET other"), "NOPERM");

    let (primary, replica, processes) = (db.primary(0), db.labelled(0, "replica").remove(0), db.processes());
    let syncs = || ["sync_full", "sync_partial_ok"].map(|field| db.info(&primary, field));
    let (syncs_before, first_password) = (syncs(), db.password());
    let writers = db.start_writers(&worker(0));
    rotate(&db, 1);
    wait_until_passwords(&db, 1, true);
    // The previous passwords still open new connections.
    db.entrance().login("default", &first_password).ask::<()>(&primary, "PING").unwrap();
    worker(0).ask::<()>(&primary, "PING").unwrap();
    writers.wait_for_progress();
    writers.stop().assert_none_lost(&worker(1));
    assert_eq!((syncs(), db.processes()), (syncs_before, processes));
    assert!(db.secret("db-auth", "uri").contains(&password("default", 1)));

    // The new pod starts with the new passwords, while the others may not have them yet.
    let writers = db.start_writers(&worker(1));
    rotate(&db, 2);
    db.kubectl(&format!("delete pod {}", replica.name())).run();
    wait_until_passwords(&db, 2, true);
    writers.wait_for_progress();
    writers.stop().assert_none_lost(&worker(2));
    assert_eq!(db.primary(0).process(), primary.process());

    db.loses_no_write(|_| {
        db.edit_secret("db-auth", json!({"previousPassword": null}));
        db.edit_secret("worker", json!({"previousPassword": null}));
        db.edit(json!({"auth": users("+gte")})).run();
        assert!(eventually(|| db.condition("Degraded", true, "InvalidUser")).contains("gte"));
        db.edit(json!({"auth": users(rules)})).run();
        wait_until_passwords(&db, 1, false);
    });
    assert_eq!(db.events("Failover"), [""; 0]);
    assert_no_password_shows(&db, &first_password);
}

fn assert_no_password_shows(db: &Db, generated: &str) {
    let slow_log = |pod| format!("{:?}", db.ask::<redis::Value>(pod, "SLOWLOG GET -1"));
    for text in [
        db.kubectl("get redoubt,pods,statefulsets,configmaps,events -o json").run(),
        db.kubectl("logs --selector app.kubernetes.io/instance=db --tail -1").run(),
        kubectl("-n redoubt-system logs deployment/redoubt-operator").run(),
        slow_log(&db.primary(0)),
    ] {
        let secrets = (0..3).map(|generation| password("", generation)).chain([generated.into()]);
        assert_eq!(Vec::from_iter(secrets.filter(|secret| text.contains(secret))), [""; 0]);
    }
}

#[test]
fn the_operator_gets_at_secrets_only_by_name() {
    let operator = "--as system:serviceaccount:redoubt-system:redoubt-operator";
    let may = |action| kubectl(&format!("auth can-i {action} {operator}")).try_run().is_ok();
    assert_eq!(
        ["get secrets", "list secrets", "watch secrets", "create pods --subresource exec"].map(may),
        [true, false, false, false]
    );

    let db = Db::prepare(Kind::Cluster);
    let mut pod = list("v1", "Pod", "redoubt-system").remove(0);
    assert_eq!(Pod(pod.clone()).container()["securityContext"]["readOnlyRootFilesystem"], true);
    (pod["apiVersion"], pod["kind"], pod["metadata"]) =
        (json!("v1"), json!("Pod"), json!({"name": "operator"}));
    db.kubectl("create serviceaccount redoubt-operator").run();
    // The namespace enforces the `restricted` standard.
    db.kubectl("create --dry-run=server -f -").input(pod).run();
}
