//! TLS over a non-blocking socket.

use std::io::{self, ErrorKind, Read, Write};

use mio::net::TcpStream;
use rustls::Connection;

use crate::net::attempt;
use crate::net::socket::Socket;

pub(super) struct TlsStream {
    socket: TcpStream,
    session: Connection,
    /// What was read from the socket, and how much of it the session has taken.
    inbox: Vec<u8>,
    taken: usize,
}

impl TlsStream {
    pub fn new(socket: TcpStream, session: Connection) -> Self {
        Self { socket, session, inbox: Vec::new(), taken: 0 }
    }

    /// Decrypts what has arrived into `room`, as far as it fits.
    fn decrypt(&mut self, room: &mut [u8]) -> io::Result<Option<usize>> {
        loop {
            if let Some(len) = attempt(|| self.session.reader().read(room))? {
                return Ok(Some(len));
            }
            if self.taken == self.inbox.len() {
                return Ok(None);
            }
            self.taken += self.session.read_tls(&mut &self.inbox[self.taken..])?;
            let processed = self.session.process_new_packets();
            // The next step of the handshake, or an alert. A failure to send shows at the next write.
            _ = self.flush();
            processed.map_err(|error| io::Error::new(ErrorKind::InvalidData, format!("TLS: {error}")))?;
        }
    }
}

impl Read for TlsStream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (mut filled, mut is_drained) = (0, false);
        while filled < buffer.len() {
            let room = &mut buffer[filled..];
            match self.decrypt(room)? {
                Some(0) => break,
                Some(len) => filled += len,
                None if is_drained && filled > 0 => break,
                // The caller's room serves for the ciphertext too, so an idle connection holds no large buffer.
                None => match self.socket.read(room) {
                    Ok(0) => break,
                    Ok(len) => {
                        room[..len].clone_into(&mut self.inbox);
                        (self.taken, is_drained) = (0, len < room.len());
                    }
                    Err(_) if filled > 0 => break,
                    Err(error) => return Err(error),
                },
            }
        }
        Ok(filled)
    }
}

impl Write for TlsStream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[io::IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, pieces: &[io::IoSlice<'_>]) -> io::Result<usize> {
        self.flush()?;
        let len = self.session.writer().write_vectored(pieces)?;
        attempt(|| self.flush())?;
        // Only a handshake that is still going on can leave no room, and its end is a read.
        if len == 0 && pieces.iter().any(|piece| !piece.is_empty()) {
            Err(ErrorKind::WouldBlock.into())
        } else {
            Ok(len)
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        while self.session.wants_write() {
            self.session.write_tls(&mut self.socket)?;
        }
        Ok(())
    }
}

impl Socket for TlsStream {
    fn tcp(&self) -> Option<&TcpStream> {
        Some(&self.socket)
    }

    fn is_buffering(&self) -> bool {
        self.session.wants_write()
    }
}

impl Drop for TlsStream {
    fn drop(&mut self) {
        self.session.send_close_notify();
        _ = self.flush();
    }
}
