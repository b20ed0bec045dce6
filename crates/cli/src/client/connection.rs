//! One connection to a server.

use std::io::{self, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use redoubt_resp::{Frame, command_bytes};

use super::Options;
use super::tls::TlsSocket;
use crate::Result;

/// A socket that one thread can write while another reads it.
pub enum Socket {
    Tcp(TcpStream),
    Tls(Box<TlsSocket>),
    Unix(UnixStream),
}

impl Socket {
    fn connect(options: &Options) -> Result<Self> {
        if let Some(path) = &options.socket {
            return Ok(Self::Unix(UnixStream::connect(path)?));
        }
        let mut outcome = Err(io::Error::other("the name has no address"));
        for address in (&*options.host, options.port).to_socket_addrs()? {
            outcome = outcome.or_else(|_| match options.timeout {
                timeout if timeout.is_zero() => TcpStream::connect(address),
                timeout => TcpStream::connect_timeout(&address, timeout),
            });
        }
        let stream = outcome?;
        if !options.tls.tls {
            return Ok(Self::Tcp(stream));
        }
        // A server that speaks no TLS would never answer the greeting.
        let waiter = stream.try_clone()?;
        waiter.set_read_timeout(Some(options.timeout).filter(|timeout| !timeout.is_zero()))?;
        let socket = TlsSocket::new(stream, &options.tls).map_err(|error| format!("TLS: {error}"))?;
        waiter.set_read_timeout(None)?;
        Ok(Self::Tls(socket.into()))
    }

    pub fn send(&self, bytes: &[u8]) -> io::Result<()> {
        match self {
            Self::Tcp(stream) => (&*stream).write_all(bytes),
            Self::Tls(socket) => socket.send(bytes),
            Self::Unix(stream) => (&*stream).write_all(bytes),
        }
    }

    fn receive(&self, bytes: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Tcp(stream) => (&*stream).read(bytes),
            Self::Tls(socket) => socket.receive(bytes),
            Self::Unix(stream) => (&*stream).read(bytes),
        }
    }
}

pub struct Connection {
    pub socket: Arc<Socket>,
    input: Vec<u8>,
    parsed: usize,
}

impl Connection {
    /// Connects, authenticates, and selects the protocol and the database.
    pub fn open(options: &Options) -> Result<Self> {
        let socket = Socket::connect(options)
            .map_err(|error| format!("Could not connect to {}: {error}", name(options)))?;
        let mut connection = Self { socket: Arc::new(socket), input: Vec::new(), parsed: 0 };
        if let Some(password) = &options.password {
            let words: Vec<_> =
                ["AUTH"].into_iter().chain(options.user.as_deref()).chain([&**password]).collect();
            connection.expect_success(&words)?;
        }
        if options.resp3 {
            connection.expect_success(&["HELLO", "3"])?;
        }
        if options.database != 0 {
            connection.expect_success(&["SELECT", &options.database.to_string()])?;
        }
        Ok(connection)
    }

    pub fn send(&self, words: &[impl AsRef<[u8]>]) -> Result {
        Ok(self.socket.send(&command_bytes(words))?)
    }

    /// Runs a command, and makes an error of an error reply.
    pub fn expect_success(&mut self, words: &[impl AsRef<[u8]>]) -> Result<Frame> {
        self.send(words)?;
        match self.read()? {
            Frame::Error(error) => {
                Err(format!("{} failed: {error}", words[0].as_ref().escape_ascii()).into())
            }
            reply => Ok(reply),
        }
    }

    pub fn read(&mut self) -> Result<Frame> {
        self.read_unless_closed()?.ok_or_else(|| "The server closed the connection".into())
    }

    pub fn read_unless_closed(&mut self) -> Result<Option<Frame>> {
        loop {
            if let Some((frame, length)) = Frame::parse(&self.input[self.parsed..])? {
                self.parsed += length;
                return Ok(Some(frame));
            }
            self.input.drain(..std::mem::take(&mut self.parsed));
            // Each attempt parses from the start, so a long reply is read in ever larger steps.
            let held = self.input.len();
            self.input.resize(held + held.clamp(16 << 10, 8 << 20), 0);
            let received = self.socket.receive(&mut self.input[held..])?;
            self.input.truncate(held + received);
            if received == 0 {
                return Ok(None);
            }
        }
    }
}

/// The server, as messages and the prompt name it.
pub fn name(options: &Options) -> String {
    options
        .socket
        .as_ref()
        .map_or_else(|| format!("{}:{}", options.host, options.port), |path| path.display().to_string())
}
