//! From the `tls-*` directives, by way of their files, to the configurations of rustls.

use std::path::Path;
use std::sync::Arc;

use redoubt_config::{Config, TlsClientAuth};
use redoubt_tls::{Identity, Trust, provider};
use rustls::pki_types::CertificateDer;
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig, SupportedProtocolVersion, version};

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

impl Files {
    pub fn read(settings: Settings) -> Result<Self, String> {
        let [file, folder] = [&settings.authority_file, &settings.authority_dir]
            .map(|name| (!name.is_empty()).then(|| Path::new(name)));
        let authorities = redoubt_tls::authorities(file, folder)?;
        let (own, as_client) = (read_identity(&settings.own)?, read_identity(&settings.as_client)?);
        Ok(Self { settings, own, as_client, authorities })
    }
}

fn read_identity([certificate, key]: &[String; 2]) -> Result<Identity, String> {
    if certificate.is_empty() || key.is_empty() {
        return Err("TLS needs both a certificate and its key: set tls-cert-file and tls-key-file".into());
    }
    Identity::read(certificate.as_ref(), key.as_ref())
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
        let client = redoubt_tls::client_config(Trust::SignedBy(roots.clone()), Some(as_client), &versions);
        Ok(Self {
            for_clients: server(settings.client_auth)?,
            for_peers: server(if settings.dials_peers { TlsClientAuth::Yes } else { settings.client_auth })?,
            as_client: Arc::new(client.map_err(|error| unusable(&settings.as_client[0], &error))?),
        })
    }
}
