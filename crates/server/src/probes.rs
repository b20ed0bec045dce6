//! `/livez` and `/readyz`, answered on threads of their own so that a busy server still answers.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use redoubt_config::Config;
use tiny_http::{Response, Server};

use crate::net;
use crate::shell::StartError;

/// A loop that has not turned for this long is taken to hang. It is long because a restart may cost data.
const HANGS_AFTER: Duration = Duration::from_secs(120);

/// What the main thread last said about itself.
#[derive(Clone)]
pub struct Probes(Arc<Mutex<(Instant, bool)>>);

impl Probes {
    /// Starts answering on `http-port`, if it is set.
    pub fn start(config: &Config) -> Result<Self, StartError> {
        let probes = Self(Arc::new(Mutex::new((Instant::now(), false))));
        for listener in net::bind_all(config, config.http_port)? {
            let probes = probes.clone();
            let serve =
                Server::from_listener(listener, None).map_err(std::io::Error::other).and_then(|server| {
                    std::thread::Builder::new().name("probes".into()).spawn(move || probes.serve(&server))
                });
            serve.map_err(StartError::cannot("serve http-port"))?;
        }
        Ok(probes)
    }

    /// Says that the loop is turning, and whether the node is ready.
    pub fn report(&self, is_ready: bool) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = (Instant::now(), is_ready);
    }

    fn serve(&self, server: &Server) {
        for request in server.incoming_requests() {
            let (reported, is_ready) = *self.0.lock().unwrap_or_else(PoisonError::into_inner);
            let (status, text) = match request.url() {
                "/livez" | "/readyz" if reported.elapsed() > HANGS_AFTER => (503, "not responding\n"),
                "/readyz" if !is_ready => (503, "not ready\n"),
                "/livez" | "/readyz" => (200, "ok\n"),
                _ => (404, "not found\n"),
            };
            _ = request.respond(Response::from_string(text).with_status_code(status));
        }
    }
}
