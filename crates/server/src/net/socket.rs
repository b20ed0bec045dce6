//! A connected, non-blocking byte stream, whatever carries it.

use std::io::{Read, Write};

use mio::net::{TcpStream, UnixStream};

/// A socket of either family, with or without TLS.
///
/// A read that comes up short has drained it. What a write accepted may still be buffered, until a flush.
pub(super) trait Socket: Read + Write {
    /// The TCP connection underneath.
    fn tcp(&self) -> Option<&TcpStream>;

    /// Whether a flush has something to do.
    fn is_buffering(&self) -> bool {
        false
    }
}

impl Socket for TcpStream {
    fn tcp(&self) -> Option<&TcpStream> {
        Some(self)
    }
}

impl Socket for UnixStream {
    fn tcp(&self) -> Option<&TcpStream> {
        None
    }
}
