//! The HTTP port. It has a thread of its own, so that a busy server still answers its probes.
//!
//! Anyone who reaches the pod can call it, so connections are bounded in number, size and time.

use std::convert::Infallible;
use std::io;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Response, StatusCode, header};
use hyper_util::rt::TokioIo;
use redoubt_config::Config;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use crate::jobs::Mailbox;
use crate::shell::StartError;
use crate::{metrics, net};

/// A loop that has not turned for this long is taken to hang. It is long because a restart may cost data.
const HANGS_AFTER: Duration = Duration::from_secs(120);

const MAX_CONNECTIONS: usize = 64;
const MAX_REQUEST: usize = 16 * 1024;
const MAX_CONNECTION_TIME: Duration = Duration::from_secs(30);

/// The pause after a failure to accept, which is most likely for want of file descriptors.
const RETRY_AFTER: Duration = Duration::from_millis(100);

/// What the main thread last said about itself, and the way to ask it for more.
#[derive(Clone)]
pub struct Probes {
    report: Arc<Mutex<(Instant, bool)>>,
    mailbox: Mailbox,
}

impl Probes {
    /// Starts answering on `http-port`, if it is set.
    pub fn start(config: &Config, mailbox: &Mailbox) -> Result<Self, StartError> {
        let probes = Self { report: Arc::new(Mutex::new((Instant::now(), false))), mailbox: mailbox.clone() };
        let listeners = net::bind_all(config, config.http_port)?;
        if !listeners.is_empty() {
            probes.spawn(listeners).map_err(StartError::cannot("serve http-port"))?;
        }
        Ok(probes)
    }

    /// Says that the loop is turning, and whether the node is ready.
    pub fn report(&self, is_ready: bool) {
        *self.report.lock().unwrap_or_else(PoisonError::into_inner) = (Instant::now(), is_ready);
    }

    fn spawn(&self, listeners: Vec<std::net::TcpListener>) -> io::Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        for listener in listeners {
            let _inside = runtime.enter();
            listener.set_nonblocking(true)?;
            runtime.spawn(self.clone().listen(TcpListener::from_std(listener)?));
        }
        std::thread::Builder::new()
            .name("http".into())
            .spawn(move || runtime.block_on(std::future::pending::<()>()))
            .map(drop)
    }

    async fn listen(self, listener: TcpListener) {
        let mut connections = Vec::<JoinHandle<()>>::new();
        loop {
            let Ok((stream, _)) = listener.accept().await else {
                tokio::time::sleep(RETRY_AFTER).await;
                continue;
            };
            connections.retain(|connection| !connection.is_finished());
            // The oldest gives way, so that idle callers cannot lock out a probe and get the pod killed.
            if connections.len() == MAX_CONNECTIONS {
                connections.remove(0).abort();
            }
            connections.push(tokio::spawn(self.clone().serve(stream)));
        }
    }

    async fn serve(self, stream: TcpStream) {
        let this = &self;
        let service = service_fn(|request| async move {
            let (status, text) = this.answer(request.uri().path()).await;
            let mut response = Response::new(text);
            *response.status_mut() = status;
            response
                .headers_mut()
                .insert(header::CONTENT_TYPE, header::HeaderValue::from_static(prometheus::TEXT_FORMAT));
            Ok::<_, Infallible>(response)
        });
        let mut http = http1::Builder::new();
        let connection =
            http.keep_alive(false).max_buf_size(MAX_REQUEST).serve_connection(TokioIo::new(stream), service);
        // A caller that is slow, rude or gone needs no more than the close.
        _ = tokio::time::timeout(MAX_CONNECTION_TIME, connection).await;
    }

    async fn answer(&self, path: &str) -> (StatusCode, String) {
        let (reported, is_ready) = *self.report.lock().unwrap_or_else(PoisonError::into_inner);
        let (status, text) = match path {
            "/livez" | "/readyz" if reported.elapsed() > HANGS_AFTER => {
                (StatusCode::SERVICE_UNAVAILABLE, "not responding")
            }
            "/readyz" if !is_ready => (StatusCode::SERVICE_UNAVAILABLE, "not ready"),
            "/livez" | "/readyz" => (StatusCode::OK, "ok"),
            "/metrics" => return self.scrape().await,
            _ => (StatusCode::NOT_FOUND, "not found"),
        };
        (status, format!("{text}\n"))
    }

    async fn scrape(&self) -> (StatusCode, String) {
        let (sender, info) = oneshot::channel();
        self.mailbox.post(move |shell, engine| {
            if !sender.is_closed() {
                _ = sender.send(engine.info(shell, &[b"all"]));
            }
        });
        match metrics::render(&info.await.unwrap_or_default()) {
            Ok(text) => (StatusCode::OK, text),
            Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()),
        }
    }
}
