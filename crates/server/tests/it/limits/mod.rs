//! Each limit, on a server that the kernel ends if it takes too much memory or processor time.

mod buffers;
mod connections;
mod eviction;
mod growth;
mod memory;
mod requests;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use redoubt_testkit::{Client, Program, Server, ServerBuilder};

const MIB: usize = 1 << 20;
const PASSWORD: &str = "secret";

/// A server with 256 MiB and 30 seconds.
fn capped() -> ServerBuilder {
    Server::builder(Program::Redoubt).password(PASSWORD).wrapped_in(&[
        "prlimit",
        "--data=268435456",
        "--cpu=30",
    ])
}

/// A server, and a client that must not notice what the others do.
struct Trial {
    server: Server,
    bystander: Client,
}

impl Trial {
    fn start(builder: ServerBuilder) -> Self {
        let server = builder.start();
        Self { bystander: server.client(), server }
    }

    #[track_caller]
    fn assert_unharmed(&mut self) {
        assert_eq!(self.bystander.text("PING"), "PONG");
    }

    fn count(&mut self, field: &str) -> usize {
        self.bystander.info(field).unwrap().parse().unwrap()
    }
}

/// Sends `piece` until the server hangs up, which it must before it has been sent more than it could hold.
#[track_caller]
fn send_until_closed(client: &mut Client, piece: &[u8]) {
    let refusal = (0..512 * MIB / piece.len()).find_map(|_| client.try_send_bytes(piece).err());
    assert_ne!(refusal.expect("the server hangs up").kind(), std::io::ErrorKind::WouldBlock);
}

/// Lets this process open as many sockets as the system allows.
fn allow_many_files() {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard).unwrap();
}
