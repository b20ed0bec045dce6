//! How the server and the client read certificates, and check the server that they dial.

mod dial;
mod files;

pub use dial::{Trust, client_config};
pub use files::{Identity, authorities};

/// The cryptography behind every session.
#[expect(deprecated, reason = "ring lacks post-quantum key exchange, but is small and builds quickly")]
pub fn provider() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}
