//! Turns an RDB that arrives piece by piece into the commands that would build it.
//!
//! Unlike a [`crate::Loader`], which makes a keyspace to swap in, this adds to data that is being served and
//! replicated. It holds one value at a time, and a few batches of commands.

use std::io::{self, Read, Write};
use std::sync::mpsc::{Receiver, Sender, SyncSender, channel, sync_channel};

use redoubt_store::Entry;

use crate::Wake;
use crate::commands::Commands;
use crate::rdb::format::aux;
use crate::rdb::{self, Item, ReadOptions, Reader};

/// How many batches of commands may wait for the caller.
const WAITING_BATCHES: usize = 4;

/// A conversion on a thread of its own, which ends when this is dropped.
pub struct Transcoder {
    input: Option<Sender<Vec<u8>>>,
    output: Receiver<Transcoded>,
}

/// What a [`Transcoder`] has to say next.
pub enum Transcoded {
    /// Whole commands.
    Commands(Vec<u8>),
    /// It has read the last piece, and wants the next.
    Hungry,
    /// The RDB is intact, and all its commands have been given. They leave that database selected in which a
    /// replication stream goes on.
    Done,
    /// The RDB cannot be read. The commands so far may hold damaged data.
    Failed(rdb::Error),
}

impl Transcoder {
    /// Starts converting the entries that `keeps` accepts. `wake` fires whenever there is output.
    pub fn start(
        options: ReadOptions,
        keeps: impl Fn(&Entry) -> bool + Send + 'static,
        wake: Wake,
    ) -> io::Result<Self> {
        let ((input, pieces), (sender, output)) = (channel(), sync_channel(WAITING_BATCHES));
        let outlet = Outlet { sender, wake };
        std::thread::Builder::new().name("transcode".into()).spawn(move || {
            let source = Source { pieces, current: None, outlet: outlet.clone() };
            // An error in writing means that the caller has gone.
            let _ = match transcode(source, options, keeps, outlet.clone()) {
                Ok(()) => outlet.send(Transcoded::Done),
                Err(Stop::Unreadable(error)) => outlet.send(Transcoded::Failed(error)),
                Err(Stop::Abandoned) => Ok(()),
            };
        })?;
        Ok(Self { input: Some(input), output })
    }

    /// Gives it the next piece. An empty one ends the input.
    pub fn push(&mut self, piece: &[u8]) {
        if let Some(input) = self.input.take().filter(|_| !piece.is_empty()) {
            let _ = input.send(piece.to_vec());
            self.input = Some(input);
        }
    }

    /// Its next output, if that is ready.
    pub fn poll(&self) -> Option<Transcoded> {
        self.output.try_recv().ok()
    }
}

enum Stop {
    Unreadable(rdb::Error),
    Abandoned,
}

impl From<io::Error> for Stop {
    fn from(_: io::Error) -> Self {
        Self::Abandoned
    }
}

fn transcode(
    mut source: Source,
    options: ReadOptions,
    keeps: impl Fn(&Entry) -> bool,
    sink: Outlet,
) -> Result<(), Stop> {
    let mut out = Commands { sink, buffer: Vec::new() };
    let mut reader = Reader::new(&mut source, options).map_err(Stop::Unreadable)?;
    let (mut selected, mut stream_db) = (None, b"0".to_vec());
    while let Some(item) = reader.next_item().map_err(Stop::Unreadable)? {
        match item {
            Item::Entry { db, entry } if keeps(&entry) => {
                if selected.replace(db) != Some(db) {
                    out.command(&[b"SELECT", db.to_string().as_bytes()])?;
                }
                out.entry(&entry)?;
            }
            // Each shard of a cluster has the same libraries.
            Item::Function(code) => out.command(&[b"FUNCTION", b"LOAD", b"REPLACE", &code])?,
            Item::Aux { name, value } if name == aux::REPLICATION_DB => stream_db = value,
            _ => {}
        }
    }
    out.command(&[b"SELECT", &stream_db])?;
    out.sink.write_all(&out.buffer)?;
    // Only the caller can tell that the input is over.
    io::copy(&mut source, &mut io::sink())?;
    Ok(())
}

#[derive(Clone)]
struct Outlet {
    sender: SyncSender<Transcoded>,
    wake: Wake,
}

impl Outlet {
    fn send(&self, output: Transcoded) -> io::Result<()> {
        self.sender.send(output).map_err(|_| io::ErrorKind::BrokenPipe)?;
        (self.wake)();
        Ok(())
    }
}

impl Write for Outlet {
    fn write(&mut self, commands: &[u8]) -> io::Result<usize> {
        self.send(Transcoded::Commands(commands.to_vec())).map(|()| commands.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Source {
    pieces: Receiver<Vec<u8>>,
    current: Option<io::Cursor<Vec<u8>>>,
    outlet: Outlet,
}

impl Read for Source {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.current.take_if(|piece| piece.position() == piece.get_ref().len() as u64).is_some() {
            self.outlet.send(Transcoded::Hungry)?;
        }
        if self.current.is_none() {
            self.current = self.pieces.recv().ok().map(io::Cursor::new);
        }
        self.current.as_mut().map_or(Ok(0), |piece| piece.read(out))
    }
}
