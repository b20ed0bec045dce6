//! Clients on `external-port` are given other addresses than everyone else.

use std::net::Ipv4Addr;

use redoubt_testkit::{Client, Cluster, Ports, Program, Server, ServerBuilder, wait_for, wait_until};

const ADDRESSES: &str = "member-0=zero.example:7000 member-1=one.example:7001 member-2=two.example:7002";

fn member(number: usize, ports: &Ports) -> ServerBuilder {
    let builder = Server::builder(Program::Redoubt).set("member-name", format!("member-{number}"));
    builder.set("deployment-id", "db").set("external-port", ports.first() + number as u16)
}

fn outsider(number: u16, ports: &Ports) -> Client {
    Client::connect((Ipv4Addr::LOCALHOST, ports.first() + number).into()).unwrap()
}

#[test]
fn a_cluster_redirects_each_client_to_an_address_that_it_can_reach() {
    let ports = Ports::claim(2);
    let cluster = Cluster::create(2, 0, |number| member(number, &ports).set("external-addresses", ADDRESSES));
    let (mut inside, mut outside) = (cluster[0].client(), outsider(0, &ports));
    wait_until("the names are known", || outside.error("GET a") == "MOVED 15495 one.example:7001");
    assert_eq!(inside.error("GET a"), format!("MOVED 15495 {}", cluster[1].address()));
    for command in ["CLUSTER SLOTS", "CLUSTER SHARDS", "CLUSTER NODES"] {
        let shown = |client: &mut Client| {
            let reply = client.run(command);
            let text = format!("{reply:?}");
            let has = |word: &str| text.contains(format!("{:?}", word.as_bytes()).trim_matches(['[', ']']));
            (has("127.0.0.1"), has("zero.example") && has("one.example"))
        };
        assert_eq!([shown(&mut inside), shown(&mut outside)], [(true, false), (false, true)], "{command}");
    }
    assert!(inside.error("ADVERTISE member-0=nowhere").contains("member=host:port"));
}

#[test]
fn a_sentinel_answers_and_announces_each_client_an_address_that_it_can_reach() {
    let ports = Ports::claim(3);
    let servers = [0, 1].map(|number| member(number, &ports).set("sentinel-supervised", "yes").start());
    let sentinel = member(2, &ports).sentinel().set("sentinel manage", "mymaster").start();
    let (mut inside, mut outside) = (sentinel.client(), outsider(2, &ports));
    inside.ok(format!("ADVERTISE \"{ADDRESSES}\""));
    assert_eq!(inside.info("external_addresses").as_deref(), Some(ADDRESSES));
    let [zero, one, two] = [&servers[0], &servers[1], &sentinel].map(Server::host_and_port);
    inside.ok(format!(
        "SENTINEL ROSTER mymaster server member-0 {zero} server member-1 {one} sentinel member-2 {two}"
    ));
    servers.iter().for_each(|server| server.wait_for_info("ready", "1"));

    let question = "SENTINEL GET-MASTER-ADDR-BY-NAME mymaster";
    assert_eq!(inside.texts(question).join(" "), zero);
    assert_eq!(outside.texts(question), ["zero.example", "7000"]);
    let replica =
        wait_for("a replica", || outside.run("SENTINEL REPLICAS mymaster").as_array()?.first().cloned());
    let fields = ["name", "ip", "port"].map(|name| replica.field(name).unwrap().as_str().unwrap());
    assert_eq!(fields, ["one.example:7001", "one.example", "7001"]);

    inside.run("SUBSCRIBE +switch-master");
    outside.run("SUBSCRIBE +switch-master");
    wait_until("a handover begins", || {
        sentinel.client().run("SENTINEL FAILOVER mymaster").as_error().is_none()
    });
    let message = |client: &mut Client| client.read().as_array().unwrap()[2].as_str().unwrap().to_owned();
    assert_eq!(message(&mut inside), format!("mymaster {zero} {one}"));
    assert_eq!(message(&mut outside), "mymaster zero.example 7000 one.example 7001");
}
