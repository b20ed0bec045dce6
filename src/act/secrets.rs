//! Reads the Secrets that the spec names, and keeps the operator's own in line with them.

use std::collections::{BTreeMap, BTreeSet};

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;
use kube::api::{Patch, PatchParams, PostParams};
use serde_json::json;

use super::Actor;
use crate::credentials::{Credentials, read_secrets, texts};
use crate::desired::Password;
use crate::error::Error;
use crate::manifests;
use crate::names::{MANAGER, sha256};
use crate::observe::Secrets;
use crate::plan::events;
use crate::secrets::{self, Contents, Data, PASSWORD, PREVIOUS_PASSWORD};

/// What outlasts the deletion of a Secret.
#[derive(Default)]
pub struct Keyring {
    pub credentials: Credentials,
    internal: Data,
}

impl Actor<'_> {
    /// Fails if pods could not run on the Secrets. `was_serving` says whether clients may hold a password.
    pub async fn keep_secrets(self, keyring: &mut Keyring, was_serving: bool) -> Result<Secrets, Error> {
        let (want, internal_name) = (self.want, self.want.names.internal_secret());
        let mut named = BTreeSet::from([internal_name.as_str()]);
        named.extend(want.password.secret());
        named.extend(want.tls.as_ref().map(|tls| tls.secret_name.as_str()));
        named.extend(want.users.iter().map(|user| user.secret_name.as_str()));
        let existing = read_secrets(self.client, want, named).await?;
        let generated_name =
            want.password.secret().filter(|_| matches!(want.password, Password::Generated(_)));
        for secret in &existing {
            if [Some(&*internal_name), generated_name].contains(&Some(&secret.name_any())) {
                self.check_ours("Secret", &secret.metadata)?;
            }
        }
        let found = texts(&existing);
        secrets::recall(&mut keyring.internal, found.get(&internal_name));
        let certificate = keyring.credentials.update(want, &keyring.internal, &found);
        if want.paused {
            return Ok(Secrets::default());
        }

        let Contents { generated, internal, problem } = secrets::contents(want, &found, &keyring.internal);
        if let (Some(name), Some(mut data)) = (generated_name, generated) {
            let held = found.get(name).filter(|held| held.contains_key(PASSWORD));
            if held.is_some() {
                // These are the user's to edit, and an edit may be under way.
                data.retain(|key, _| key != PASSWORD && key != PREVIOUS_PASSWORD);
            } else if was_serving && !keyring.internal.contains_key(PASSWORD) {
                self.record(&events::password_replaced(name, &internal)).await?;
            }
            self.write_secret(name, found.get(name), &data, &[]).await?;
        }
        self.write_secret(&internal_name, found.get(&internal_name), &internal, &[PREVIOUS_PASSWORD]).await?;
        if keyring.internal != internal {
            keyring.internal = internal;
            // Its verdict on the certificate is the one above.
            _ = keyring.credentials.update(want, &keyring.internal, &found);
        }

        let lacks_password = want.password.secret().is_some() && !keyring.internal.contains_key(PASSWORD);
        match (problem, certificate) {
            (Some(error), _) if lacks_password => Err(error),
            (_, Err(error)) if keyring.credentials.lacks_certificate() => Err(error),
            (problem, certificate) => Ok(Secrets {
                users_files: (keyring.internal.iter().filter(|(key, _)| key.ends_with(".acl")))
                    .map(|(key, text)| (key.clone(), sha256(text)))
                    .collect(),
                problem: problem.or(certificate.err()).map(|error| (error.reason(), error.to_string())),
            }),
        }
    }

    /// Gives a Secret this `data`. Of its other keys, only those in `unless_wanted` are removed.
    async fn write_secret(
        self,
        name: &str,
        held: Option<&Data>,
        data: &Data,
        unless_wanted: &[&str],
    ) -> Result<(), Error> {
        let (api, failed) = (self.api::<Secret>(), Error::kubernetes(format!("write the Secret {name}")));
        let Some(held) = held else {
            let params = PostParams { field_manager: Some(MANAGER.into()), ..PostParams::default() };
            return api
                .create(&params, &manifests::secret(self.want, name, data))
                .await
                .map(drop)
                .map_err(failed);
        };
        let keys = data.keys().map(String::as_str).chain(unless_wanted.iter().copied());
        let changes = BTreeMap::from_iter(
            keys.filter(|&key| held.get(key) != data.get(key))
                .map(|key| (key, data.get(key).map(|text| ByteString(text.clone().into_bytes())))),
        );
        if !changes.is_empty() {
            let params = PatchParams { field_manager: Some(MANAGER.into()), ..PatchParams::default() };
            api.patch_metadata(name, &params, &Patch::Merge(json!({"data": changes})))
                .await
                .map_err(failed)?;
        }
        Ok(())
    }
}
