//! `redoubt-cli`: a small client for `kubectl exec`, and the checkers of RDB and AOF files.

mod check;
mod client;

use std::error::Error;
use std::process::ExitCode;

use clap::Parser;

/// A failure to report to the user.
type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

fn main() -> ExitCode {
    let rest = || std::env::args_os().skip(1);
    let outcome = match rest().next().as_ref().and_then(|word| word.to_str()) {
        Some("check-rdb") => check::rdb::run(&check::rdb::Options::parse_from(rest())),
        Some("check-aof") => check::aof::run(&check::aof::Options::parse_from(rest())),
        _ => client::run(client::Options::parse()),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}
