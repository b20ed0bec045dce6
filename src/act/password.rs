//! Reads the password, and generates its Secret or puts it back.

use k8s_openapi::api::core::v1::Secret;
use kube::api::{Patch, PatchParams};

use super::Actor;
use crate::desired::Password;
use crate::error::Error;
use crate::manifests;
use crate::names::MANAGER;

/// How many passwords are kept. Servers learn of a new one only when the kubelet updates their mount.
const REMEMBERED: usize = 3;

/// The passwords that the servers may hold, the current one first.
#[derive(Default)]
pub struct Passwords(Vec<String>);

impl Passwords {
    pub fn as_slice(&self) -> &[String] {
        &self.0
    }

    fn put_first(&mut self, password: String) {
        self.0.retain(|known| *known != password);
        self.0.insert(0, password);
        self.0.truncate(REMEMBERED);
    }
}

impl Actor<'_> {
    /// A generated Secret that has lost its password gets the same one back, so that no client is locked out.
    pub async fn ensure_password(self, passwords: &mut Passwords) -> Result<(), Error> {
        let Some(name) = self.want.password.secret() else { return Ok(()) };
        let api = self.api::<Secret>();
        let secret = api.get_opt(name).await.map_err(Error::kubernetes(format!("read the Secret {name}")))?;
        let is_generated = matches!(self.want.password, Password::Generated(_));
        if let Some(secret) = secret.as_ref().filter(|_| is_generated) {
            self.check_ours("Secret", &secret.metadata)?;
        }
        let read = |key| {
            let text = str::from_utf8(&secret.as_ref()?.data.as_ref()?.get(key)?.0).ok()?;
            Some(text.trim_end_matches(['\r', '\n']).to_string()).filter(|text| !text.is_empty())
        };
        let password = match read("password") {
            Some(password) => password,
            None if self.want.paused => return Ok(()),
            None if is_generated => {
                let password = passwords.0.first().cloned().unwrap_or_else(generate);
                let manifest = Patch::Apply(manifests::secret(self.want, name, &password));
                let applied = api.patch(name, &PatchParams::apply(MANAGER).force(), &manifest).await;
                applied.map_err(Error::kubernetes(format!("create the Secret {name}")))?;
                password
            }
            None => return Err(Error::NoPassword(name.into())),
        };
        read("previousPassword").into_iter().chain([password]).for_each(|it| passwords.put_first(it));
        Ok(())
    }
}

fn generate() -> String {
    let mut bytes = [0; 24];
    getrandom::fill(&mut bytes).expect("the system has a source of randomness");
    hex::encode(bytes)
}
