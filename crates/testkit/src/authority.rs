//! Certificates for tests of TLS.

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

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
}
