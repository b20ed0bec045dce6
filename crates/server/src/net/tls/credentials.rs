//! From the `tls-*` directives, by way of their files, to the configurations of rustls.

use std::path::Path;
use std::sync::Arc;

use redoubt_config::{Config, TlsClientAuth};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::{
    CryptoProvider, WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, ServerConfig, SignatureScheme};
use rustls::{SupportedProtocolVersion, version};

/// The directives that matter. Each pair is a certificate's file and its key's.
#[derive(Clone, PartialEq)]
pub(super) struct Settings {
    own: [String; 2],
    as_client: [String; 2],
    authority_file: String,
    authority_dir: String,
    client_auth: TlsClientAuth,
    protocols: String,
    dials_peers: bool,
}

impl Settings {
    /// `None` if nothing uses TLS.
    pub fn of(config: &Config) -> Option<Self> {
        let own = [config.tls_cert_file.clone(), config.tls_key_file.clone()];
        let as_client = [config.tls_client_cert_file.clone(), config.tls_client_key_file.clone()];
        (config.tls_port != 0 || config.peers_use_tls()).then(|| Self {
            as_client: if as_client[0].is_empty() { own.clone() } else { as_client },
            own,
            authority_file: config.tls_ca_cert_file.clone(),
            authority_dir: config.tls_ca_cert_dir.clone(),
            client_auth: config.tls_auth_clients,
            protocols: config.tls_protocols.clone(),
            dials_peers: config.peers_use_tls(),
        })
    }

    /// The older protocols may be listed, but are never spoken.
    fn versions(&self) -> Result<Vec<&'static SupportedProtocolVersion>, String> {
        let mut versions = Vec::new();
        for name in self.protocols.split_whitespace() {
            match name.to_ascii_lowercase().as_str() {
                "tlsv1.2" => versions.push(&version::TLS12),
                "tlsv1.3" => versions.push(&version::TLS13),
                "tlsv1" | "tlsv1.1" => {}
                _ => return Err(format!("tls-protocols names {name}; use TLSv1.2, TLSv1.3 or both")),
            }
        }
        match (self.protocols.is_empty(), versions.is_empty()) {
            (true, _) => Ok(rustls::ALL_VERSIONS.into()),
            (false, true) => Err("tls-protocols must include TLSv1.2 or TLSv1.3".into()),
            (false, false) => Ok(versions),
        }
    }
}

/// What the files held at one moment.
#[derive(PartialEq)]
pub(super) struct Files {
    pub settings: Settings,
    own: Identity,
    as_client: Identity,
    authorities: Vec<CertificateDer<'static>>,
}

#[derive(PartialEq)]
struct Identity {
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
}

impl Files {
    pub fn read(settings: Settings) -> Result<Self, String> {
        let mut authorities = Vec::new();
        if !settings.authority_file.is_empty() {
            authorities = certificates(settings.authority_file.as_ref())?;
        }
        if !settings.authority_dir.is_empty() {
            let entries = std::fs::read_dir(&settings.authority_dir);
            let entries = entries.map_err(|error| {
                format!("cannot list tls-ca-cert-dir {}: {error}", settings.authority_dir)
            })?;
            authorities
                .extend(entries.flatten().filter_map(|entry| certificates(&entry.path()).ok()).flatten());
        }
        let (own, as_client) = (Identity::read(&settings.own)?, Identity::read(&settings.as_client)?);
        Ok(Self { settings, own, as_client, authorities })
    }
}

impl Identity {
    fn read([certificate, key]: &[String; 2]) -> Result<Self, String> {
        if certificate.is_empty() || key.is_empty() {
            return Err("TLS needs both a certificate and its key: set tls-cert-file and tls-key-file".into());
        }
        let cannot_read = |error| format!("cannot read an unencrypted private key from {key}: {error}");
        Ok(Self {
            chain: certificates(certificate.as_ref())?,
            key: PrivateKeyDer::from_pem_file(key).map_err(cannot_read)?,
        })
    }
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(found) if found.is_empty() => {
            Err(format!("{} holds no certificate in PEM format", path.display()))
        }
        found => found.map_err(|error| format!("cannot read certificates from {}: {error}", path.display())),
    }
}

/// A configuration for each [`super::Role`].
pub(super) struct Credentials {
    pub for_clients: Arc<ServerConfig>,
    pub for_peers: Arc<ServerConfig>,
    pub as_client: Arc<ClientConfig>,
}

impl Credentials {
    pub fn new(files: &Files) -> Result<Self, String> {
        let Files { settings, own, as_client, authorities } = files;
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(authorities.iter().cloned());
        if roots.is_empty() && (settings.dials_peers || settings.client_auth != TlsClientAuth::No) {
            return Err("certificates cannot be checked: set tls-ca-cert-file or tls-ca-cert-dir".into());
        }
        let (roots, provider, versions) = (Arc::new(roots), Arc::new(provider()), settings.versions()?);
        let unusable =
            |path: &str, error: &dyn std::error::Error| format!("cannot use the certificate {path}: {error}");

        let server = |client_auth| -> Result<_, Box<dyn std::error::Error>> {
            let checker = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone());
            let checker = match client_auth {
                TlsClientAuth::Yes => checker.build()?,
                TlsClientAuth::Optional => checker.allow_unauthenticated().build()?,
                TlsClientAuth::No => WebPkiClientVerifier::no_client_auth(),
            };
            let builder =
                ServerConfig::builder_with_provider(provider.clone()).with_protocol_versions(&versions)?;
            Ok(Arc::new(
                builder
                    .with_client_cert_verifier(checker)
                    .with_single_cert(own.chain.clone(), own.key.clone_key())?,
            ))
        };
        let server = |client_auth| server(client_auth).map_err(|error| unusable(&settings.own[0], &*error));
        let client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&versions)
            .and_then(|builder| {
                let checker = Arc::new(SignedByAuthority {
                    roots: roots.clone(),
                    algorithms: provider.signature_verification_algorithms,
                });
                let builder = builder.dangerous().with_custom_certificate_verifier(checker);
                builder.with_client_auth_cert(as_client.chain.clone(), as_client.key.clone_key())
            });
        Ok(Self {
            for_clients: server(settings.client_auth)?,
            for_peers: server(if settings.dials_peers { TlsClientAuth::Yes } else { settings.client_auth })?,
            as_client: Arc::new(client.map_err(|error| unusable(&settings.as_client[0], &error))?),
        })
    }
}

#[expect(deprecated, reason = "ring lacks post-quantum key exchange, but is small and builds quickly")]
fn provider() -> CryptoProvider {
    rustls::crypto::ring::default_provider()
}

/// Accepts a certificate from a trusted authority whatever names it bears, as Redis does: peers are reached
/// by addresses that no certificate could list beforehand.
#[derive(Debug)]
struct SignedByAuthority {
    roots: Arc<RootCertStore>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for SignedByAuthority {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let certificate = ParsedCertificate::try_from(certificate)?;
        verify_server_cert_signed_by_trust_anchor(
            &certificate,
            &self.roots,
            intermediates,
            now,
            self.algorithms.all,
        )?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
