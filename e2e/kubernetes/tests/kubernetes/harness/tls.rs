//! A connection over TLS, which the `redis` crate is built without here.

use std::io::{self, Write};
use std::net::TcpStream;

use redis::{ConnectionLike, Parser, RedisResult, Value};
use rustls::pki_types::CertificateDer;
use rustls::{ClientConnection, StreamOwned};

use super::clients::{self, Entrance, Mode};

/// In a cluster, it moves to wherever it is redirected.
pub struct Secured {
    entrance: Entrance,
    stream: StreamOwned<ClientConnection, TcpStream>,
    parser: Parser,
}

impl Secured {
    pub fn open(entrance: &Entrance, ip: &str, port: u16) -> RedisResult<Secured> {
        let (socket, config) = (clients::open(ip, port)?, entrance.tls.clone().expect("it has TLS"));
        let session =
            ClientConnection::new(config, socket.peer_addr()?.ip().into()).map_err(io::Error::other)?;
        let stream = StreamOwned::new(session, socket);
        let mut secured = Secured { entrance: entrance.clone(), stream, parser: Parser::new() };
        redis::cmd("AUTH").arg(&entrance.user).arg(&entrance.password).exec(&mut secured)?;
        Ok(secured)
    }

    /// The one that the server showed.
    pub fn certificate(&self) -> &CertificateDer<'static> {
        &self.stream.conn.peer_certificates().expect("the handshake is over")[0]
    }

    fn exchange(&mut self, request: &[u8]) -> RedisResult<Value> {
        self.stream.write_all(request)?;
        self.parser.parse_value(&mut self.stream)?.extract_error()
    }
}

impl ConnectionLike for Secured {
    fn req_packed_command(&mut self, request: &[u8]) -> RedisResult<Value> {
        let reply = self.exchange(request);
        let redirection = reply.as_ref().err().filter(|_| self.entrance.mode == Mode::Cluster);
        let Some((ip, _)) = redirection.and_then(|error| error.redirect_node()?.0.rsplit_once(':')) else {
            return reply;
        };
        *self = Secured::open(&self.entrance, ip, 6379)?;
        self.exchange(request)
    }

    fn req_packed_commands(&mut self, _: &[u8], _: usize, _: usize) -> RedisResult<Vec<Value>> {
        Err(io::Error::other("this connection takes no pipelines").into())
    }

    fn supports_pipelining(&self) -> bool {
        false
    }

    fn get_db(&self) -> i64 {
        0
    }

    fn check_connection(&mut self) -> bool {
        redis::cmd("PING").exec(self).is_ok()
    }

    fn is_open(&self) -> bool {
        true
    }
}
