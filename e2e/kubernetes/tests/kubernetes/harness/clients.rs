//! Reaches a resource through its Services, with the `redis` crate as an application would.

use std::io;
use std::time::Duration;

use redis::cluster::ClusterClient;
use redis::{Client, Connection, ConnectionLike, RedisResult, Value};
use redoubt_testkit::{Caller, Frame, Reach};

/// How long a client waits for a connection or a reply.
const PATIENCE: Duration = Duration::from_secs(1);
/// The pause before each call. The whole Kubernetes shares two cores with the writers.
const PACE: Duration = Duration::from_millis(15);

#[derive(Clone, Copy)]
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
    pub password: String,
}

impl Entrance {
    pub fn connect(&self) -> RedisResult<Box<dyn ConnectionLike + Send>> {
        let Entrance { mode, ip, password } = self;
        Ok(match mode {
            Mode::Plain => Box::new(connect(ip, 6379, password)?),
            // The crate's own Sentinel client dials with no timeout, and hangs on the address of a deleted pod.
            Mode::Sentinel => {
                let mut question = redis::cmd("SENTINEL");
                question.arg("GET-MASTER-ADDR-BY-NAME").arg("mymaster");
                let (host, port): (String, u16) = question.query(&mut connect(ip, 26379, password)?)?;
                Box::new(connect(&host, port, password)?)
            }
            Mode::Cluster => {
                let builder = ClusterClient::builder([url(ip, 6379, password)]).retries(3).max_retry_wait(50);
                let builder =
                    builder.min_retry_wait(10).connection_timeout(PATIENCE).response_timeout(PATIENCE);
                Box::new(builder.build()?.get_connection()?)
            }
        })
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

pub fn connect(ip: &str, port: u16, password: &str) -> RedisResult<Connection> {
    let connection = Client::open(url(ip, port, password))?.get_connection_with_timeout(PATIENCE)?;
    connection.set_read_timeout(Some(PATIENCE))?;
    Ok(connection)
}

fn url(ip: &str, port: u16, password: &str) -> String {
    format!("redis://:{password}@{ip}:{port}")
}

fn frame(value: Value) -> Frame {
    match value {
        Value::Int(number) => Frame::Integer(number),
        Value::BulkString(bytes) => Frame::Bulk(bytes),
        Value::Array(items) => Frame::Array(items.into_iter().map(frame).collect()),
        other => panic!("the writers' commands do not answer {other:?}"),
    }
}
