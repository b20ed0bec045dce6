//! Passwords, users and TLS.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// What Kubernetes allows. The name becomes part of a request's path.
pub(super) const SECRET_NAME: &str = "^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$";

/// Password settings.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Auth {
    /// Whether servers and Sentinels ask for a password. It cannot be changed.
    pub enabled: bool,

    /// A Secret with the default user's `password`, and optionally `previousPassword`, which is accepted too.
    /// By default the Secret `NAME-auth` is generated, with `host`, `port` and `uri` beside the password.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(SECRET_NAME))]
    pub secret_name: Option<String>,

    /// Further users. Changes apply with no restart.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub users: Vec<User>,
}

impl Default for Auth {
    fn default() -> Self {
        Auth { enabled: true, secret_name: None, users: Vec::new() }
    }
}

/// An ACL user.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct User {
    /// The name that clients give.
    #[schemars(length(max = 64), extend("x-kubernetes-validations" = [
        {"rule": "self.matches('^[-_.@:a-zA-Z0-9]+$')", "message": "use only letters, digits and -_.@: in a user's name"},
        {"rule": "self != 'default' && !self.startsWith('redoubt-')", "message": "choose another name: default and redoubt-* are taken"},
    ]))]
    pub name: String,

    /// A Secret with the user's `password`, and optionally `previousPassword`, which is accepted too.
    #[schemars(length(max = 253), pattern(SECRET_NAME))]
    pub secret_name: String,

    /// What the user may do on the data pods, as in `ACL SETUSER`, such as `~jobs:* &jobs:* +@all -@dangerous`.
    /// No rule lets a user change the topology. On the Sentinels, every user may look for the primary.
    #[schemars(length(max = 4096), extend("x-kubernetes-validations" = [{
        "rule": r"!self.matches(r'(?i)(^|\s)([<>#!]|(nopass|resetpass|reset)(\s|$))')",
        "message": "leave passwords, nopass and reset out of rules: the password comes from secretName",
    }]))]
    pub rules: String,
}

/// TLS settings.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Tls {
    /// A Secret with `tls.crt`, `tls.key` and `ca.crt`, as cert-manager writes it. Pods also show the certificate
    /// to each other, so it must allow client authentication. A renewed one is served with no restart.
    #[schemars(length(max = 253), pattern(SECRET_NAME), extend("x-kubernetes-validations" = [
        {"rule": "self == oldSelf", "message": "tls.secretName cannot be changed; to change the certificate, edit the Secret"},
    ]))]
    pub secret_name: String,

    /// Whether clients must show a certificate from the authority in `ca.crt`, besides their password.
    /// `Optional` checks one only if it is shown. A change replaces the pods one at a time.
    #[serde(default)]
    pub client_auth: ClientAuth,
}

/// What is asked of a client's certificate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
pub enum ClientAuth {
    #[default]
    None,
    Optional,
    Required,
}
