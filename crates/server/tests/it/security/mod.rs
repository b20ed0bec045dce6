//! Who may do what, on servers that are set up as the operator sets up its pods.

mod guard;
mod peers;
mod rotation;
mod text;

use redoubt_config::SystemUser;
use redoubt_testkit::{Authority, Client, Program, Route, SentinelGroup, Server, ServerBuilder, wait_for};

const PASSWORD: &str = "application-secret";

/// The first password of a system user.
fn password_of(user: SystemUser) -> String {
    format!("{}-secret", user.file_name())
}

/// A server with system users. Its [`Server::client`] is the operator.
fn pod(name: &str) -> ServerBuilder {
    let builder = Server::builder(Program::Redoubt)
        .login(SystemUser::Operator.name(), &password_of(SystemUser::Operator))
        .set("state-file", "state.conf")
        .set("deployment-id", "test.default")
        .set("member-name", name)
        .set("system-passwords-dir", "system")
        .set("password-file", "password")
        .set("previous-password-file", "previous")
        .set("users-file", "users")
        .file("password", PASSWORD)
        .file("users", "");
    let with_password = |builder: ServerBuilder, user: SystemUser| {
        builder.file(format!("system/{}", user.file_name()), password_of(user))
    };
    SystemUser::ALL.into_iter().fold(builder, with_password)
}

fn cluster_pod(authority: &Authority, node: usize) -> ServerBuilder {
    let builder = pod(&format!("node-{node}")).only_tls(authority);
    builder.set("cluster-node-timeout", 600_000).set("cluster-allow-replica-migration", "no")
}

fn application(server: &Server) -> Client {
    let mut client = server.stranger();
    client.ok(format!("AUTH {PASSWORD}"));
    client
}

fn accepts(server: &Server, login: &str) -> bool {
    server.stranger().run(format!("AUTH {login}")).as_str() == Some("OK")
}

fn setting(server: &Server, name: &str) -> String {
    server.client().texts(format!("CONFIG GET {name}")).remove(1)
}

/// Two servers and three Sentinels that speak only TLS.
struct Group {
    sentinels: Vec<Server>,
    servers: Vec<Server>,
}

impl Group {
    fn start(authority: &Authority) -> Self {
        let server = |index| pod(&format!("server-{index}")).set("sentinel-supervised", "yes");
        let sentinel = |index| {
            let builder = pod(&format!("sentinel-{index}")).sentinel().set("sentinel manage", "mymaster");
            builder.set("sentinel down-after-milliseconds mymaster", 20_000)
        };
        let start = |builder: ServerBuilder| builder.only_tls(authority).start();
        let group = Self {
            servers: (0..2).map(server).map(start).collect(),
            sentinels: (0..3).map(sentinel).map(start).collect(),
        };
        let mut roster = "SENTINEL ROSTER mymaster".to_owned();
        for (kind, pods) in [("server", &group.servers), ("sentinel", &group.sentinels)] {
            let listing =
                |(index, pod): (usize, &Server)| format!(" {kind} {kind}-{index} {}", pod.host_and_port());
            roster.extend(pods.iter().enumerate().map(listing));
        }
        group.sentinels.iter().for_each(|sentinel| sentinel.client().ok(&roster));
        group
    }

    fn pods(&self) -> impl Iterator<Item = &Server> {
        self.servers.iter().chain(&self.sentinels)
    }

    /// Waits until every pod is ready and the Sentinels agree, and gives the primary's number.
    fn settle(&self) -> usize {
        wait_for("every pod to be ready", || {
            let named =
                Vec::from_iter(self.sentinels.iter().map(|it| SentinelGroup::field(it, "primary-member")));
            let is_ready = self.pods().all(|pod| pod.shows("ready", "1"));
            let primary = named[0].strip_prefix("server-")?.parse().ok();
            primary.filter(|_| is_ready && named.iter().all(|name| *name == named[0]))
        })
    }

    fn route(&self, password: &str) -> Route {
        Route::sentinels(&self.sentinels, "mymaster").password(password)
    }
}
