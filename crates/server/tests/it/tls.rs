//! TLS, against OpenSSL in the shape of the stock `redis-cli` and Redis 7.

use std::process::Command;

use redoubt_testkit::{
    Authority, Ports, Program, Server, ServerBuilder, assert_same_data, peer_path, wait_until,
};

struct Secured {
    server: Server,
    port: Ports,
}

impl Secured {
    fn start(builder: ServerBuilder, authority: &Authority) -> Self {
        let port = Ports::claim(1);
        Self { server: builder.tls(authority).set("tls-port", port.first()).start(), port }
    }

    /// What `redis-cli` prints. It trusts `authority`, and shows a certificate from `signer`.
    fn cli(&self, authority: &Authority, signer: Option<&Authority>, args: &[&str]) -> String {
        let folder = tempfile::tempdir().unwrap();
        let mut cli = Command::new(peer_path("redis-cli"));
        cli.current_dir(&folder).args(["--tls", "--cacert", "ca", "-p", &self.port.first().to_string()]);
        std::fs::write(folder.path().join("ca"), authority.certificate()).unwrap();
        if let Some(signer) = signer {
            std::fs::write(folder.path().join("own"), signer.issue(&["client"]).concat()).unwrap();
            cli.args(["--cert", "own", "--key", "own"]);
        }
        String::from_utf8_lossy(&cli.args(args).output().unwrap().stdout).trim_end().into()
    }
}

#[test]
fn a_client_needs_a_certificate_from_the_authority_unless_that_is_switched_off() {
    let (ours, other) = (Authority::new(), Authority::new());
    let secured = Secured::start(Server::builder(Program::Redoubt), &ours);
    for (mode, answered) in
        [("yes", [true, false, false]), ("optional", [true, false, true]), ("no", [true; 3])]
    {
        secured.server.client().ok(format!("CONFIG SET tls-auth-clients {mode}"));
        assert_eq!(
            [Some(&ours), Some(&other), None].map(|signer| secured.cli(&ours, signer, &["PING"]) == "PONG"),
            answered,
            "{mode}"
        );
    }
}

#[test]
fn a_reply_larger_than_the_socket_takes_arrives_whole() {
    let authority = Authority::new();
    let secured = Secured::start(Server::builder(Program::Redoubt), &authority);
    secured.server.client().integer("SETRANGE k 9999997 end");
    let value = secured.cli(&authority, Some(&authority), &["GET", "k"]);
    assert!(value.len() == 10_000_000 && value.ends_with("end"));
}

#[test]
fn a_renewed_certificate_is_served_without_a_restart_and_a_broken_one_is_not() {
    let (old, new) = (Authority::new(), Authority::new());
    let secured = Secured::start(Server::builder(Program::Redoubt).set("tls-auth-clients", "no"), &old);
    let [certificate, key] = new.issue(&["server"]);
    std::fs::write(secured.server.dir().join("tls.crt"), certificate).unwrap();
    secured.server.wait_for_log("Keeping the previous TLS certificate");
    assert_eq!(secured.cli(&old, None, &["PING"]), "PONG");

    std::fs::write(secured.server.dir().join("tls.key"), key).unwrap();
    wait_until("the new certificate", || secured.cli(&new, None, &["PING"]) == "PONG");
}

#[test]
fn replication_runs_over_tls_with_redis_on_either_side() {
    let authority = Authority::new();
    for programs in
        [[Program::Redoubt; 2], [Program::Redoubt, Program::Redis7], [Program::Redis7, Program::Redoubt]]
    {
        let [primary, replica] = programs.map(|program| {
            let builder = Server::builder(program).set("tls-replication", "yes");
            Secured::start(builder.set("rdbcompression", "no"), &authority)
        });
        let (mut source, mut copy) = (primary.server.client(), replica.server.client());
        source.ok("DEBUG POPULATE 1000 key 5000");
        copy.ok(format!("REPLICAOF 127.0.0.1 {}", primary.port.first()));
        wait_until("the link", || copy.info("master_link_status").as_deref() == Some("up"));
        source.call(&[b"SET", &b"large"[..], &vec![7; 3_000_000]]);
        wait_until("the write", || copy.integer("EXISTS large") == 1);
        assert_same_data(&mut source, &mut copy);
        assert!(source.info("slave0").unwrap().contains(&format!("port={}", replica.port.first())));
    }
}

#[test]
fn a_missing_key_stops_the_start_and_is_named() {
    let port = Ports::claim(1);
    let builder = Server::builder(Program::Redoubt).tls(&Authority::new()).set("tls-port", port.first());
    let mut server = builder.set("tls-key-file", "absent.key").build();
    server.launch();
    assert!(!server.wait_for_exit().success());
    assert!(server.log().contains("cannot read an unencrypted private key from absent.key"));
}
