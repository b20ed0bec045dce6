//! The operator's probes and metrics.
//!
//! They are answered by the thread that runs the passes, so an answer shows that it is not stuck. Anyone who
//! reaches the pod can call, so connections are bounded in number, size and time.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Response, StatusCode, header};
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;

const MAX_CONNECTIONS: usize = 64;
const MAX_REQUEST: usize = 16 * 1024;
const MAX_CONNECTION_TIME: Duration = Duration::from_secs(30);
/// The pause after a failure to accept, which is most likely for want of file descriptors.
const RETRY_AFTER: Duration = Duration::from_millis(100);

/// Answers `/livez`, `/readyz` and `/metrics` in the background.
#[derive(Clone, Default)]
pub struct Endpoints {
    is_ready: Arc<AtomicBool>,
}

impl Endpoints {
    /// Listens on `port` at every address, of both families where the machine has IPv6.
    pub async fn start(port: u16) -> io::Result<Endpoints> {
        let listener = match TcpListener::bind((Ipv6Addr::UNSPECIFIED, port)).await {
            Ok(listener) => listener,
            Err(_) => TcpListener::bind((Ipv4Addr::UNSPECIFIED, port)).await?,
        };
        let endpoints = Endpoints::default();
        tokio::spawn(endpoints.clone().listen(listener));
        Ok(endpoints)
    }

    /// From now on `/readyz` succeeds.
    pub fn set_ready(&self) {
        self.is_ready.store(true, Ordering::Relaxed);
    }

    async fn listen(self, listener: TcpListener) {
        let mut connections = VecDeque::<JoinHandle<()>>::new();
        loop {
            let Ok((stream, _)) = listener.accept().await else {
                tokio::time::sleep(RETRY_AFTER).await;
                continue;
            };
            connections.retain(|connection| !connection.is_finished());
            connections.push_back(tokio::spawn(self.clone().serve(stream)));
            // The oldest gives way, so that idle callers cannot lock out a probe.
            if connections.len() > MAX_CONNECTIONS {
                connections.pop_front().inspect(|oldest| oldest.abort());
            }
        }
    }

    async fn serve(self, stream: TcpStream) {
        let service = service_fn(|request| {
            let (status, text) = self.answer(request.uri().path());
            let mut response = Response::new(text);
            *response.status_mut() = status;
            let format = header::HeaderValue::from_static(prometheus::TEXT_FORMAT);
            response.headers_mut().insert(header::CONTENT_TYPE, format);
            std::future::ready(Ok::<_, Infallible>(response))
        });
        let mut http = http1::Builder::new();
        let connection =
            http.keep_alive(false).max_buf_size(MAX_REQUEST).serve_connection(TokioIo::new(stream), service);
        // A caller that is slow, rude or gone needs no more than the close.
        _ = tokio::time::timeout(MAX_CONNECTION_TIME, connection).await;
    }

    fn answer(&self, path: &str) -> (StatusCode, String) {
        match path {
            "/readyz" if !self.is_ready.load(Ordering::Relaxed) => {
                (StatusCode::SERVICE_UNAVAILABLE, "the API server has not answered yet\n".into())
            }
            "/livez" | "/readyz" => (StatusCode::OK, "ok\n".into()),
            "/metrics" => match prometheus::TextEncoder::new().encode_to_string(&prometheus::gather()) {
                Ok(text) => (StatusCode::OK, text),
                Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()),
            },
            _ => (StatusCode::NOT_FOUND, "not found\n".into()),
        }
    }
}
