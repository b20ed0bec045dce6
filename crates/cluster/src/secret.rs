//! The proof that a bus peer belongs to this deployment.
//!
//! Each side of a link sends a nonce, and answers with a MAC over both nonces and its own side, so a proof is
//! worthless on any other link and cannot be reflected.

use std::fmt;

use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};

/// A nonce or a MAC.
pub type Token = [u8; 32];

/// The keys of a deployment: one per password, so that peers keep talking while a password is rotated.
#[derive(Clone, PartialEq)]
pub struct Secret {
    keys: Vec<Token>,
}

/// Which end of a link gives a proof.
#[derive(Clone, Copy)]
pub(crate) enum Side {
    Dialer,
    Listener,
}

/// The nonces of one link.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Nonces {
    pub dialer: Token,
    pub listener: Token,
}

impl Secret {
    /// Derives the keys. A deployment without passwords is told apart by its id alone.
    pub fn new(deployment_id: &str, passwords: &[&[u8]]) -> Self {
        let passwords = if passwords.is_empty() { &[&[][..]] } else { passwords };
        let key = |password: &&[u8]| mac(password).chain_update(deployment_id).finalize().into_bytes().into();
        Self { keys: passwords.iter().map(key).collect() }
    }

    pub(crate) fn prove(&self, side: Side, nonces: &Nonces) -> Vec<Token> {
        self.keys.iter().map(|key| transcript(key, side, nonces).finalize().into_bytes().into()).collect()
    }

    pub(crate) fn accepts(&self, side: Side, nonces: &Nonces, proofs: &[Token]) -> bool {
        self.keys
            .iter()
            .any(|key| proofs.iter().any(|proof| transcript(key, side, nonces).verify_slice(proof).is_ok()))
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret")
    }
}

/// The `index`th token drawn from `seed`. Seeing some tells nothing about the others.
pub(crate) fn derive(seed: &Token, index: u64) -> Token {
    Sha256::new().chain_update(seed).chain_update(index.to_be_bytes()).finalize().into()
}

fn mac(key: &[u8]) -> Hmac<Sha256> {
    Hmac::new_from_slice(key).expect("HMAC takes a key of any length")
}

fn transcript(key: &Token, side: Side, nonces: &Nonces) -> Hmac<Sha256> {
    mac(key).chain_update([side as u8]).chain_update(nonces.dialer).chain_update(nonces.listener)
}

#[cfg(test)]
mod tests {
    use super::*;

    const NONCES: Nonces = Nonces { dialer: [1; 32], listener: [2; 32] };

    #[test]
    fn a_proof_needs_the_deployment_and_one_shared_password() {
        let ours = Secret::new("cache", &[b"new", b"old"]);
        for (case, theirs, accepted) in [
            ("not yet rotated", Secret::new("cache", &[b"old"]), true),
            ("rotation finished", Secret::new("cache", &[b"new"]), true),
            ("other deployment", Secret::new("queue", &[b"new"]), false),
            ("no password", Secret::new("cache", &[]), false),
        ] {
            assert_eq!(
                ours.accepts(Side::Dialer, &NONCES, &theirs.prove(Side::Dialer, &NONCES)),
                accepted,
                "{case}"
            );
        }
    }

    #[test]
    fn a_proof_cannot_be_reflected_or_replayed() {
        let secret = Secret::new("cache", &[b"password"]);
        let proof = secret.prove(Side::Dialer, &NONCES);
        assert!(!secret.accepts(Side::Listener, &NONCES, &proof));
        assert!(!secret.accepts(Side::Dialer, &Nonces { listener: [3; 32], ..NONCES }, &proof));
    }
}
