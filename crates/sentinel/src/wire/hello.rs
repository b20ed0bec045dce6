//! Redis's hello message, by which Sentinels find each other and spread a new configuration.

use std::fmt;

use redoubt_replication::Address;

use super::{is_id, parse_address, parse_epoch};
use crate::Epoch;

/// A Sentinel's announcement of itself and of one group's primary.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Hello {
    pub sender: Address,
    pub id: String,
    pub current_epoch: Epoch,
    pub group: String,
    pub primary: Address,
    pub config_epoch: Epoch,
}

impl Hello {
    pub fn parse(message: &[u8]) -> Option<Self> {
        let parts: Vec<&str> = std::str::from_utf8(message).ok()?.splitn(9, ',').collect();
        let [host, port, id, current_epoch, group, primary_host, primary_port, config_epoch] = parts[..]
        else {
            return None;
        };
        Some(Self {
            sender: parse_address(host, port)?,
            id: is_id(id).then(|| id.to_owned())?,
            current_epoch: parse_epoch(current_epoch)?,
            group: group.to_owned(),
            primary: parse_address(primary_host, primary_port)?,
            config_epoch: parse_epoch(config_epoch)?,
        })
    }
}

impl fmt::Display for Hello {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { sender, id, current_epoch, group, primary, config_epoch } = self;
        write!(f, "{},{},{id},{current_epoch},", sender.host, sender.port)?;
        write!(f, "{group},{},{},{config_epoch}", primary.host, primary.port)
    }
}
