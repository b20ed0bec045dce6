//! The client, with redis-cli's common flags and its layout of replies.

mod bulk;
mod connection;
mod options;
mod print;
mod session;
mod tls;

use std::io::{self, BufRead, IsTerminal, Read};
use std::os::unix::ffi::OsStrExt;

use redoubt_resp::split_args;
use rustyline::error::ReadlineError;

pub use options::Options;
use session::{Session, is_one_of};

use crate::Result;

pub fn run(mut options: Options) -> Result {
    options.resolve()?;
    if options.scan {
        return bulk::scan(&options);
    } else if options.pipe {
        return bulk::pipe(&options);
    }
    let words = command_words(&options)?;
    let mut session = Session::open(options)?;
    if !words.is_empty() {
        repeat(&mut session, &words)
    } else if io::stdin().is_terminal() {
        converse(&mut session)
    } else {
        io::stdin().lock().split(b'\n').try_for_each(|line| match split(&line?)? {
            words if words.is_empty() => Ok(()),
            words => session.run(&words),
        })
    }
}

/// The command that the command line gives, if any.
fn command_words(options: &Options) -> Result<Vec<Vec<u8>>> {
    let mut words: Vec<_> = options.command.iter().map(|word| word.as_bytes().to_vec()).collect();
    if let Some(path) = &options.eval {
        let script =
            std::fs::read(path).map_err(|error| format!("Cannot read {}: {error}", path.display()))?;
        let comma = words.iter().position(|word| word == b",");
        let keys = comma.inspect(|&at| drop(words.remove(at))).unwrap_or(words.len());
        words.splice(..0, [b"EVAL".into(), script, keys.to_string().into_bytes()]);
    }
    if options.last_from_input {
        let mut last = Vec::new();
        io::stdin().read_to_end(&mut last)?;
        words.push(last);
    }
    Ok(words)
}

fn repeat(session: &mut Session, words: &[Vec<u8>]) -> Result {
    for round in 0..u64::try_from(session.options.repeat).unwrap_or(u64::MAX) {
        if round > 0 {
            std::thread::sleep(session.options.interval);
        }
        session.run(words)?;
    }
    Ok(())
}

/// The history stays in memory: a pod has nowhere to keep it, and it may hold passwords.
fn converse(session: &mut Session) -> Result {
    let mut editor = rustyline::DefaultEditor::new()?;
    loop {
        let line = match editor.readline(&session.prompt()) {
            Err(ReadlineError::Eof | ReadlineError::Interrupted) => return Ok(()),
            line => line?,
        };
        editor.add_history_entry(&line)?;
        let outcome = match split(line.as_bytes()) {
            Ok(words) if is_one_of(&words, &["quit", "exit"]) => return Ok(()),
            Ok(words) if words.is_empty() => Ok(()),
            words => words.and_then(|words| session.run(&words)),
        };
        if let Err(error) = outcome {
            eprintln!("{error}");
        }
    }
}

fn split(line: &[u8]) -> Result<Vec<Vec<u8>>> {
    split_args(line).map_err(|_| "The line's quotes are unbalanced".into())
}
