//! `durability: Sync` in memory: planned changes keep the promise, and a loss needs a person's word.

use serde_json::json;

use crate::harness::*;

for_both_kinds!(the_promise_holds_through_changes_and_only_a_person_gives_it_up);

fn the_promise_holds_through_changes_and_only_a_person_gives_it_up(kind: Kind) {
    let db = Db::create(kind, kind.with_copies(3, json!({})));
    db.condition("Durable", false, "Async").unwrap();
    let refusal = db.edit(kind.with_copies(2, json!({"durability": "Sync"}))).try_run().unwrap_err();
    assert!(refusal.contains("Sync needs three copies"), "{refusal}");

    let change = |spec| {
        db.edit(spec).run();
        db.wait_until_healed();
        db.condition("Durable", true, "InForce").unwrap();
    };
    db.loses_no_write(|writers| {
        let processes = db.processes();
        change(json!({"durability": "Sync"}));
        assert_eq!(db.processes(), processes, "the switch restarts nothing");
        let observers = Observers::start(db.entrance());
        observers.wait_for_progress();
        // A second shard takes slots; a fourth copy joins the group.
        change(json!({"replicas": if kind == Kind::Cluster { 2 } else { 4 }}));
        writers.wait_for_progress();
        change(kind.with_copies(3, json!({})));
        change(json!({"image": NEXT_IMAGE}));
        assert_eq!(db.info(&db.primary(0), "durability_copies"), "3");
        observers.wait_for_progress();
        check_history(&observers.stop()).unwrap();
    });

    db.crash_every_copy();
    let message = eventually(|| db.condition("Durable", false, "MajorityLost"));
    assert_eq!(db.condition("Available", false, "MajorityLost").as_ref(), Ok(&message));
    for pod in db.pods().iter().filter(|pod| pod.shard().is_some()) {
        assert!(message.contains(pod.name()), "{message}");
        assert!(db.try_ask::<()>(pod, "SET b 1").is_err());
    }
    kubectl(message.split_once("kubectl ").unwrap().1).run();
    db.wait_for_events("LossAccepted", 1);
    db.wait_until_healed();
    db.condition("Durable", true, "InForce").unwrap();
    db.loses_no_write(|_| db.primary(0).kill());
}
