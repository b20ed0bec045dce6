//! A place in S3-compatible, Google or Azure storage.
//!
//! Invariant: every request is signed with the credentials of the user's Secret. The operator serves many
//! namespaces, so it never lends its own identity, and never asks a cloud's metadata service for one.

use std::error::Error;
use std::future::Future;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::BoxStream;
use object_store::aws::AmazonS3Builder;
use object_store::azure::{AzureConfigKey, MicrosoftAzureBuilder};
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::path::Path;
use object_store::{ListResult, MultipartUpload, ObjectStore, ObjectStoreExt, RetryConfig};
use url::Url;

use super::http::Http;
use super::{Failure, Result};
use crate::api::Location;
use crate::secrets::Data;

/// The longest that one operation may take, with its retries.
const PATIENCE: Duration = Duration::from_secs(180);

/// A folder or an object in a bucket.
#[derive(Clone)]
pub struct Bucket {
    store: Arc<dyn ObjectStore>,
    /// The scheme and the bucket's name.
    root: String,
    path: Path,
}

impl Bucket {
    pub fn open(location: &Location, secret: &Data) -> Result<Bucket> {
        let invalid = |cause: String| Failure::new("InvalidLocation", format!("{}: {cause}", location.url));
        let parts = location
            .url
            .split_once("://")
            .map(|(scheme, rest)| (scheme, rest.split_once('/').unwrap_or((rest, ""))));
        let (scheme, (name, path)) =
            parts.ok_or_else(|| invalid("it is not of the form s3://BUCKET/PATH".into()))?;
        let path = Path::parse(path).map_err(|error| invalid(error.to_string()))?;
        let region = location.region.as_deref().unwrap_or("us-east-1");
        if let Some(word) = [name, region].into_iter().find(|word| !is_name(word)) {
            return Err(invalid(format!("{word:?} is not the name of a bucket or a region")));
        }
        let endpoint = location.endpoint.as_deref().map(|text| match Url::parse(text) {
            Ok(url)
                if url.scheme().starts_with("http") && url.username().is_empty() && url.query().is_none() =>
            {
                Ok(url.as_str().trim_end_matches('/').to_owned())
            }
            _ => Err(invalid("its endpoint is not of the form https://HOST:PORT".into())),
        });
        let (endpoint, keys) = (endpoint.transpose()?, Keys { secret, name: &location.secret_name });
        let http =
            Http::new(secret.get("ca.crt").map(String::as_str)).map_err(|cause| keys.unusable(cause))?;
        let retry =
            RetryConfig { max_retries: 3, retry_timeout: Duration::from_secs(60), ..Default::default() };

        let store: object_store::Result<Arc<dyn ObjectStore>> = match scheme {
            "s3" => {
                let mut builder = AmazonS3Builder::new()
                    .with_bucket_name(name)
                    .with_region(region)
                    .with_access_key_id(keys.required("AWS_ACCESS_KEY_ID")?)
                    .with_secret_access_key(keys.required("AWS_SECRET_ACCESS_KEY")?)
                    // Not every S3-compatible server has it.
                    .with_disable_bulk_delete(true);
                if let Some(token) = keys.word("AWS_SESSION_TOKEN")? {
                    builder = builder.with_token(token);
                }
                if let Some(endpoint) = endpoint {
                    builder = builder.with_endpoint(endpoint);
                }
                builder.with_retry(retry).with_http_connector(http).build().map(|it| Arc::new(it) as _)
            }
            "gs" => {
                let key = "GOOGLE_SERVICE_ACCOUNT_KEY";
                let builder = GoogleCloudStorageBuilder::new()
                    .with_bucket_name(name)
                    .with_service_account_key(secret.get(key).ok_or_else(|| keys.missing(key))?)
                    .with_base_url(endpoint.as_deref().unwrap_or("https://storage.googleapis.com"));
                builder.with_retry(retry).with_http_connector(http).build().map(|it| Arc::new(it) as _)
            }
            "az" => {
                let account = keys.required("AZURE_STORAGE_ACCOUNT_NAME")?;
                if !is_name(account) {
                    return Err(keys.unusable("AZURE_STORAGE_ACCOUNT_NAME is not the name of an account"));
                }
                let mut builder =
                    MicrosoftAzureBuilder::new().with_container_name(name).with_account(account);
                builder = match keys.word("AZURE_STORAGE_SAS_TOKEN")? {
                    Some(token) => builder.with_config(AzureConfigKey::SasKey, token),
                    None => builder.with_access_key(keys.required("AZURE_STORAGE_ACCOUNT_KEY")?),
                };
                if let Some(endpoint) = endpoint {
                    builder = builder.with_endpoint(endpoint);
                }
                builder.with_retry(retry).with_http_connector(http).build().map(|it| Arc::new(it) as _)
            }
            _ => return Err(invalid("it must start with s3://, gs:// or az://".into())),
        };
        // The library's message may quote the key.
        let store = store.map_err(|_| keys.unusable("its key is malformed"))?;
        Ok(Bucket { store, root: format!("{scheme}://{name}"), path })
    }

    pub fn url(&self) -> String {
        format!("{}/{}", self.root, self.path)
    }

    pub fn child(&self, name: &str) -> Bucket {
        self.at(self.path.parts().chain([name.into()]).collect())
    }

    fn at(&self, path: Path) -> Bucket {
        Bucket { path, ..self.clone() }
    }

    /// The objects directly in this folder.
    pub async fn objects(&self) -> Result<Vec<Bucket>> {
        Ok(self.list().await?.objects.into_iter().map(|object| self.at(object.location)).collect())
    }

    /// The folders directly in this one.
    pub async fn folders(&self) -> Result<Vec<Bucket>> {
        Ok(self.list().await?.common_prefixes.into_iter().map(|path| self.at(path)).collect())
    }

    async fn list(&self) -> Result<ListResult> {
        self.attempt("list", self.store.list_with_delimiter(Some(&self.path))).await
    }

    pub async fn size(&self) -> Result<u64> {
        Ok(self.attempt("find", self.store.head(&self.path)).await?.size)
    }

    /// The object's size, and its contents.
    pub async fn download(&self) -> Result<(u64, Download)> {
        let object = self.attempt("read", self.store.get(&self.path)).await?;
        Ok((object.meta.size, Download { object: self.clone(), pieces: object.into_stream() }))
    }

    pub async fn write(&self, bytes: Vec<u8>) -> Result {
        self.attempt("write", self.store.put(&self.path, bytes.into())).await.map(drop)
    }

    pub async fn begin_upload(&self) -> Result<Box<dyn MultipartUpload>> {
        self.attempt("write", self.store.put_multipart(&self.path)).await
    }

    pub async fn delete(&self) -> Result {
        optional(self.attempt("delete", self.store.delete(&self.path)).await).map(drop)
    }

    /// Runs a request about this place, and puts its failure into words.
    pub async fn attempt<T>(
        &self,
        verb: &str,
        request: impl Future<Output = object_store::Result<T>>,
    ) -> Result<T> {
        let (reason, cause) = match tokio::time::timeout(PATIENCE, request).await {
            Ok(Ok(outcome)) => return Ok(outcome),
            Ok(Err(error)) => explain(&error),
            Err(_) => ("StorageError", "the server has gone silent".into()),
        };
        Err(Failure::new(reason, format!("cannot {verb} {}: {cause}", self.url())))
    }
}

pub struct Download {
    object: Bucket,
    pieces: BoxStream<'static, object_store::Result<Bytes>>,
}

impl Download {
    pub async fn piece(&mut self) -> Result<Option<Bytes>> {
        let pieces = &mut self.pieces;
        self.object.attempt("read", async { pieces.next().await.transpose() }).await
    }
}

/// Takes a missing object for an answer.
pub fn optional<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(Failure { reason: "BackupNotFound", .. }) => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// A reason and a cause. Of an answer, only the status and the error's code are shown: the endpoint is the
/// user's choice, and the operator may reach servers whose answers the user should not read.
fn explain(error: &object_store::Error) -> (&'static str, String) {
    let causes = std::iter::successors(Some(error as &dyn Error), |&cause| cause.source());
    let cause = causes.last().map(ToString::to_string).unwrap_or_default();
    let Some((_, answer)) = cause.split_once("status code: ") else {
        return ("StorageError", format!("{cause:.160}"));
    };
    let status = answer.split(':').next().unwrap_or_default();
    let code = answer.split_once("<Code>").and_then(|(_, rest)| rest.split_once('<')).map(|(code, _)| code);
    let said = code.map_or(status.into(), |code| format!("{status}, {code:.60}"));
    match (code, status.split(' ').next()) {
        (Some("NoSuchBucket" | "ContainerNotFound"), _) => {
            ("BucketNotFound", format!("there is no such bucket ({said}); create it"))
        }
        (_, Some("404")) => ("BackupNotFound", format!("there is no such object ({said})")),
        (_, Some("401" | "403")) => {
            ("AccessDenied", format!("the credentials are refused ({said}); check the Secret"))
        }
        _ => ("StorageError", format!("the server answers {said}")),
    }
}

fn is_name(word: &str) -> bool {
    !word.is_empty() && word.chars().all(|it| it.is_ascii_alphanumeric() || "-_.".contains(it))
}

/// The credentials in a Secret.
struct Keys<'a> {
    secret: &'a Data,
    name: &'a str,
}

impl<'a> Keys<'a> {
    /// The library panics on a value that cannot go into a header.
    fn word(&self, key: &str) -> Result<Option<&'a str>> {
        match self.secret.get(key).map(|value| value.trim()) {
            Some(word) if !word.bytes().all(|byte| byte.is_ascii_graphic()) => {
                Err(self.unusable(format!("its {key} holds a space or an unusual character")))
            }
            word => Ok(word.filter(|word| !word.is_empty())),
        }
    }

    fn required(&self, key: &str) -> Result<&'a str> {
        self.word(key)?.ok_or_else(|| self.missing(key))
    }

    fn missing(&self, key: &str) -> Failure {
        self.unusable(format!("it has no {key}"))
    }

    fn unusable(&self, cause: impl std::fmt::Display) -> Failure {
        Failure::new("NoCredentials", format!("Secret {} is no use: {cause}", self.name))
    }
}
