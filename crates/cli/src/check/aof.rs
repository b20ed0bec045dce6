//! `check-aof`: checks an AOF, and on request cuts off its end.
//!
//! Invariant: a file is cut only after a copy of all of it is durable. The report's phrases are the
//! ones that scripts look for in `redis-check-aof`'s.

use std::io::{BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};

use redoubt_persistence::aof::{self, Ending, Scan, Scanner};
use redoubt_persistence::disk::{self, Disk, RealDisk};

use crate::Result;

/// Checks an append-only file. Stop the server before repairing one.
#[derive(clap::Parser)]
#[command(bin_name = "redoubt-cli check-aof")]
pub struct Options {
    /// Drop everything from the first damage in the last file on, after asking. The original is kept.
    #[arg(long)]
    fix: bool,
    /// Do not ask.
    #[arg(long, short, requires = "fix")]
    yes: bool,
    /// Drop what was written after this Unix time; needs `aof-timestamp-enabled`. The original is kept.
    #[arg(long, value_name = "SECONDS", conflicts_with = "fix")]
    truncate_to_timestamp: Option<u64>,
    /// The manifest, or a single AOF.
    file: PathBuf,
}

pub fn run(options: &Options) -> Result {
    let path = &options.file;
    if !is_manifest(path).map_err(|error| format!("Cannot read {}: {error}", path.display()))? {
        println!("Start checking Old-Style AOF");
        return check_file(options, "AOF", path, true);
    }
    println!("Start checking Multi Part AOF");
    let manifest = aof::read_manifest(&RealDisk, path)?;
    let files: Vec<_> = manifest.parts().map(|part| path.with_file_name(&part.name)).collect();
    let base_count = usize::from(manifest.base.is_some());
    for (index, file) in files.iter().enumerate() {
        if index < base_count {
            let format = if aof::starts_with_rdb(&RealDisk, file)? { "RDB" } else { "RESP" };
            println!("Start to check BASE AOF ({format} format).");
        } else if index == base_count {
            println!("Start to check INCR files.");
        }
        let is_last = files[index + 1..].iter().all(|later| RealDisk.size(later).is_ok_and(|size| size == 0));
        check_file(options, if index < base_count { "BASE AOF" } else { "INCR AOF" }, file, is_last)?;
    }
    println!("All AOF files and manifest are valid");
    Ok(())
}

/// Both kinds of file may open with `#` lines, so the first other line decides.
fn is_manifest(path: &Path) -> std::io::Result<bool> {
    let lines = BufReader::new(RealDisk.read(path, 0)?.take(64 << 10)).split(b'\n');
    let first = lines.into_iter().find(|line| !line.as_ref().is_ok_and(|line| line.starts_with(b"#")));
    Ok(first.transpose()?.is_some_and(|line| line.starts_with(b"file "))
        || path.extension() == Some("manifest".as_ref()))
}

fn check_file(options: &Options, label: &str, path: &Path, is_last: bool) -> Result {
    let mut start = 0;
    if aof::starts_with_rdb(&RealDisk, path)? {
        start = super::rdb::check(path)?;
        println!("RDB preamble is OK, proceeding with AOF tail...");
    }
    let scan = Scanner::new(RealDisk.read(path, start)?, start, None)
        .until(options.truncate_to_timestamp)
        .finish()?;
    let (name, size, good) = (path.display(), RealDisk.size(path)?, scan.good_length);
    let (line, rest) = (scan.good_lines + 1, size.saturating_sub(good));
    println!(
        "AOF analyzed: filename={name}, size={size}, ok_up_to={good}, ok_up_to_line={line}, diff={rest}"
    );
    match scan.ending {
        Ending::Clean => println!("{label} {name} is valid"),
        Ending::Later if !is_last => {
            return Err(format!(
                "Failed to truncate AOF {name} to timestamp because it is not the last file"
            )
            .into());
        }
        Ending::Later if good == 0 => {
            return Err(format!("AOF {name} has nothing from before that time, aborting").into());
        }
        Ending::Later => cut(path, good)?,
        Ending::Torn | Ending::Damaged { .. } => repair(options, path, &scan, rest, is_last)?,
    }
    Ok(())
}

fn repair(options: &Options, path: &Path, scan: &Scan, rest: u64, is_last: bool) -> Result {
    let (name, good) = (path.display(), scan.good_length);
    let fault = match scan.ending {
        Ending::Damaged { at } => {
            format!("it is damaged at byte {at}, and what follows may hold acknowledged writes")
        }
        _ => "it ends in an unfinished write, as a crash leaves it".to_owned(),
    };
    match (options.fix, is_last) {
        (false, true) => {
            return Err(format!("AOF {name} is not valid: {fault}. --fix drops its last {rest} bytes").into());
        }
        (false, false) => return Err(format!("AOF {name} is not valid: {fault}. Restore a backup").into()),
        (true, false) => {
            return Err(
                format!("Failed to truncate AOF {name} because it is not the last file: {fault}").into()
            );
        }
        (true, true) => println!("AOF {name}: {fault}."),
    }
    let mut sample = Vec::new();
    RealDisk.read(path, good)?.take(80).read_to_end(&mut sample)?;
    println!(
        "This drops the {rest} bytes from byte {good} on, which start: {}",
        redoubt_resp::quote(&sample)
    );
    if options.yes || is_confirmed()? { cut(path, good) } else { Err("Nothing was changed".into()) }
}

fn is_confirmed() -> Result<bool> {
    print!("Continue? [y/N]: ");
    std::io::stdout().flush()?;
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    Ok(answer.trim_start().starts_with(['y', 'Y']))
}

fn cut(path: &Path, length: u64) -> Result {
    let copy = disk::copy_beside(&RealDisk, path, 0, "original")?;
    disk::truncate(&RealDisk, path, length)?;
    println!("Successfully truncated AOF {}; the original is {}", path.display(), copy.display());
    Ok(())
}
