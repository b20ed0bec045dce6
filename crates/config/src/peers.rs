//! How this node and its peers reach each other.

use crate::Config;

impl Config {
    /// Whether links to peers use TLS. In a cluster `tls-cluster` decides for replication too, since nodes
    /// learn each other's ports from the bus.
    pub fn peers_use_tls(&self) -> bool {
        if self.cluster_enabled { self.tls_cluster } else { self.tls_replication }
    }

    /// The port on which peers reach this node as clients do.
    pub fn peer_port(&self) -> u16 {
        if self.peers_use_tls() && self.tls_port != 0 { self.tls_port } else { self.port }
    }
}
