//! Finds the primaries of the Redis or Valkey that is imported, with commands that only read.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::try_join_all;
use redoubt_resp::Frame;
use redoubt_tls::{Identity, Trust};
use rustls::ClientConfig;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;

use super::connection::{Connection, Position};
use super::manifest::covers_each_slot_once;
use super::{Access, Failure, Result, Server, Side, http};
use crate::api::{Follow, Kind};
use crate::secrets::Data;
use crate::slots::{SLOT_COUNT, Slots};

pub struct Primary {
    pub server: Server,
    pub slots: Slots,
    pub position: Position,
}

/// The server that the spec names, with the credentials in its Secret.
pub fn seed(follow: &Follow, secret: &Data) -> Result<Server> {
    let word = |key| secret.get(key).map(|text: &String| text.trim_end_matches(['\r', '\n']).to_owned());
    let login = word("password").map(|password| word("username").into_iter().chain([password]).collect());
    let tls = follow.tls.then(|| tls(secret)).transpose().map_err(|cause| {
        Failure::new(
            "NoCredentials",
            format!("Secret {} is no use: {cause}", follow.secret_name.as_deref().unwrap_or_default()),
        )
    })?;
    Ok(server(&follow.host, follow.port, Access { logins: Vec::from_iter(login), tls: tls.map(Arc::new) }))
}

/// A private authority vouches for any name, as among Redis's own peers. A public one does not.
fn tls(secret: &Data) -> std::result::Result<ClientConfig, String> {
    let identity = match (secret.get("tls.crt"), secret.get("tls.key")) {
        (Some(chain), Some(key)) => {
            let key = PrivateKeyDer::from_pem_slice(key.as_bytes())
                .map_err(|_| "its tls.key holds no unencrypted key")?;
            Some(Identity { chain: http::certificates(chain), key })
        }
        _ => None,
    };
    let authorities = secret.get("ca.crt").map(String::as_str);
    let roots = http::roots(authorities)?;
    let config = match (authorities, identity) {
        (Some(_), identity) => {
            redoubt_tls::client_config(Trust::SignedBy(roots.into()), identity.as_ref(), rustls::ALL_VERSIONS)
        }
        (None, Some(Identity { chain, key })) => http::trusting(roots).with_client_auth_cert(chain, key),
        (None, None) => Ok(http::trusting(roots).with_no_client_auth()),
    };
    config.map_err(|error| format!("its tls.crt and tls.key do not go together ({error})"))
}

fn server(host: &str, port: u16, access: Access) -> Server {
    Server { name: format!("the source {host}:{port}"), side: Side::Source, host: host.into(), port, access }
}

/// The source's primaries and how far each is, in the order of their addresses.
pub async fn survey(seed: &Server, target: Kind) -> Result<Vec<Primary>> {
    let mut connection = seed.connect().await?;
    let mismatch = |advice| Err(Failure::new("SourceMismatch", format!("{} {advice}", seed.name)));
    let shards = match (connection.info("cluster").await?.text("cluster_enabled") == "1", target) {
        (true, Kind::Sentinel) => return mismatch("is a cluster; import it into a RedisCluster"),
        (false, Kind::Cluster) => return mismatch("is not a cluster; import it into a RedisSentinel"),
        (false, Kind::Sentinel) => vec![(seed.clone(), Slots::all())],
        (true, Kind::Cluster) => {
            let map = connection.call(&["CLUSTER", "SLOTS"]).await?;
            owners(seed, &map).ok_or_else(|| connection.garbled())?
        }
    };
    if !covers_each_slot_once(shards.iter().map(|(_, slots)| slots)) {
        return Err(Failure::new(
            "SourceChanged",
            format!("{} does not know an owner for every slot", seed.name),
        ));
    }
    try_join_all(Vec::from_iter(shards.into_iter().map(|(server, slots)| inspect(server, slots)))).await
}

fn owners(seed: &Server, map: &Frame) -> Option<Vec<(Server, Slots)>> {
    let mut owned = BTreeMap::<_, Vec<u16>>::new();
    for range in map.as_array()? {
        let [first, last, Frame::Array(owner), ..] = range.as_array()? else { return None };
        let number = |frame: &Frame| u16::try_from(frame.as_integer()?).ok();
        let host = owner.first()?.as_str().filter(|host| !host.is_empty()).unwrap_or(&seed.host);
        let slots = number(first)?..=number(last).filter(|&last| usize::from(last) < SLOT_COUNT)?;
        owned.entry((host, number(owner.get(1)?)?)).or_default().extend(slots);
    }
    let shard = |((host, port), slots)| (server(host, port, seed.access.clone()), sorted(slots));
    Some(owned.into_iter().map(shard).collect())
}

async fn inspect(server: Server, slots: Slots) -> Result<Primary> {
    let mut connection = server.connect().await?;
    let (position, info) = connection.position().await?;
    if info.text("role") != "master" {
        return Err(Failure::new(
            "SourceMismatch",
            format!("{} is not a primary; name the one that is", server.name),
        ));
    }
    // A key that moves is deleted in one stream and restored in another, in no order that could be followed.
    if own_slots(&mut connection).await?.as_ref() != Some(&slots) {
        let message = format!("{} is moving slots; the import starts over when that has ended", server.name);
        return Err(Failure::new("SourceChanged", message));
    }
    Ok(Primary { server, slots, position })
}

/// The slots that a primary says it has, or `None` while it moves one key by key.
pub async fn own_slots(primary: &mut Connection) -> Result<Option<Slots>> {
    if primary.info("cluster").await?.text("cluster_enabled") != "1" {
        return Ok(Some(Slots::all()));
    }
    let nodes = primary.call(&["CLUSTER", "NODES"]).await?;
    let is_own = |line: &&str| line.split(' ').nth(2).is_some_and(|flags| flags.contains("myself"));
    let line =
        nodes.as_str().and_then(|nodes| nodes.lines().find(is_own)).ok_or_else(|| primary.garbled())?;
    let range = |word: &str| {
        let (first, last) = word.split_once('-').unwrap_or((word, word));
        Some(first.parse::<u16>().ok()?..=last.parse().ok().filter(|&last| usize::from(last) < SLOT_COUNT)?)
    };
    let ranges: Option<Vec<_>> = line.split_whitespace().skip(8).map(range).collect();
    Ok(ranges.map(|ranges| sorted(ranges.into_iter().flatten().collect())))
}

fn sorted(mut slots: Vec<u16>) -> Slots {
    slots.sort_unstable();
    slots.dedup();
    slots.into_iter().collect()
}
