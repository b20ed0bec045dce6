//! How the operator gets into a resource's servers: as a user of its own, and over TLS if the spec has that.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use futures::future::try_join_all;
use k8s_openapi::api::core::v1::Secret;
use kube::{Api, Client, ResourceExt};
use redoubt_tls::{Identity, Trust};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::desired::Desired;
use crate::error::Error;
use crate::secrets::{Data, OPERATOR};
use crate::transfer::Access;

const USER: &str = "redoubt-operator";
/// How many passwords are kept. Servers learn of a new one only when the kubelet updates their mount.
const REMEMBERED: usize = 3;

#[derive(Clone, Default)]
pub struct Credentials {
    /// Those that the servers may hold, the current one first.
    passwords: Vec<String>,
    /// Whether the servers speak TLS. Then nothing is sent without it, even while `tls` is missing.
    needs_tls: bool,
    tls: Option<Arc<ClientConfig>>,
}

/// A connection, with TLS or without.
pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

impl Credentials {
    /// Takes in the internal Secret's password, and the certificate among the Secrets that were `found`.
    /// After an error, the last good certificate stays in use.
    pub fn update(
        &mut self,
        want: &Desired,
        internal: &Data,
        found: &BTreeMap<String, Data>,
    ) -> Result<(), Error> {
        for password in
            [&format!("{OPERATOR}.previous"), OPERATOR].into_iter().filter_map(|key| internal.get(key))
        {
            let password = password.trim_end_matches('\n');
            self.passwords.retain(|known| known != password);
            self.passwords.insert(0, password.into());
            self.passwords.truncate(REMEMBERED);
        }
        self.needs_tls = want.tls.is_some();
        let Some(name) = want.tls.as_ref().map(|tls| &tls.secret_name) else { return Ok(()) };
        let unusable = |cause| Error::BadCertificate { secret: name.clone(), cause };
        let secret = found.get(name).ok_or_else(|| unusable("it does not exist".into()))?;
        let pem =
            |key| secret.get(key).map(String::as_bytes).ok_or_else(|| unusable(format!("it has no {key}")));
        let config = client_config(pem("ca.crt")?, pem("tls.crt")?, pem("tls.key")?);
        self.tls = Some(Arc::new(config.map_err(unusable)?));
        Ok(())
    }

    pub fn lacks_certificate(&self) -> bool {
        self.needs_tls && self.tls.is_none()
    }

    /// The users and passwords to try, in turn.
    pub fn logins(&self) -> impl Iterator<Item = (&str, &str)> {
        self.passwords.iter().map(|password| (USER, password.as_str()))
    }

    /// The same way in, for a transfer.
    pub fn access(&self) -> Option<Access> {
        let logins = self.logins().map(|(user, password)| vec![user.into(), password.into()]).collect();
        (!self.lacks_certificate()).then(|| Access { logins, tls: self.tls.clone() })
    }

    /// Connects, but does not log in. As among the servers, a certificate's authority is checked and its names
    /// are not: it cannot list the addresses of pods.
    pub async fn open(&self, address: SocketAddr) -> io::Result<Box<dyn Stream>> {
        if self.lacks_certificate() {
            return Err(io::Error::other("there is no usable certificate"));
        }
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        Ok(match self.tls.clone() {
            Some(config) => Box::new(TlsConnector::from(config).connect(address.ip().into(), stream).await?),
            None => Box::new(stream),
        })
    }
}

/// An error never quotes the PEM, which may be a key.
fn client_config(authorities: &[u8], chain: &[u8], key: &[u8]) -> Result<ClientConfig, String> {
    let certificates = |pem| Vec::from_iter(CertificateDer::pem_slice_iter(pem).map_while(Result::ok));
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates(authorities));
    let key = PrivateKeyDer::from_pem_slice(key).map_err(|_| "tls.key holds no unencrypted private key")?;
    let identity = Identity { chain: certificates(chain), key };
    match (roots.is_empty(), identity.chain.is_empty()) {
        (true, _) => Err("ca.crt holds no certificate".into()),
        (_, true) => Err("tls.crt holds no certificate".into()),
        _ => redoubt_tls::client_config(Trust::SignedBy(roots.into()), Some(&identity), rustls::ALL_VERSIONS)
            .map_err(|error| format!("tls.crt and tls.key do not go together ({error})")),
    }
}

/// Reads those of the named Secrets that exist. The operator gets at Secrets in no other way than by name.
pub async fn read_secrets<'a>(
    client: &Client,
    want: &Desired,
    names: impl IntoIterator<Item = &'a str>,
) -> Result<Vec<Secret>, Error> {
    let api = &Api::<Secret>::namespaced(client.clone(), &want.names.namespace);
    let reads = Vec::from_iter(names.into_iter().map(|name| async move {
        api.get_opt(name).await.map_err(Error::kubernetes(format!("read the Secret {name}")))
    }));
    Ok(try_join_all(reads).await?.into_iter().flatten().collect())
}

/// The text in each Secret, by the Secret's name.
pub fn texts(secrets: &[Secret]) -> BTreeMap<String, Data> {
    let text = |secret: &Secret| {
        let entries = secret.data.iter().flatten().filter(|(_, value)| !value.0.is_empty());
        entries
            .filter_map(|(key, value)| Some((key.clone(), str::from_utf8(&value.0).ok()?.into())))
            .collect()
    };
    secrets.iter().map(|secret| (secret.name_any(), text(secret))).collect()
}

#[cfg(test)]
mod tests {
    use redoubt_testkit::Authority;
    use serde_json::json;

    use super::*;
    use crate::api::Kind;

    #[test]
    fn a_bad_certificate_is_named_and_the_last_good_one_stays() {
        let (want, authority) =
            (Desired::of(Kind::Cluster, json!({"tls": {"secretName": "tls"}})), Authority::new());
        let ([chain, key], [_, other_key]) = (authority.issue(&["db"]), authority.issue(&["db"]));
        let good = [("ca.crt", authority.certificate()), ("tls.crt", chain), ("tls.key", key)];
        let good = Data::from(good.map(|(key, pem)| (key.into(), pem)));
        let mut credentials = Credentials::default();
        let mut update = |data| credentials.update(&want, &Data::new(), &[("tls".into(), data)].into());
        assert!(update(Data::new()).unwrap_err().to_string().contains("it has no ca.crt"));
        update(good.clone()).unwrap();
        for (key, pem, cause) in [
            ("ca.crt", "text", "ca.crt holds no certificate"),
            ("tls.crt", "text", "tls.crt holds no certificate"),
            ("tls.key", "text", "no unencrypted private key"),
            ("tls.key", &other_key, "do not go together"),
        ] {
            let mut data = good.clone();
            data.insert(key.into(), pem.into());
            assert!(update(data).unwrap_err().to_string().contains(cause), "{cause}");
        }
        assert!(!credentials.lacks_certificate());
    }
}
