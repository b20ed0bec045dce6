//! `check-rdb`: reads an RDB to its end, one key at a time, and says what it holds.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::{Path, PathBuf};

use redoubt_persistence::rdb::{Item, ReadOptions, Reader};

use crate::Result;

/// Checks that an RDB file is whole and that Redoubt can load it.
#[derive(clap::Parser)]
#[command(bin_name = "redoubt-cli check-rdb")]
pub struct Options {
    /// The RDB file.
    file: PathBuf,
}

pub fn run(options: &Options) -> Result {
    check(&options.file)?;
    println!("RDB looks OK!");
    Ok(())
}

/// Checks the RDB at the start of the file at `path`, and gives its length.
pub fn check(path: &Path) -> Result<u64> {
    summarize(path).map_err(|error| format!("RDB {} is not valid: {error}", path.display()).into())
}

fn summarize(path: &Path) -> Result<u64> {
    let options = ReadOptions { databases: usize::MAX, ..ReadOptions::default() };
    let mut reader = Reader::new(File::open(path)?, options)?;
    println!("Checking RDB {}, version {}", path.display(), reader.version().number());
    let mut counts = BTreeMap::<_, u64>::new();
    while let Some(item) = reader.next_item()? {
        match item {
            Item::Entry { db, entry } => *counts.entry((db, entry.value().type_name())).or_default() += 1,
            Item::Aux { name, value } => {
                println!("  {name} = {}", value[..value.len().min(200)].escape_ascii())
            }
            Item::Size { .. } => {}
            Item::Function(code) => println!("  a function library of {} bytes", code.len()),
        }
    }
    for ((db, kind), count) in counts {
        println!("  database {db}: {count} of type {kind}");
    }
    Ok(reader.offset())
}
