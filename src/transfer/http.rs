//! The HTTP client under `object_store`, on the libraries that the Kubernetes client already brings.

use std::time::Duration;

use http_body_util::BodyExt;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{Client, connect};
use hyper_util::rt::TokioExecutor;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpRequestBody, HttpResponse,
    HttpResponseBody, HttpService,
};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ConfigBuilder, RootCertStore};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// For sending one request, which holds at most one part of an upload, and for the head of its answer.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(50);

#[derive(Clone, Debug)]
pub struct Http(Client<HttpsConnector<connect::HttpConnector>, HttpRequestBody>);

impl Http {
    /// It trusts the authorities in the PEM, or else the system's.
    pub fn new(authorities: Option<&str>) -> Result<Http, String> {
        let mut tcp = connect::HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        let tls =
            HttpsConnectorBuilder::new().with_tls_config(trusting(roots(authorities)?).with_no_client_auth());
        Ok(Http(
            Client::builder(TokioExecutor::new())
                .build(tls.https_or_http().enable_http1().wrap_connector(tcp)),
        ))
    }
}

/// The authorities in the PEM, or else the system's.
pub fn roots(pem: Option<&str>) -> Result<RootCertStore, String> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(
        pem.map_or_else(|| rustls_native_certs::load_native_certs().certs, certificates),
    );
    if pem.is_some() && roots.is_empty() { Err("its ca.crt holds no certificate".into()) } else { Ok(roots) }
}

pub fn certificates(pem: &str) -> Vec<CertificateDer<'static>> {
    CertificateDer::pem_slice_iter(pem.as_bytes()).map_while(Result::ok).collect()
}

/// Checks a server's authority and its name.
pub fn trusting(roots: RootCertStore) -> ConfigBuilder<ClientConfig, rustls::client::WantsClientCert> {
    let builder = ClientConfig::builder_with_provider(redoubt_tls::provider().into());
    builder
        .with_safe_default_protocol_versions()
        .expect("the provider has them")
        .with_root_certificates(roots)
}

impl HttpConnector for Http {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[async_trait::async_trait]
impl HttpService for Http {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let response = tokio::time::timeout(REQUEST_TIMEOUT, self.0.request(request)).await;
        let response =
            response.map_err(|late| HttpError::new(HttpErrorKind::Timeout, late))?.map_err(|error| {
                HttpError::new(
                    if error.is_connect() { HttpErrorKind::Connect } else { HttpErrorKind::Request },
                    error,
                )
            })?;
        let interrupted = |error| HttpError::new(HttpErrorKind::Interrupted, error);
        Ok(response.map(|body| HttpResponseBody::new(body.map_err(interrupted))))
    }
}
