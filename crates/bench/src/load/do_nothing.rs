//! A server that only counts bytes and sends a fixed reply. Its rate is the most that the generator
//! and the kernel allow, so a real server's figure means something only while it stays below.

use std::io::{ErrorKind, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};

use super::{Expect, Load};
use crate::lab::pin_thread;

pub struct DoNothing {
    request_len: usize,
    /// The reply, repeated for a whole batch.
    replies: Vec<u8>,
    reply_len: usize,
}

impl DoNothing {
    /// The rate of `load` against such a server on `core`, if a fixed reply can satisfy it.
    pub fn measure(load: &Load, core: usize, duration: Duration) -> Option<f64> {
        let ([request], None) = (&load.requests[..], &load.tls) else { return None };
        let reply: &[u8] = match &request.expect {
            Expect::Exactly(reply) => &reply.bytes,
            Expect::Integer => b":1\r\n",
            Expect::Bulk | Expect::Array(_) => return None,
        };
        let replies = reply.repeat(load.pipeline);
        let server = Self { request_len: request.command.bytes.len(), replies, reply_len: reply.len() };
        // With one key every number is zero, as in the fixed reply, and the generator works no less.
        let load = Load { keys: 1, ..load.clone() };
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).expect("a loopback port");
        let address = listener.local_addr().expect("a bound address");
        let stats = std::thread::scope(|scope| {
            scope.spawn(|| {
                pin_thread(core);
                let streams = listener.incoming().take(load.connections);
                server.serve(streams.map(|stream| stream.expect("a connection")).collect());
            });
            load.run_for(address, duration)
        });
        Some(stats.requests as f64 / stats.elapsed.as_secs_f64())
    }

    /// Serves until a connection closes. The sockets block, but are read only when they hold something.
    fn serve(&self, mut streams: Vec<TcpStream>) {
        let mut poll = Poll::new().expect("an epoll instance");
        for (index, stream) in streams.iter().enumerate() {
            stream.set_nodelay(true).expect("a socket option");
            let mut source = SourceFd(&stream.as_raw_fd());
            poll.registry()
                .register(&mut source, Token(index), Interest::READABLE)
                .expect("a socket to poll");
        }
        let mut events = Events::with_capacity(streams.len());
        let mut received = vec![0; streams.len()];
        let mut input = vec![0; self.request_len * self.replies.len() / self.reply_len];
        loop {
            if let Err(error) = poll.poll(&mut events, None) {
                assert_eq!(error.kind(), ErrorKind::Interrupted);
            }
            for index in events.iter().map(|event| event.token().0) {
                let Ok(len @ 1..) = streams[index].read(&mut input) else { return };
                received[index] += len;
                let requests = received[index] / self.request_len;
                received[index] %= self.request_len;
                streams[index].write_all(&self.replies[..requests * self.reply_len]).expect("a reader");
            }
        }
    }
}
