//! Measures Redoubt beside Redis 8 and Valkey 9, in one run, and prints Markdown tables.
//!
//! A group of rows is a module under `groups`. Its trials each take a [`Lab`], start what servers they
//! need, and return [`Figure`](figure::Figure)s. Every trial runs once a round for each of the three
//! programs, in rotating order, so that a change in the machine's mood falls on all of them.

mod chart;
mod cut;
mod figure;
mod groups;
mod lab;
mod load;
mod outage;
mod report;
mod usage;

use std::error::Error;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use redoubt_testkit::Program;

use groups::{GROUPS, Group, Trial};
use lab::{Cores, Lab};
use report::Table;

const PROGRAMS: [Program; 3] = [Program::Redoubt, Program::Redis8, Program::Valkey9];

/// Measures Redoubt beside Redis 8 and Valkey 9.
///
/// The server measured is the redoubt-server beside this program, or $REDOUBT_SERVER.
#[derive(Parser)]
struct Options {
    /// Groups, such as `memory`, or single trials, such as `pipeline/get` [default: all]
    targets: Vec<String>,
    /// Print the names of the trials, and stop
    #[arg(long)]
    list: bool,
    /// Multiplies sizes and durations; the goals are meant for 1
    #[arg(long, default_value_t = 1.0, value_parser = parse_scale)]
    scale: f64,
    /// How often each trial runs for each server
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// Leave out Redis and Valkey
    #[arg(long)]
    alone: bool,
    /// Count requests per second of the server's CPU time, which is steadier on a busy machine
    #[arg(long)]
    cpu_time: bool,
    /// Also draw the ratios into this SVG file
    #[arg(long)]
    chart: Option<PathBuf>,
}

impl Options {
    fn chooses(&self, group: &Group, trial: &Trial) -> bool {
        self.targets.is_empty() || self.targets.iter().any(|target| names(target, group, trial))
    }
}

fn parse_scale(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|scale| (0.001..=4.0).contains(scale)).ok_or("give a number from 0.001 to 4")
}

fn names(target: &str, group: &Group, trial: &Trial) -> bool {
    target == group.name || target.split_once('/') == Some((group.name, trial.name))
}

fn every_trial() -> impl Iterator<Item = (&'static Group, &'static Trial)> {
    GROUPS.iter().flat_map(|group| group.trials.iter().map(move |trial| (group, trial)))
}

fn main() -> ExitCode {
    match run(&Options::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("redoubt-bench: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(options: &Options) -> Result<(), Box<dyn Error>> {
    if options.list {
        every_trial().for_each(|(group, trial)| println!("{}/{}", group.name, trial.name));
        return Ok(());
    }
    let is_known = |target: &&String| every_trial().any(|(group, trial)| names(target, group, trial));
    if let Some(unknown) = options.targets.iter().find(|target| !is_known(target)) {
        return Err(format!("`{unknown}` is neither a group nor a trial; --list shows them").into());
    }
    let server = Program::Redoubt.path();
    if !server.is_file() {
        return Err(format!("{} is missing; build it first", server.display()).into());
    }
    let cores = Cores::choose()?;
    lab::pin_thread(cores.generator);

    let mut tables = Vec::new();
    for group in GROUPS.iter().filter(|group| group.trials.iter().any(|trial| options.chooses(group, trial)))
    {
        let table = run_group(group, options, cores);
        println!("{table}");
        tables.push(table);
    }
    if let Some(path) = &options.chart {
        std::fs::write(path, chart::draw(&tables))
            .map_err(|error| format!("cannot write {}: {error}", path.display()))?;
    }
    Ok(())
}

/// A trial that fails ends the run, so each is named on standard error as it starts.
fn run_group(group: &'static Group, options: &Options, cores: Cores) -> Table {
    let mut table = Table::new(group);
    let programs = if options.alone { &PROGRAMS[..1] } else { &PROGRAMS };
    for trial in group.trials {
        if !options.chooses(group, trial) {
            table.mark_incomplete();
            continue;
        }
        for round in 0..usize::from(options.rounds) {
            for &program in programs.iter().cycle().skip(round).take(programs.len()) {
                let lab = Lab { program, cores, scale: options.scale, uses_cpu_time: options.cpu_time };
                eprintln!("{}/{}, round {}: {program:?}", group.name, trial.name, round + 1);
                (trial.run)(&lab).into_iter().for_each(|figure| table.add(program, round, figure));
            }
        }
    }
    table
}
