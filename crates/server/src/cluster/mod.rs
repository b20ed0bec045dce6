//! The server's part in cluster.

use redoubt_commands::Engine;

use crate::jobs::Jobs;
use crate::net::Links;
use crate::part::Part;
use crate::shell::StartError;

pub struct Cluster;

impl Cluster {
    pub fn start(_: &mut Engine, _: &mut Links, _: &Jobs) -> Result<Self, StartError> {
        Ok(Self)
    }
}

impl Part for Cluster {}
