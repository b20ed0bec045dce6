//! Certificates for tests of TLS.

use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use redoubt_tls::{Identity, Trust, client_config};
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

use crate::ServerBuilder;

/// A certificate authority that nobody else trusts.
pub struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    /// Makes one, with a new key.
    pub fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, format!("Test authority {}", fastrand::u32(..)));
        Self(CertifiedIssuer::self_signed(params, new_key()).expect("the parameters are valid"))
    }

    /// Its own certificate, in PEM.
    pub fn certificate(&self) -> String {
        self.0.pem()
    }

    /// A new certificate for these host names or addresses, and its key, in PEM.
    pub fn issue(&self, names: &[&str]) -> [String; 2] {
        let (names, key): (Vec<String>, _) = (names.iter().map(|&name| name.into()).collect(), new_key());
        let certificate = CertificateParams::new(names).and_then(|params| params.signed_by(&key, &self.0));
        [certificate.expect("the names are valid").pem(), key.serialize_pem()]
    }

    /// For a client that trusts this authority, and shows a certificate from it.
    pub fn client_config(&self) -> Arc<ClientConfig> {
        let [certificate, key] = self.issue(&["client"]);
        let identity = Identity {
            chain: vec![PemObject::from_pem_slice(certificate.as_bytes()).expect("it was just issued")],
            key: PemObject::from_pem_slice(key.as_bytes()).expect("it was just made"),
        };
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).expect("it is a valid certificate");
        let config = client_config(Trust::SignedBy(roots.into()), Some(&identity), rustls::ALL_VERSIONS);
        config.expect("the key is the certificate's").into()
    }
}

impl Default for Authority {
    fn default() -> Self {
        Self::new()
    }
}

fn new_key() -> KeyPair {
    KeyPair::generate().expect("the system gives random bytes")
}

impl ServerBuilder {
    /// Gives it a certificate from `authority` and has it trust that, in the files `tls.crt`, `tls.key` and `ca.crt`.
    pub fn tls(self, authority: &Authority) -> Self {
        let [certificate, key] = authority.issue(&["localhost", "127.0.0.1"]);
        [
            ("tls-cert-file", "tls.crt", certificate),
            ("tls-key-file", "tls.key", key),
            ("tls-ca-cert-file", "ca.crt", authority.certificate()),
        ]
        .into_iter()
        .fold(self, |builder, (directive, name, pem)| builder.file(name, pem).set(directive, name))
    }

    /// As [`ServerBuilder::tls`], with TLS on its one port and towards its peers. Its clients use TLS too.
    pub fn only_tls(self, authority: &Authority) -> Self {
        let mut builder = self.tls(authority).set("tls-replication", "yes").set("tls-cluster", "yes");
        builder.tls = Some(authority.client_config());
        builder
    }
}
