//! Runs Redis's Tcl suites against Redoubt, and holds the results against `exclusions.txt`.

mod list;
mod outcome;
mod runner;
mod strays;
mod suites;

use std::collections::BTreeMap;
use std::error::Error;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Mutex;
use std::time::Instant;

use clap::Parser;
use redoubt_testkit::{Program, built_binary, peer_path};

use list::Entry;
use outcome::{Counts, Outcome};
use runner::Runner;
use suites::SUITES;

const DETAIL_LINES_SHOWN: usize = 6;
/// Tcl's stack trace says nothing about the server from here on.
const TCL_STACK_FRAME: &str = "while executing";
const DETAIL_WIDTH: usize = 400;

/// Runs Redis's Tcl suites against Redoubt.
#[derive(Parser)]
struct Options {
    /// Suites (unit, persistence, replication, sentinel, cluster) or files, such as
    /// unit/type/list and cluster/00-base [default: every suite]
    targets: Vec<String>,
    /// The server to test [default: the redoubt-server beside this program]
    #[arg(long)]
    server: Option<PathBuf>,
    /// What stands in for redis-check-aof [default: the redoubt-cli beside this program]
    #[arg(long)]
    cli: Option<PathBuf>,
    /// The list of exclusions
    #[arg(long, default_value = concat!(env!("CARGO_MANIFEST_DIR"), "/exclusions.txt"))]
    list: PathBuf,
    /// Run only the tests of this name, in which * matches anything
    #[arg(long)]
    only: Option<String>,
    /// Also run the single tests that the list skips, to find those that pass by now
    #[arg(long)]
    recheck: bool,
    /// How many files run at once; they mostly wait
    #[arg(long, short, default_value = "4")]
    jobs: NonZeroUsize,
    /// Give up on a file when one test takes this many seconds
    #[arg(long, default_value_t = 600)]
    timeout: u64,
}

impl Options {
    fn server(&self) -> PathBuf {
        self.server.clone().unwrap_or_else(|| Program::Redoubt.path())
    }

    fn cli(&self) -> PathBuf {
        self.cli.clone().unwrap_or_else(|| built_binary("redoubt-cli"))
    }
}

fn main() -> ExitCode {
    match run(&Options::parse()) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("redoubt-tcl: {error}");
            ExitCode::from(2)
        }
    }
}

fn run(options: &Options) -> Result<bool, Box<dyn Error>> {
    let root = peer_path("tcl");
    let files =
        suites::files(&root).map_err(|error| format!("cannot list the suites' files with tclsh: {error}"))?;
    let entries = std::fs::read_to_string(&options.list)
        .map_err(|error| error.to_string())
        .and_then(|text| list::parse(&text, &files))
        .map_err(|error| format!("{}: {error}", options.list.display()))?;
    let queue = Mutex::new(suites::schedule(&choose(&options.targets, &files)?).into_iter());
    let runner = Runner::new(options, &root)?;

    let next = || queue.lock().expect("taking a file cannot panic").next();
    let work =
        || Vec::from_iter(std::iter::from_fn(next).map(|file| (file, run_file(&runner, file, &entries))));
    let mut outcomes: BTreeMap<_, _> = std::thread::scope(|scope| {
        let workers = Vec::from_iter((0..options.jobs.get()).map(|_| scope.spawn(work)));
        workers.into_iter().flat_map(|worker| worker.join().expect("a worker panicked")).collect()
    });
    // The suites are written for a machine of their own, so a file's run without overlap is the one that counts.
    if options.jobs.get() > 1 && outcomes.len() > 1 {
        for (file, outcome) in outcomes.iter_mut().filter(|(_, outcome)| outcome.may_be_overlap()) {
            println!("{file} had failures beside other files, and now runs alone");
            *outcome = run_file(&runner, file, &entries);
        }
    }
    let results = BTreeMap::from_iter(outcomes.into_iter().map(|(file, outcome)| (file, outcome.counts)));
    if let Some(name) = &options.only
        && results.values().all(|&counts| counts == Counts::default())
    {
        return Err(format!("no test in these files is called `{name}`").into());
    }
    Ok(summarize(&results, &files, options.only.is_none()))
}

fn choose<'a>(targets: &[String], files: &'a [String]) -> Result<Vec<&'a str>, String> {
    let names = |target: &str, file: &str| {
        target == file || SUITES.iter().any(|suite| suite.name == target && suite.holds(file))
    };
    if let Some(unknown) = targets.iter().find(|target| !files.iter().any(|file| names(target, file))) {
        return Err(format!("`{unknown}` is neither a suite nor one of these files: {}", files.join(" ")));
    }
    let is_chosen = |file: &&str| targets.is_empty() || targets.iter().any(|target| names(target, file));
    Ok(files.iter().map(String::as_str).filter(is_chosen).collect())
}

fn run_file(runner: &Runner<'_>, file: &str, entries: &[Entry]) -> Outcome {
    let start = Instant::now();
    let entries = Vec::from_iter(entries.iter().filter(|entry| entry.applies_to(file)));
    let (outcome, kept) = runner.run(file, &entries).unwrap_or_else(|error| {
        let mut outcome = Outcome::default();
        outcome.fail("the file could not be run", error.to_string());
        (outcome, None)
    });
    let mut report = format!("{file:44} {} {:4} s\n", outcome.counts, start.elapsed().as_secs());
    for (what, detail) in &outcome.failures {
        report += &format!("  FAILED {what}\n");
        let lines = detail.lines().filter(|line| !line.starts_with(&format!("{what} in tests/")));
        let lines = lines.take_while(|line| !line.trim_start().starts_with(TCL_STACK_FRAME));
        report.extend(lines.take(DETAIL_LINES_SHOWN).map(|line| format!("      {line:.DETAIL_WIDTH$}\n")));
    }
    report.extend(kept.map(|dir| format!("  The logs are under {}\n", dir.display())));
    print!("{report}");
    outcome
}

/// Prints a line for each suite, and returns whether all is well. Only a suite that ran whole is
/// held to its threshold.
fn summarize(results: &BTreeMap<&str, Counts>, files: &[String], ran_every_test: bool) -> bool {
    println!();
    let mut is_well = true;
    for suite in SUITES.iter().filter(|suite| results.keys().any(|file| suite.holds(file))) {
        let (mut counts, mut is_whole) = (Counts::default(), ran_every_test);
        for file in files.iter().filter(|file| suite.holds(file)) {
            match results.get(file.as_str()) {
                Some(&of_file) => counts.add(of_file),
                None => is_whole = false,
            }
        }
        let is_short = is_whole && counts.percentage() < f64::from(suite.threshold);
        let verdict = if counts.failed > 0 || is_short { "FAILED" } else { "ok" };
        let goal = if is_whole { format!("needs {}%", suite.threshold) } else { "in part".into() };
        println!("{:12} {counts} {:6.1}% ({goal}) {verdict}", suite.name, counts.percentage());
        is_well &= counts.failed == 0 && !is_short;
    }
    is_well
}
