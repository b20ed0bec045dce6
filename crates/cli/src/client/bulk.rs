//! The modes that move many keys: `--scan` and `--pipe`.

use std::hash::{BuildHasher, RandomState};
use std::io::{self, BufRead, Write};
use std::os::unix::ffi::OsStrExt;

use redoubt_resp::{Frame, command_bytes};

use super::Options;
use super::connection::{Connection, Socket};
use crate::Result;

/// Prints the matching keys, one a line.
pub fn scan(options: &Options) -> Result {
    let (mut connection, mut out) = (Connection::open(options)?, io::stdout().lock());
    let (mut cursor, count) = (b"0".to_vec(), options.count.to_string());
    loop {
        let reply = connection.expect_success(&[
            b"SCAN",
            &*cursor,
            b"MATCH",
            options.pattern.as_bytes(),
            b"COUNT",
            count.as_bytes(),
        ])?;
        let Some([Frame::Bulk(next), Frame::Array(keys)]) = reply.as_array() else {
            return Err("The reply to SCAN is not a cursor and keys".into());
        };
        for key in keys.iter().filter_map(Frame::as_bytes) {
            out.write_all(&[key, b"\n"].concat())?;
        }
        if next == b"0" {
            return Ok(());
        }
        cursor.clone_from(next);
        std::thread::sleep(options.interval);
    }
}

/// Sends standard input while counting the replies. An ECHO at the end shows which reply is the last.
pub fn pipe(options: &Options) -> Result {
    let mut connection = Connection::open(options)?;
    let mark = format!("end of input {:016x}", RandomState::new().hash_one(std::process::id()));
    let (socket, echo) = (connection.socket.clone(), command_bytes(&["ECHO", &mark]));
    let sender = std::thread::spawn(move || {
        let copied = copy_input(&socket);
        socket.send(&[b"\r\n", &*echo].concat()).and(copied)
    });
    let (mut replies, mut errors) = (0_u64, 0_u64);
    loop {
        match connection.read()? {
            Frame::Bulk(text) if text == mark.as_bytes() => break,
            // Unauthenticated, the mark would be refused like all the rest, and never be seen.
            Frame::Error(error) if error.starts_with("NOAUTH") => return Err(error.into()),
            Frame::Error(error) => {
                eprintln!("{error}");
                errors += 1;
            }
            _ => {}
        }
        replies += 1;
    }
    sender.join().expect("sending does not panic")?;
    println!("errors: {errors}, replies: {replies}");
    if errors == 0 { Ok(()) } else { Err("Some commands failed".into()) }
}

fn copy_input(socket: &Socket) -> io::Result<()> {
    let mut input = io::stdin().lock();
    loop {
        let bytes = input.fill_buf()?;
        if bytes.is_empty() {
            return Ok(());
        }
        socket.send(bytes)?;
        let length = bytes.len();
        input.consume(length);
    }
}
