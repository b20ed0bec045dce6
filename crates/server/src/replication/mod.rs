//! The server's part in replication.

use redoubt_commands::Engine;

use crate::jobs::Jobs;
use crate::net::Links;
use crate::part::Part;
use crate::shell::StartError;

pub struct Replication;

impl Replication {
    pub fn start(_: &mut Engine, _: &mut Links, _: &Jobs) -> Result<Self, StartError> {
        Ok(Self)
    }
}

impl Part for Replication {}
