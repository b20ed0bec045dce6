//! The value of `external-addresses`.

use std::collections::BTreeMap;
use std::fmt;

use crate::Endpoint;
use crate::kinds::{Syntax, items};

/// Where clients outside the members' network reach each member, by `member-name`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ExternalAddresses(pub BTreeMap<String, Endpoint>);

impl Syntax for ExternalAddresses {
    fn updated(&self, words: &[Vec<u8>]) -> Result<Self, String> {
        let entry = |item: &str| {
            let (member, address) = item.split_once('=')?;
            let (host, port) = address.rsplit_once(':')?;
            let host = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(host);
            // A host goes into errors, events and CLUSTER NODES as it is.
            let is_host =
                !host.is_empty() && host.chars().all(|it| it.is_ascii_alphanumeric() || ".-_:".contains(it));
            let port = port.parse().ok().filter(|&port| port != 0 && is_host && !member.is_empty())?;
            Some((member.to_owned(), Endpoint { host: host.to_owned(), port }))
        };
        let entries = items(words)?
            .into_iter()
            .map(|item| entry(item).ok_or_else(|| format!("{item:?} is not of the form member=host:port")));
        entries.collect::<Result<_, _>>().map(Self)
    }
}

impl fmt::Display for ExternalAddresses {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let entries =
            self.0.iter().map(|(member, Endpoint { host, port })| format!("{member}={host}:{port}"));
        formatter.write_str(&Vec::from_iter(entries).join(" "))
    }
}
