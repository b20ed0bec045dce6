//! The HTTP port. It has threads of its own, so that a busy server still answers its probes.

use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::time::{Duration, Instant};

use redoubt_config::Config;
use tiny_http::{Request, Response, Server};

use crate::jobs::Mailbox;
use crate::shell::StartError;
use crate::{metrics, net};

/// A loop that has not turned for this long is taken to hang. It is long because a restart may cost data.
const HANGS_AFTER: Duration = Duration::from_secs(120);

/// How many scrapes may wait for the main thread.
const MAX_SCRAPES: usize = 8;

/// What the main thread last said about itself.
#[derive(Clone)]
pub struct Probes(Arc<Mutex<(Instant, bool)>>);

impl Probes {
    /// Starts answering on `http-port`, if it is set.
    pub fn start(config: &Config, mailbox: &Mailbox) -> Result<Self, StartError> {
        let probes = Self(Arc::new(Mutex::new((Instant::now(), false))));
        for listener in net::bind_all(config, config.http_port)? {
            probes.clone().spawn(listener, mailbox.clone()).map_err(StartError::cannot("serve http-port"))?;
        }
        Ok(probes)
    }

    /// Says that the loop is turning, and whether the node is ready.
    pub fn report(&self, is_ready: bool) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = (Instant::now(), is_ready);
    }

    fn spawn(self, listener: std::net::TcpListener, mailbox: Mailbox) -> std::io::Result<()> {
        let server = Server::from_listener(listener, None).map_err(std::io::Error::other)?;
        let (scrapes, waiting) = mpsc::sync_channel(MAX_SCRAPES);
        let thread = |name: &str| std::thread::Builder::new().name(name.into());
        thread("metrics").spawn(move || waiting.into_iter().for_each(|request| scrape(request, &mailbox)))?;
        thread("probes")
            .spawn(move || server.incoming_requests().for_each(|request| self.answer(request, &scrapes)))?;
        Ok(())
    }

    fn answer(&self, request: Request, scrapes: &mpsc::SyncSender<Request>) {
        let (reported, is_ready) = *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        match request.url().split('?').next().unwrap_or_default() {
            "/livez" | "/readyz" if reported.elapsed() > HANGS_AFTER => {
                respond(request, 503, "not responding\n")
            }
            "/readyz" if !is_ready => respond(request, 503, "not ready\n"),
            "/livez" | "/readyz" => respond(request, 200, "ok\n"),
            "/metrics" => {
                if let Err(mpsc::TrySendError::Full(request)) = scrapes.try_send(request) {
                    respond(request, 503, "too many scrapes are waiting\n");
                }
            }
            _ => respond(request, 404, "not found\n"),
        }
    }
}

fn scrape(request: Request, mailbox: &Mailbox) {
    let (sender, info) = mpsc::channel();
    mailbox.post(move |shell, engine| _ = sender.send(engine.info(shell, &[b"all"])));
    match metrics::render(&info.recv().unwrap_or_default()) {
        Ok(text) => respond(request, 200, &text),
        Err(error) => respond(request, 500, &error.to_string()),
    }
}

fn respond(request: Request, status: u16, text: &str) {
    // A caller that has gone needs no answer.
    _ = request.respond(Response::from_string(text).with_status_code(status));
}
