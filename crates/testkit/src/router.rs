//! A client for one key that finds the key's primary, and finds it again after a failover.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use redoubt_resp::Frame;
use rustls::ClientConfig;

use crate::{Client, Server};

const PATIENCE: Duration = Duration::from_secs(3);
const MAX_REDIRECTIONS: usize = 5;

/// How to find the primary.
#[derive(Clone, Debug)]
pub struct Route {
    seeds: Vec<SocketAddr>,
    /// Set when the seeds are Sentinels.
    master_name: Option<String>,
    password: Option<String>,
    tls: Option<Arc<ClientConfig>>,
    patience: Duration,
}

impl Route {
    /// Tries these servers in turn and follows redirections: for a cluster, or a primary with replicas.
    pub fn nodes<'a>(servers: impl IntoIterator<Item = &'a Server>) -> Self {
        let servers = Vec::from_iter(servers);
        Self {
            tls: servers.first().and_then(|server| server.tls().cloned()),
            seeds: servers.into_iter().map(Server::address).collect(),
            master_name: None,
            password: None,
            patience: PATIENCE,
        }
    }

    /// Asks these Sentinels in turn for the primary of `master_name`.
    pub fn sentinels<'a>(sentinels: impl IntoIterator<Item = &'a Server>, master_name: &str) -> Self {
        Self { master_name: Some(master_name.into()), ..Self::nodes(sentinels) }
    }

    /// Presents a password to every server.
    pub fn password(self, password: &str) -> Self {
        Self { password: Some(password.into()), ..self }
    }

    /// Sets how long a server may stay silent before another is tried.
    pub fn patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    fn connect(&self, address: SocketAddr) -> io::Result<Client> {
        let mut client = Client::connect_within(address, self.patience)?.secured(self.tls.as_ref())?;
        client.set_timeout(self.patience);
        if let Some(password) = &self.password {
            client.try_call(&["AUTH", password])?;
        }
        Ok(client)
    }
}

/// Sends each command to the server that last took one, and moves on after any failure.
#[derive(Debug)]
pub struct Router {
    route: Route,
    next_seed: usize,
    connection: Option<Client>,
}

impl Router {
    /// A router that has not connected yet.
    pub fn new(route: Route) -> Self {
        Self { route, next_seed: 0, connection: None }
    }

    /// Runs a command once. After an error, a write may or may not have happened.
    pub fn try_call(&mut self, words: &[&str]) -> io::Result<Frame> {
        let mut client = self.connection.take().map_or_else(|| self.connect(), Ok)?;
        let mut reply = client.try_call(words)?;
        for _ in 0..MAX_REDIRECTIONS {
            let Some(error) = reply.as_error() else { break };
            reply = match error.split(' ').collect::<Vec<_>>()[..] {
                ["MOVED", _, address] => {
                    client = self.route.connect(parse_address(address)?)?;
                    client.try_call(words)?
                }
                ["ASK", _, address] => {
                    let mut importer = self.route.connect(parse_address(address)?)?;
                    importer.try_call(&["ASKING"])?;
                    importer.try_call(words)?
                }
                _ => break,
            };
        }
        if let Frame::Error(error) = reply {
            return Err(io::Error::other(error));
        }
        self.connection = Some(client);
        Ok(reply)
    }

    fn connect(&mut self) -> io::Result<Client> {
        let seed = self.route.seeds[self.next_seed % self.route.seeds.len()];
        self.next_seed += 1;
        let mut client = self.route.connect(seed)?;
        let Some(name) = &self.route.master_name else { return Ok(client) };
        let reply = client.try_call(&["SENTINEL", "GET-MASTER-ADDR-BY-NAME", name])?;
        let parts: Vec<_> = reply.as_array().unwrap_or_default().iter().filter_map(Frame::as_str).collect();
        self.route.connect(parse_address(&parts.join(":"))?)
    }
}

fn parse_address(text: &str) -> io::Result<SocketAddr> {
    // Redis writes no brackets around an IPv6 address.
    let parts = text.rsplit_once(':');
    match parts.and_then(|(ip, port)| Some(SocketAddr::new(ip.parse().ok()?, port.parse().ok()?))) {
        Some(address) if address.ip().is_loopback() => Ok(address),
        _ => Err(io::Error::other(format!("`{text}` is not a loopback address"))),
    }
}
