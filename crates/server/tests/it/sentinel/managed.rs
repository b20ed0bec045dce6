//! A group whose members come from a roster, configured as the operator configures its pods.

use std::fs;

use redoubt_testkit::{
    Frame, Program, Route, SentinelGroup, Server, ServerBuilder, Writers, wait_for, wait_until,
};

const PASSWORD: &str = "secret";

struct Pods {
    sentinels: Vec<Server>,
    servers: Vec<Server>,
}

fn pod(name: &str) -> ServerBuilder {
    Server::builder(Program::Redoubt)
        .password(PASSWORD)
        .set("state-file", "state.conf")
        .set("deployment-id", "queue.default")
        .set("member-name", name)
}

impl Pods {
    fn start() -> Self {
        Self::start_with(pod)
    }

    fn start_with(pod: fn(&str) -> ServerBuilder) -> Self {
        let server = |index| {
            pod(&format!("server-{index}")).set("sentinel-supervised", "yes").set("masterauth", PASSWORD)
        };
        let sentinel = |index| {
            pod(&format!("sentinel-{index}"))
                .sentinel()
                .set("sentinel manage", "mymaster")
                .set("sentinel auth-pass mymaster", PASSWORD)
                .set("sentinel down-after-milliseconds mymaster", 20_000)
        };
        let start =
            |builder: &dyn Fn(usize) -> ServerBuilder| (0..3).map(|index| builder(index).start()).collect();
        Self { servers: start(&server), sentinels: start(&sentinel) }
    }

    fn publish_roster(&self) {
        let mut command = "SENTINEL ROSTER mymaster".to_owned();
        for (kind, pods) in [("server", &self.servers), ("sentinel", &self.sentinels)] {
            let listing =
                |(index, pod): (usize, &Server)| format!(" {kind} {kind}-{index} {}", pod.host_and_port());
            command.extend(pods.iter().enumerate().map(listing));
        }
        self.sentinels.iter().for_each(|sentinel| sentinel.client().ok(&command));
    }

    /// Waits until every pod is ready and the Sentinels agree. Returns the primary and why it is that.
    fn settle(&self) -> [String; 2] {
        let is_ready = |pod: &Server| pod.shows("ready", "1");
        let is_ready_member = |member: &Frame| member.field("ready").and_then(Frame::as_integer) == Some(1);
        wait_for("every pod to be ready", || {
            let view = |sentinel: &Server| {
                let members = sentinel.client().run("SENTINEL MEMBERS mymaster");
                let view =
                    ["primary-member", "change-reason"].map(|name| SentinelGroup::field(sentinel, name));
                members.as_array()?.iter().all(is_ready_member).then_some(view)
            };
            let views = self.sentinels.iter().map(view).collect::<Option<Vec<_>>>()?;
            let is_settled = self.servers.iter().chain(&self.sentinels).all(is_ready);
            (is_settled && views.iter().all(|view| *view == views[0])).then(|| views[0].clone())
        })
    }

    fn route(&self) -> Route {
        Route::sentinels(&self.sentinels, "mymaster").password(PASSWORD)
    }
}

#[test]
fn a_roster_bootstraps_the_group_and_changes_of_role_are_pushed() {
    let pods = Pods::start();
    let (mut server, mut sentinel) = (pods.servers[0].client(), pods.sentinels[2].client());
    assert_eq!([server.info("supervision"), server.info("ready")], [Some("closed".into()), Some("0".into())]);
    assert_eq!(sentinel.info("ready").as_deref(), Some("0"));
    server.run("SUBSCRIBE __redoubt__:role");
    sentinel.run("SUBSCRIBE +switch-master");
    let config = fs::read(pods.sentinels[0].config_path()).unwrap();

    pods.publish_roster();
    assert_eq!(pods.settle(), ["server-0", "bootstrap"]);
    assert_eq!(server.read().as_array().unwrap()[1].as_str(), Some("__redoubt__:role"));
    let switch = sentinel.read();
    assert!(switch.as_array().unwrap()[2].as_str().unwrap().ends_with(&pods.servers[0].host_and_port()));
    assert_eq!(fs::read(pods.sentinels[0].config_path()).unwrap(), config);
}

#[test]
fn every_pod_can_be_replaced_in_turn_with_no_write_lost() {
    replace_every_pod(Pods::start());
}

#[test]
fn every_pod_can_be_replaced_in_turn_on_ipv6() {
    replace_every_pod(Pods::start_with(|name| pod(name).ipv6().set("replica-announce-ip", "::1")));
}

fn replace_every_pod(mut pods: Pods) {
    pods.publish_roster();
    pods.settle();
    let writers = Writers::start(&pods.route(), 2);
    for index in 0..6 {
        writers.wait_for_progress();
        let pod = if index < 3 { &mut pods.servers[index] } else { &mut pods.sentinels[index - 3] };
        assert!(pod.stop().success());
        pod.erase_data();
        pod.restart();
        pods.publish_roster();
        pods.settle();
    }
    let [primary, _] = pods.settle();
    let heir = if primary == "server-2" { "server-1" } else { "server-2" };
    wait_until("the handover to start", || {
        pods.sentinels[0].client().run(format!("SENTINEL FAILOVER mymaster TO {heir}")).as_error().is_none()
    });
    wait_until("the handover to end", || pods.settle() == [heir, "handover"]);
    writers.wait_for_progress();
    writers.stop().assert_none_lost(&pods.route());
}

#[test]
fn a_group_whose_servers_all_restart_empty_says_so() {
    let mut pods = Pods::start();
    pods.publish_roster();
    pods.settle();
    pods.servers.iter().for_each(|server| server.signal(redoubt_testkit::Signal::Stop));
    pods.servers.iter_mut().for_each(Server::kill);
    pods.servers[..2].iter_mut().for_each(Server::restart);
    wait_until("the Sentinels to wait", || {
        SentinelGroup::field(&pods.sentinels[0], "waiting-for") == "server-2"
    });
    pods.servers[2].restart();
    assert_eq!(pods.settle()[1], "empty");
}
