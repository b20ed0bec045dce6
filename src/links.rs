//! The operator's connections to the servers of one resource.
//!
//! A connection stays open between passes, subscribed to the server's announcements, so a change of role or
//! the loss of the process starts a pass at once.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::future::{BoxFuture, RemoteHandle, Shared};
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, ErrorKind, ProtocolVersion, PushInfo, PushKind};
use redis::{RedisConnectionInfo, RedisError, RedisResult, Value};

use crate::credentials::Credentials;
use crate::names::Seat;

/// How long a server may take to accept a connection or to answer, before it counts as silent.
const TIMEOUT: Duration = Duration::from_secs(3);
/// How long one pass waits for a report. It is short so that a dead node does not delay its successor's label.
const PATIENCE: Duration = Duration::from_millis(300);
const CHANNELS: [&str; 5] = ["__redoubt__:role", "__redoubt__:cluster", "+switch-master", "+sdown", "-sdown"];

/// What [`Link::poll`] says of a server that knows none of the operator's passwords.
pub const REFUSES_PASSWORD: &str = "refuses the operator's password";

/// Asks for another pass.
pub type Wake = Arc<dyn Fn() + Send + Sync>;

type Dial = Shared<BoxFuture<'static, RedisResult<Connection>>>;

#[derive(Clone)]
struct Connection {
    requests: MultiplexedConnection,
    /// Dropping the last clone closes the socket, even if a silent server still owes replies.
    _driver: Arc<RemoteHandle<()>>,
}

/// The connections to a resource's pods.
pub struct Links {
    links: BTreeMap<Seat, Link>,
    wake: Wake,
}

/// A connection to one pod, made when it is first needed.
pub struct Link {
    address: SocketAddr,
    credentials: Credentials,
    wake: Wake,
    /// When the connection was begun, and its outcome. A dial goes on when a pass stops waiting for it.
    dial: Option<(Instant, Dial)>,
    unanswered_since: Option<Instant>,
    /// When it last turned out to be only slow.
    late_at: Option<Instant>,
}

impl Links {
    pub fn new(wake: Wake) -> Links {
        Links { links: BTreeMap::new(), wake }
    }

    /// Keeps links to exactly these pods.
    pub fn update(&mut self, pods: impl IntoIterator<Item = (Seat, SocketAddr)>, credentials: &Credentials) {
        let mut old = std::mem::take(&mut self.links);
        for (seat, address) in pods {
            let kept = old.remove(&seat).filter(|link| link.address == address);
            let mut link = kept.unwrap_or_else(|| Link::new(address, self.wake.clone()));
            link.credentials = credentials.clone();
            self.links.insert(seat, link);
        }
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (&Seat, &mut Link)> {
        self.links.iter_mut()
    }

    /// Whether some server has missed a poll, but too recently to count as silent.
    pub fn any_overdue(&self) -> bool {
        self.links.values().any(|link| link.unanswered_since.is_some_and(|since| since.elapsed() < TIMEOUT))
    }
}

impl Link {
    fn new(address: SocketAddr, wake: Wake) -> Link {
        Link {
            address,
            credentials: Credentials::default(),
            wake,
            dial: None,
            unanswered_since: None,
            late_at: None,
        }
    }

    /// Sends commands that only read, and waits briefly. An error is in words that follow the pod's name.
    pub async fn poll(&mut self, commands: &[Vec<String>]) -> Result<Vec<Value>, String> {
        let was_open = self.dial.as_ref().is_some_and(|(_, dial)| dial.peek().is_some());
        // Under heavy load some server is always late, and passes that never waited would never finish.
        let patience = if self.late_at.is_some_and(|at| at.elapsed() < TIMEOUT) { TIMEOUT } else { PATIENCE };
        let attempts = async {
            match self.send(commands).await {
                // A demoted primary disconnects its clients, and a restarted one has forgotten them.
                Err(_) if was_open => self.send(commands).await,
                outcome => outcome,
            }
        };
        match tokio::time::timeout(patience, attempts).await {
            Ok(outcome) if !outcome.as_ref().is_err_and(RedisError::is_timeout) => {
                if self.unanswered_since.take().is_some() {
                    self.late_at = Some(Instant::now());
                }
                outcome.map_err(|error| match is_wrong_password(&error) {
                    true => REFUSES_PASSWORD.into(),
                    false => format!("cannot be reached: {error}"),
                })
            }
            _ => {
                // After a partition, a new connection gets through long before TCP retries the old one.
                if self.unanswered_since.get_or_insert_with(Instant::now).elapsed() > TIMEOUT {
                    self.dial.take_if(|(begun, _)| begun.elapsed() > TIMEOUT);
                }
                Err("does not answer".into())
            }
        }
    }

    /// Sends commands together. Each has its own reply, which may be an error.
    pub async fn send(&mut self, commands: &[Vec<String>]) -> RedisResult<Vec<Value>> {
        let dial = match &self.dial {
            Some((_, dial)) => dial.clone(),
            None => self.dial.insert((Instant::now(), self.start_dial())).1.clone(),
        };
        let mut pipeline = redis::pipe();
        for words in commands {
            pipeline.add_command(redis::Cmd::new()).arg(words);
        }
        let replies =
            async { dial.await?.requests.send_packed_commands(&pipeline, 0, commands.len()).await }.await;
        if replies.is_err() {
            self.dial = None;
        }
        replies
    }

    fn start_dial(&self) -> Dial {
        let dial =
            tokio::time::timeout(TIMEOUT, connect(self.address, self.credentials.clone(), self.wake.clone()));
        let dial = dial.map(|outcome| outcome.map_err(std::io::Error::from)?).boxed().shared();
        let (background, wake) = (dial.clone(), self.wake.clone());
        tokio::spawn(async move {
            if background.await.is_ok() {
                wake();
            }
        });
        dial
    }
}

async fn connect(address: SocketAddr, credentials: Credentials, wake: Wake) -> RedisResult<Connection> {
    // A connection that is refused must not wake the pass that would try it again.
    let subscribed = Arc::new(AtomicBool::new(false));
    let is_subscribed = subscribed.clone();
    let config = AsyncConnectionConfig::new().set_response_timeout(Some(TIMEOUT)).set_push_sender(
        move |push: PushInfo| {
            if matches!(push.kind, PushKind::Message | PushKind::Disconnection)
                && is_subscribed.load(Ordering::Relaxed)
            {
                wake();
            }
            Ok::<(), ()>(())
        },
    );
    let mut refusal = RedisError::from((ErrorKind::AuthenticationFailed, "there is no password"));
    for (user, password) in credentials.logins() {
        let settings =
            RedisConnectionInfo::default().set_protocol(ProtocolVersion::RESP3).set_skip_set_lib_name();
        let (settings, stream) =
            (settings.set_username(user).set_password(password), credentials.open(address).await?);
        match MultiplexedConnection::new_with_config(&settings, stream, config.clone()).await {
            Ok((mut requests, driver)) => {
                let (driver, handle) = driver.remote_handle();
                tokio::spawn(driver);
                for channel in CHANNELS {
                    requests.subscribe(channel).await?;
                }
                subscribed.store(true, Ordering::Relaxed);
                return Ok(Connection { requests, _driver: Arc::new(handle) });
            }
            Err(error) if is_wrong_password(&error) => refusal = error,
            Err(error) => return Err(error),
        }
    }
    Err(refusal)
}

fn is_wrong_password(error: &RedisError) -> bool {
    error.kind() == ErrorKind::AuthenticationFailed || error.code() == Some("WRONGPASS")
}

/// A command, from its words.
pub fn words<T: ToString>(words: impl IntoIterator<Item = T>) -> Vec<String> {
    words.into_iter().map(|word| word.to_string()).collect()
}
