//! Resources with `tls`.

use redoubt_testkit::{Authority, peer_path};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use serde_json::json;

use crate::harness::*;

for_both_kinds!(tls_lasts_through_a_renewal_a_failover_and_a_scale_out);

fn tls_lasts_through_a_renewal_a_failover_and_a_scale_out(kind: Kind) {
    let (mut db, authority) = (Db::prepare(kind), Authority::new());
    db.tls = Some(authority.client_config());
    let tls = json!({"secretName": "tls", "clientAuth": "Required"});
    db.apply("db", kind.with_copies(2, json!({"tls": tls}))).run();
    assert!(eventually(|| db.condition("Ready", false, "BadCertificate")).contains("it does not exist"));
    let [certificate, key] = authority.issue(&["db"]);
    db.create_secret(
        "tls",
        json!({"ca.crt": authority.certificate(), "tls.crt": certificate, "tls.key": key}),
    );
    db.wait_until_healed();
    db.fill();
    assert_only_certified_clients_get_in(&db, &authority);

    let processes = db.processes();
    db.loses_no_write(|_| {
        let [certificate, key] = authority.issue(&["db"]);
        db.edit_secret("tls", json!({"tls.crt": certificate, "tls.key": key}));
        let renewed = CertificateDer::from_pem_slice(certificate.as_bytes()).unwrap();
        for pod in db.pods() {
            eventually(|| {
                let session =
                    Secured::open(&db.entrance(), pod.ip(), pod.port()).map_err(|it| it.to_string())?;
                ensure(*session.certificate() == renewed, format!("{} shows the old one", pod.name()))
            });
        }
    });
    assert_eq!(db.processes(), processes);

    let writers = db.start_writers(&db.entrance());
    db.primary(0).kill();
    db.wait_for_events("Failover", 1);
    writers.wait_for_progress();
    drop(writers);
    db.wait_until_healed();

    db.loses_no_write(|_| {
        drop(db.edit(json!({"replicas": if kind == Kind::Cluster { 2 } else { 3 }})).run())
    });
    assert_eq!((db.pods().len() > processes.len(), db.missing_keys()), (true, 0));
}

fn assert_only_certified_clients_get_in(db: &Db, authority: &Authority) {
    let folder = tempfile::tempdir().unwrap();
    let file = |name: &str, pem: &str| {
        std::fs::write(folder.path().join(name), pem).unwrap();
        folder.path().join(name).display().to_string()
    };
    let identity = |name: &str, [certificate, key]: [String; 2]| {
        format!("--cert {0} --key {0}", file(name, &(certificate + &key)))
    };
    let trust = format!("--tls --cacert {}", file("ca", &authority.certificate()));
    let (ours, foreign) =
        (identity("ours", authority.issue(&["app"])), identity("foreign", Authority::new().issue(&["app"])));
    let gets_in = |arguments: String| {
        let reply = Tool::new(peer_path("redis-cli"), &format!("{arguments} PING")).try_run();
        reply.is_ok_and(|reply| reply.trim() == "PONG")
    };
    for pod in db.pods() {
        let flags = [format!("{trust} {ours}"), format!("{trust} {foreign}"), trust.clone(), String::new()];
        let at = format!("-h {} -p {} -a {}", pod.ip(), pod.port(), db.password());
        assert_eq!(flags.map(|flags| gets_in(format!("{at} {flags}"))), [true, false, false, false]);
    }
    let uri = db.secret("db-auth", "uri");
    assert!(uri.starts_with("rediss://"));
    eventually(|| ensure(gets_in(format!("-u {uri} {trust} {ours}")), "the URI leads nowhere"));
    assert_eq!(
        db.kubectl(&format!("exec {} -- redoubt-cli GET key:7", db.primary(0).name())).run().trim(),
        "7"
    );
}
