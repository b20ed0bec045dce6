//! Why a pass could not finish. The text is shown to the user in a condition.

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot {action}: {}", describe(.source))]
    Kubernetes { action: String, source: Box<kube::Error> },
    #[error("{pod} did not carry out {command}: {cause}")]
    Server { pod: String, command: String, cause: String },
    #[error(
        "{kind} {name} exists and belongs to something else; delete it, or give this resource another name"
    )]
    NameTaken { kind: String, name: String },
    #[error("Secret {0} is missing, or has no text under the key `password`; create it")]
    NoPassword(String),
    #[error("Secret {secret} is no use for TLS: {cause}; it needs ca.crt, tls.crt and tls.key, in PEM")]
    BadCertificate { secret: String, cause: String },
    #[error("cannot read the resource: {0}")]
    Unreadable(#[from] serde_json::Error),
}

impl Error {
    /// For `map_err`: says what the failed request was meant to do.
    pub fn kubernetes(action: impl Into<String>) -> impl FnOnce(kube::Error) -> Error {
        move |source| Error::Kubernetes { action: action.into(), source: Box::new(source) }
    }

    /// The reason to give in a condition.
    pub fn reason(&self) -> &'static str {
        match self {
            Error::Kubernetes { .. } => "KubernetesError",
            Error::Server { .. } => "ServerError",
            Error::NameTaken { .. } => "NameTaken",
            Error::NoPassword(_) => "NoPassword",
            Error::BadCertificate { .. } => "BadCertificate",
            Error::Unreadable(_) => "InvalidSpec",
        }
    }
}

/// Treats the API server's refusal with one of `codes` as success: the request was not needed.
pub fn tolerate<T>(codes: &[u16], outcome: kube::Result<T>) -> kube::Result<Option<T>> {
    match outcome {
        Err(kube::Error::Api(status)) if codes.contains(&status.code) => Ok(None),
        outcome => outcome.map(Some),
    }
}

fn describe(error: &kube::Error) -> String {
    match error {
        kube::Error::Api(status) => status.message.clone(),
        other => other.to_string(),
    }
}
