//! Certificates and keys in PEM files.

use std::path::Path;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

/// A certificate, with those that vouch for it, and its key.
#[derive(PartialEq)]
pub struct Identity {
    pub chain: Vec<CertificateDer<'static>>,
    pub key: PrivateKeyDer<'static>,
}

impl Identity {
    /// Reads the two files, which may be one.
    pub fn read(certificate: &Path, key: &Path) -> Result<Self, String> {
        let cannot_read =
            |error| format!("cannot read an unencrypted private key from {}: {error}", key.display());
        Ok(Self {
            chain: certificates(certificate)?,
            key: PrivateKeyDer::from_pem_file(key).map_err(cannot_read)?,
        })
    }
}

/// The certificates in `file`, and in those files of `folder` that hold any.
pub fn authorities(
    file: Option<&Path>,
    folder: Option<&Path>,
) -> Result<Vec<CertificateDer<'static>>, String> {
    let mut found = file.map(certificates).transpose()?.unwrap_or_default();
    if let Some(folder) = folder {
        let entries = std::fs::read_dir(folder)
            .map_err(|error| format!("cannot list the authorities in {}: {error}", folder.display()))?;
        found.extend(entries.flatten().filter_map(|entry| certificates(&entry.path()).ok()).flatten());
    }
    Ok(found)
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(found) if found.is_empty() => {
            Err(format!("{} holds no certificate in PEM format", path.display()))
        }
        found => found.map_err(|error| format!("cannot read certificates from {}: {error}", path.display())),
    }
}
