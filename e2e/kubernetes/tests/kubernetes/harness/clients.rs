//! Reaches a resource through its Services, with the `redis` crate as an application would.

use std::io::{self, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use redis::cluster::ClusterClient;
use redis::{Client, ConnectionLike, FromRedisValue, RedisResult, Value};
use redoubt_testkit::{Caller, Frame, Reach};
use rustls::ClientConfig;

use super::{Pod, Secured, eventually};

/// How long a client waits for a connection or a reply.
const PATIENCE: Duration = Duration::from_secs(1);
/// The pause before each call. The whole Kubernetes shares two cores with the writers.
const PACE: Duration = Duration::from_millis(15);

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Cluster,
    Sentinel,
    /// One connection to whatever the Service leads to.
    Plain,
}

/// A Service, and how to talk to it.
#[derive(Clone)]
pub struct Entrance {
    pub mode: Mode,
    pub ip: String,
    pub user: String,
    pub password: String,
    pub tls: Option<Arc<ClientConfig>>,
}

type Link = Box<dyn ConnectionLike + Send>;

impl Entrance {
    pub fn login(self, user: &str, password: &str) -> Entrance {
        Entrance { user: user.into(), password: password.into(), ..self }
    }

    pub fn connect(&self) -> RedisResult<Link> {
        match self.mode {
            // The crate's own Sentinel client dials with no timeout, and hangs on the address of a deleted pod.
            Mode::Sentinel => {
                let mut question = redis::cmd("SENTINEL");
                question.arg("GET-MASTER-ADDR-BY-NAME").arg("mymaster");
                let (host, port): (String, u16) = question.query(&mut *self.dial(&self.ip, 26379)?)?;
                self.dial(&host, port)
            }
            Mode::Cluster if self.tls.is_none() => {
                let builder =
                    ClusterClient::builder([self.url(&self.ip, 6379)]).retries(3).max_retry_wait(50);
                let builder =
                    builder.min_retry_wait(10).connection_timeout(PATIENCE).response_timeout(PATIENCE);
                Ok(Box::new(builder.build()?.get_connection()?))
            }
            Mode::Cluster | Mode::Plain => self.dial(&self.ip, 6379),
        }
    }

    /// Logs in at one address.
    pub fn dial(&self, ip: &str, port: u16) -> RedisResult<Link> {
        if self.tls.is_some() {
            return Ok(Box::new(Secured::open(self, ip, port)?));
        }
        let connection = Client::open(self.url(ip, port))?.get_connection_with_timeout(PATIENCE)?;
        connection.set_read_timeout(Some(PATIENCE))?;
        Ok(Box::new(connection))
    }

    /// Runs a command on one pod.
    pub fn ask<T: FromRedisValue>(&self, pod: &Pod, line: &str) -> RedisResult<T> {
        redis::Cmd::new().arg(Vec::from_iter(line.split(' '))).query(&mut *self.dial(pod.ip(), pod.port())?)
    }

    fn url(&self, ip: &str, port: u16) -> String {
        format!("redis://{}:{}@{ip}:{port}", self.user, self.password)
    }
}

/// After any error, a caller starts again from the Service.
impl Reach for Entrance {
    fn caller(&self) -> Caller {
        let (entrance, mut kept) = (self.clone(), None);
        Box::new(move |words| {
            std::thread::sleep(PACE);
            let mut connection =
                kept.take().map_or_else(|| entrance.connect(), Ok).map_err(io::Error::other)?;
            let reply = redis::Cmd::new().arg(words).query(&mut *connection).map_err(io::Error::other)?;
            kept = Some(connection);
            Ok(frame(reply))
        })
    }
}

pub(super) fn open(ip: &str, port: u16) -> io::Result<TcpStream> {
    let address = SocketAddr::new(ip.parse().map_err(io::Error::other)?, port);
    let stream = TcpStream::connect_timeout(&address, PATIENCE)?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    Ok(stream)
}

/// The status and the body that a pod's port `http` gives for `path`.
pub fn http_get(pod: &Pod, path: &str) -> (u16, String) {
    let fetch = || {
        let mut stream = open(pod.ip(), 9121)?;
        stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes())?;
        io::read_to_string(stream)
    };
    let answer = eventually(|| fetch().map_err(|error| format!("{path} on {}: {error}", pod.name())));
    let (head, body) = answer.split_once("\r\n\r\n").expect("an HTTP response");
    (head.split(' ').nth(1).and_then(|code| code.parse().ok()).expect("a status"), body.into())
}

fn frame(value: Value) -> Frame {
    match value {
        Value::Int(number) => Frame::Integer(number),
        Value::BulkString(bytes) => Frame::Bulk(bytes),
        Value::Array(items) => Frame::Array(items.into_iter().map(frame).collect()),
        other => panic!("the writers' commands do not answer {other:?}"),
    }
}
