//! Reading clients' commands and running them.
//!
//! Commands are parsed in place, a batch at a time, and the keys of a batch are prefetched together so that
//! their cache misses overlap. A batch is one client's pipeline, or the first commands of several clients.

use std::ops::Range;

use redoubt_commands::{Client, ClientId, ClientKind, Closing, Engine, InputUsage};
use redoubt_resp::{Args, Parsed, ProtocolError, RequestLimits, RequestParser, peek_second_word};
use smallvec::SmallVec;

use super::attempt;
use super::connections::Connection;
use super::input::{Input, Spares};
use crate::shell::Shell;

const BATCH: usize = 32;

/// How many connections are read before any of them is served.
const GROUP: usize = 16;

/// How many reads a connection gets in one turn to complete large commands.
const READS_PER_TURN: usize = 16;

/// A turn ends once it has buffered this much output, so that it is sent while it is still in the processor's cache.
const OUTPUT_PER_TURN: usize = 96 * 1024;

/// Gives each connection that is waiting its turn, and runs the commands that are complete.
pub fn serve_clients(shell: &mut Shell, engine: &mut Engine) {
    for client in engine.clients.take_resumed() {
        shell.connections.enqueue(client);
    }
    let (waiting, mut output) = (shell.connections.queued(), 0);
    for served in 0..waiting {
        if served % GROUP == 0 && waiting - served > 1 {
            read_ahead(shell, engine, GROUP.min(waiting - served));
        }
        if let Some(id) = shell.connections.dequeue() {
            let buffered = |engine: &Engine| engine.clients.get(id).map_or(0, Client::buffered_len);
            let before = buffered(engine);
            _ = (0..READS_PER_TURN).all(|_| serve(shell, engine, id));
            output += buffered(engine).saturating_sub(before);
        }
        if output >= OUTPUT_PER_TURN {
            break;
        }
    }
}

/// Reads from the next `count` connections, and prefetches the first key of each. They stay in the queue, since a
/// script that overruns serves it from within.
fn read_ahead(shell: &mut Shell, engine: &mut Engine, count: usize) {
    let connections = &mut shell.connections;
    let mut spares = std::mem::take(&mut connections.spares);
    for position in 0..count {
        if let Some(connection) = connections.queued_mut(position)
            && connection.readiness.read
            && !connection.is_running
            && connection.read_ahead.is_none()
        {
            connection.read_ahead = Some(read(connection, engine, &mut spares));
        }
    }
    connections.spares = spares;
    engine.prefetch(connections.queue().take(count).filter_map(|connection| {
        Some((engine.clients[connection.client].db, peek_second_word(connection.input.unread())?))
    }));
}

/// What a read found.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stream {
    Open,
    Ended,
}

/// Reads once, and runs what is complete. Says whether the client is partway through a large command, with more
/// to read.
fn serve(shell: &mut Shell, engine: &mut Engine, id: ClientId) -> bool {
    let mut spares = std::mem::take(&mut shell.connections.spares);
    let Some(connection) = shell.connections.get(id).filter(|connection| !connection.is_running) else {
        shell.connections.spares = spares;
        return false;
    };
    let stream = connection.read_ahead.take().unwrap_or_else(|| read(connection, engine, &mut spares));
    let (mut input, mut parser) =
        (std::mem::take(&mut connection.input), std::mem::take(&mut connection.parser));
    connection.is_running = true;

    engine.clock.refresh();
    engine.clients[id].last_active = engine.clock.now();
    account(engine, id, &input);
    let consumed = run(shell, engine, id, &mut input, &mut parser);
    input.consume(consumed, &mut spares);
    let is_partway = consumed == 0 || input.awaits_large_request();
    account(engine, id, &input);
    if stream == Stream::Ended {
        engine.close(id, Closing::Now);
    }

    shell.connections.spares = spares;
    let Some(connection) = shell.connections.get(id) else { return false };
    (connection.input, connection.parser, connection.is_running) = (input, parser, false);
    let has_more = connection.readiness.read && engine.clients[id].closing().is_none();
    if has_more {
        shell.connections.enqueue(id);
    } else if engine.clients[id].closing().is_some() {
        engine.clients.flag(id);
    }
    has_more && is_partway
}

fn read(connection: &mut Connection, engine: &mut Engine, spares: &mut Spares) -> Stream {
    if !connection.readiness.read || engine.clients[connection.client].closing().is_some() {
        return Stream::Open;
    }
    let room = connection.input.room(spares);
    let len = attempt(|| connection.socket.read(room)).unwrap_or(Some(0));
    connection.readiness.after_read(len, room.len());
    connection.input.fill(len.unwrap_or(0));
    engine.stats.reads += 1;
    engine.stats.bytes_in += len.unwrap_or(0) as u64;
    if len == Some(0) { Stream::Ended } else { Stream::Open }
}

/// Runs commands for as long as the client is ready, and gives the number of bytes that they took.
fn run(
    shell: &mut Shell,
    engine: &mut Engine,
    id: ClientId,
    input: &mut Input,
    parser: &mut RequestParser,
) -> usize {
    let (bytes, mut consumed, mut needed) = (input.unread(), 0, 0);
    let mut words = Vec::with_capacity(if bytes.is_empty() { 0 } else { 4 * BATCH });
    while consumed < bytes.len() && needed == 0 && engine.clients[id].is_ready() {
        // AUTH changes the limits, so until then nothing is parsed ahead.
        let (limits, size) = match engine.needs_auth(id) {
            true => (RequestLimits::Unauthenticated, 1),
            false => (RequestLimits::MaxBulk(engine.config.proto_max_bulk_len as usize), BATCH),
        };
        let mut batch = SmallVec::<[(Range<usize>, usize); BATCH]>::new();
        let (mut at, mut obstacle) = (consumed, None);
        words.clear();
        while batch.len() < size && at < bytes.len() && obstacle.is_none() {
            let first = words.len();
            match parser.parse(&bytes[at..], limits, &mut words) {
                Ok(Parsed::Array { len }) => {
                    at += len;
                    batch.push((first..words.len(), at));
                }
                other => obstacle = Some(other),
            }
        }
        if batch.len() > 1 {
            let db = engine.clients[id].db;
            engine.prefetch_commands(db, batch.iter().map(|(range, _)| &words[range.clone()]));
        }
        for (range, end) in batch {
            if !range.is_empty() {
                engine.execute(shell, id, &Args::parsed(&words[range], &bytes[consumed..end]));
            }
            consumed = end;
            if !engine.clients[id].is_ready() {
                // The parser may be in the middle of a later command.
                *parser = RequestParser::default();
                return consumed;
            }
        }
        match obstacle {
            Some(Ok(Parsed::Inline { len, args })) => {
                if let words @ [_, ..] = &*args.words() {
                    engine.execute(shell, id, &Args::new(words));
                }
                consumed += len;
            }
            Some(Ok(Parsed::Incomplete { needed: len })) => needed = len,
            Some(Err(error)) => refuse(engine, id, &error),
            _ => {}
        }
    }
    input.needed = needed;
    consumed
}

#[cold]
fn refuse(engine: &mut Engine, id: ClientId, error: &ProtocolError) {
    log::debug!("Protocol error ({error}) from client: {}", engine.describe(&engine.clients[id]));
    if engine.clients[id].kind == ClientKind::Normal {
        engine.clients.output(id).error(format!("ERR Protocol error: {error}"));
    }
    engine.close(id, Closing::AfterReply);
}

/// Records what the client's unread and queued commands take, and closes it if that is too much.
fn account(engine: &mut Engine, id: ClientId, input: &Input) {
    let limit = engine.input_limit(id);
    let client = &mut engine.clients[id];
    client.input = InputUsage { len: input.unread().len(), capacity: input.capacity() };
    if client.pending_input() as u64 > limit && client.closing().is_none() {
        log::warn!(
            "Closing client that reached max query buffer length: {}",
            engine.describe(&engine.clients[id])
        );
        engine.stats.query_limit_disconnections += 1;
        engine.close(id, Closing::Now);
    }
    engine.clients.account(id);
    engine.evict_clients();
}
