//! Servers beside the testbed's Kubernetes, where a user's object store and old Redis would be.

use std::net::Ipv4Addr;

use redoubt_testkit::{Client, Dump, ObjectServer, Program, Server, ServerBuilder};
use serde_json::{Value, json};

use super::{Db, eventually};

/// The address at which pods reach what a test runs.
pub const HUB: Ipv4Addr = Ipv4Addr::new(10, 88, 0, 1);
/// The password of [`peer`].
pub const PEER_PASSWORD: &str = "sesame";

/// A stock server that pods can reach.
pub fn peer(program: Program) -> ServerBuilder {
    let builder = Server::builder(program).set("bind", format!("127.0.0.1 {HUB}"));
    builder.set("cluster-announce-ip", HUB).password(PEER_PASSWORD)
}

impl Db {
    /// Creates the Secret `s3`, and gives a location in the store that uses it.
    pub fn location(&self, store: &ObjectServer, url: &str) -> Value {
        if self.secret("s3", "AWS_ACCESS_KEY_ID").is_empty() {
            self.create_secret("s3", ObjectServer::CREDENTIALS.into_iter().collect());
        }
        json!({"url": url, "endpoint": store.endpoint(), "secretName": "s3"})
    }

    /// Every key of the pods in a role, with its value and its expiry.
    pub fn contents(&self, role: &str) -> Dump {
        let dump = |pod: super::Pod| {
            let mut client = Client::connect((pod.ip().parse::<Ipv4Addr>().unwrap(), 6379).into()).unwrap();
            client.ok(format!("AUTH {}", self.password()));
            Dump::of(&mut client)
        };
        self.pods().into_iter().filter(|pod| pod.role() == role).map(dump).collect()
    }

    /// Waits until `Ready` is false for this reason, and gives its message.
    #[track_caller]
    pub fn wait_for_reason(&self, reason: &str) -> String {
        eventually(|| self.condition("Ready", false, reason))
    }
}
