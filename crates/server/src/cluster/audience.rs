//! By which address a client is told of a node.

use redoubt_cluster::{Node, NodeId, Topology};
use redoubt_commands::{ClientId, Engine};
use redoubt_config::{Config, Endpoint, EndpointType};

use crate::external;

/// The client that is being answered.
#[derive(Clone, Copy)]
pub struct Audience<'a> {
    pub config: &'a Config,
    /// Whether it came in by `external-port`.
    pub is_outside: bool,
}

impl<'a> Audience<'a> {
    pub fn of(engine: &'a Engine, client: ClientId) -> Self {
        let config = &engine.config;
        Self { config, is_outside: external::is_outside(config, &engine.clients[client]) }
    }

    fn outside(self, node: &Node) -> Option<&'a Endpoint> {
        self.config.external_addresses.0.get(&*node.member_name).filter(|_| self.is_outside)
    }

    /// The host and port to which it is sent. No host tells it to use the one that it already does.
    pub fn endpoint(self, node: &'a Node) -> (Option<&'a str>, u16) {
        if let Some(Endpoint { host, port }) = self.outside(node) {
            return (Some(host), *port);
        }
        let host = match self.config.cluster_preferred_endpoint_type {
            EndpointType::Ip => Some(&*node.address.ip),
            EndpointType::Hostname if node.hostname.is_empty() => Some("?"),
            EndpointType::Hostname => Some(&*node.hostname),
            EndpointType::Unknown => None,
        };
        (host, node.address.port)
    }

    pub fn ip(self, node: &'a Node) -> &'a str {
        self.outside(node).map_or(&node.address.ip, |endpoint| &endpoint.host)
    }

    /// Lines of `CLUSTER NODES`, with the addresses that it can reach.
    pub fn node_lines(self, topology: &Topology, lines: String) -> String {
        let translated = |line: &str| {
            let (id, rest) = line.split_once(' ')?;
            let Endpoint { host, port } = self.outside(topology.get(NodeId::parse(id.as_bytes())?)?)?;
            Some(format!("{id} {host}:{port}@{}", rest.split_once('@')?.1))
        };
        match self.is_outside {
            true => lines
                .split_inclusive('\n')
                .map(|line| translated(line).unwrap_or_else(|| line.into()))
                .collect(),
            false => lines,
        }
    }
}
