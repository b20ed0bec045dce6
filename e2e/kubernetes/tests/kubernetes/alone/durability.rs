//! `durability: Sync` under crashes, power cuts and partitions, beside `Async` under the same faults.

use serde_json::json;

use super::Undo;
use super::nodes::exposed_primary;
use crate::harness::*;

#[derive(Clone, Copy, Debug)]
enum Fault {
    KillPrimaries,
    KillEveryCopy,
    PowerOff,
    Cut,
}

#[test]
fn random_faults_lose_no_acknowledged_write_and_leave_a_linearizable_history() {
    let modes = ["Sync", "Async"].map(|mode| Kind::BOTH.map(|kind| (mode, Db::prepare(kind))));
    let dbs = modes.as_flattened();
    for (mode, db) in dbs {
        db.apply("db", db.kind.with_copies(3, json!({"durability": mode, "storage": {"size": "1Gi"}}))).run();
    }
    let heal = || dbs.iter().for_each(|(_, db)| db.wait_until_healed());
    heal();
    let clients = Vec::from_iter(
        dbs.iter().map(|(_, db)| (db.start_writers(&db.entrance()), Observers::start(db.entrance()))),
    );
    let progress = || {
        for (writers, observers) in &clients {
            writers.wait_for_progress();
            observers.wait_for_progress();
        }
    };

    let mut faults = [Fault::KillPrimaries, Fault::KillEveryCopy, Fault::PowerOff, Fault::Cut];
    fastrand::shuffle(&mut faults);
    for fault in faults {
        progress();
        match fault {
            Fault::KillPrimaries => dbs.iter().for_each(|(_, db)| db.primary(0).kill()),
            Fault::KillEveryCopy => dbs.iter().for_each(|(_, db)| db.crash_every_copy()),
            Fault::PowerOff | Fault::Cut => {
                let node = ["node2", "node3"][fastrand::usize(..2)];
                dbs.iter().for_each(|(_, db)| move_primary(db, node));
                let (harm, undo) =
                    if matches!(fault, Fault::Cut) { ("cut", "heal") } else { ("power-off", "power-on") };
                testbed(&format!("{harm} {node}"));
                let _undo = Undo(|| testbed(&format!("{undo} {node}")));
                progress();
            }
        }
        progress();
        heal();
        println!("recovered from {fault:?}");
    }

    for ((mode, db), (writers, observers)) in dbs.iter().zip(clients) {
        let (ledger, mut history) = (writers.stop(), observers.stop());
        let (lost, verdict) = (ledger.lost(&db.entrance()).len(), check_history(&history));
        println!(
            "{:?}, {mode}: {lost} of {} acknowledged writes lost; {verdict:?}",
            db.kind,
            ledger.acknowledged()
        );
        if *mode == "Sync" {
            ledger.assert_none_lost(&db.entrance());
            verdict.unwrap();
            db.condition("Durable", true, "InForce").unwrap();

            let (key, later) = (history[0]["key"].clone(), i64::MAX / 2);
            history
                .push(json!({"key": key, "isWrite": false, "value": 0, "called": later, "returned": later}));
            assert!(
                check_history(&history).unwrap_err().contains("is not linearizable"),
                "a stale read passes"
            );
        }
    }
}

/// Puts the primary on `node`, or if no copy is there, on any that may be disturbed.
fn move_primary(db: &Db, node: &str) {
    match db.labelled(0, "replica").into_iter().find(|pod| pod.node() == node) {
        Some(heir) => db.hand_over(&heir),
        None => drop(exposed_primary(db)),
    }
}
