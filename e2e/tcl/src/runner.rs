//! Runs one file, in its own copy of the suites and on its own ports.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use redoubt_testkit::{Ports, Process, peer_path};
use tempfile::TempDir;

use crate::list::{Action, Entry, Kind};
use crate::outcome::{Coverage, Outcome};
use crate::{Options, strays, suites};

const PORT_COUNT: u16 = 48;
const POLL: Duration = Duration::from_millis(100);
const OUTPUT_LINES_SHOWN: usize = 15;
/// What a dying server prints, and what the suite prints about one that ignores SIGTERM.
const CRASH_MARKS: [&str; 4] =
    ["panicked at", "has overflowed its stack", "memory allocation of", "Forcing process"];

pub struct Runner<'a> {
    options: &'a Options,
    suites: &'a Path,
    /// The programs that the suites expect in `src/`.
    programs: TempDir,
}

impl<'a> Runner<'a> {
    /// Copies the server, so that a rebuild does not change it in mid-run.
    pub fn new(options: &'a Options, suites: &'a Path) -> io::Result<Self> {
        let programs = TempDir::with_prefix("redoubt-tcl-")?;
        let (dir, server) = (programs.path(), options.server());
        fs::create_dir(dir.join("real"))?;
        fs::copy(&server, dir.join("real/redis-server")).map_err(|error| {
            io::Error::other(format!("cannot read {}: {error}; build it first", server.display()))
        })?;
        symlink("redis-server", dir.join("real/redis-sentinel"))?;
        let script = |name: &str, command: String| {
            fs::write(dir.join(name), format!("#!/bin/sh\nexec {command} \"$@\"\n"))?;
            fs::set_permissions(dir.join(name), fs::Permissions::from_mode(0o755))
        };
        for name in ["redis-server", "redis-sentinel"] {
            // A server then dies with the suite, even when this runner is killed.
            script(name, format!("setpriv --pdeathsig KILL {:?}", dir.join("real").join(name)))?;
        }
        script("redis-check-aof", format!("{:?} check-aof", std::path::absolute(options.cli())?))?;
        for name in ["redis-cli", "redis-benchmark"] {
            symlink(peer_path(name), dir.join(name))?;
        }
        Ok(Self { options, suites, programs })
    }

    /// Runs `file`. If anything fails, its folder is kept for the logs in it.
    pub fn run(&self, file: &str, entries: &[&Entry]) -> io::Result<(Outcome, Option<PathBuf>)> {
        if let Some(entry) = entries.iter().find(|entry| entry.covers_whole_file()) {
            let source = read_text(&suites::path(self.suites, file))?;
            let mut outcome = Outcome::default();
            outcome.counts.add_listed(
                entry,
                source.lines().filter(|line| line.trim_start().starts_with("test ")).count(),
            );
            return Ok((outcome, None));
        }
        let work = self.prepare(entries)?;
        let coverage = self.drive(work.path(), file, entries)?;
        let mut outcome = Outcome::judge(&read_text(&work.path().join("results"))?, entries, coverage);
        report_crashes(work.path(), &mut outcome)?;
        let kept = (!outcome.failures.is_empty()).then(|| work.keep());
        Ok((outcome, kept))
    }

    fn prepare(&self, entries: &[&Entry]) -> io::Result<TempDir> {
        let work = TempDir::with_prefix("redoubt-tcl-")?;
        let dir = work.path();
        if !Command::new("cp").arg("-R").arg(self.suites.join(".")).arg(dir).status()?.success() {
            return Err(io::Error::other("cannot copy the suites"));
        }
        symlink(self.programs.path(), dir.join("src"))?;
        fs::write(dir.join("driver.tcl"), include_str!("driver.tcl"))?;
        let lines = entries.iter().filter_map(|entry| {
            let action = match entry.kind {
                Kind::Config => return None,
                Kind::Test(_, Action::SkipBlock) => "block",
                Kind::Test(_, Action::Skip) if !self.options.recheck => "skip",
                Kind::Test(..) => "run",
            };
            Some(format!("{}\t{action}\t{}\n", entry.line, entry.subject))
        });
        fs::write(dir.join("entries"), String::from_iter(lines))?;
        fs::write(dir.join("results"), "")?;
        Ok(work)
    }

    fn drive(&self, dir: &Path, file: &str, entries: &[&Entry]) -> io::Result<Coverage> {
        let ports = Ports::claim(PORT_COUNT + 1);
        strays::redirect(dir, ports.first() + PORT_COUNT)?;
        let mut command = Command::new("tclsh");
        command.args([
            "driver.tcl",
            suites::framework(file),
            file,
            &ports.first().to_string(),
            &PORT_COUNT.to_string(),
        ]);
        command.arg(self.options.only.as_deref().unwrap_or("*"));
        for entry in entries.iter().filter(|entry| entry.kind == Kind::Config) {
            command.arg("--config").args(entry.subject.splitn(2, ' '));
        }
        let output = File::create(dir.join("output"))?;
        command
            .current_dir(dir)
            .env("TERM", "dumb")
            .stdin(Stdio::null())
            .stdout(output.try_clone()?)
            .stderr(output);
        let mut process = Process::spawn(command)?;

        let (mut recorded, mut since) = (0, Instant::now());
        let status = loop {
            if let Some(status) = process.exit_status() {
                break status;
            }
            let len = fs::metadata(dir.join("results"))?.len();
            if len > recorded {
                (recorded, since) = (len, Instant::now());
            } else if since.elapsed().as_secs() >= self.options.timeout {
                return Ok(Coverage::Cut(format!("nothing happened for {} s", self.options.timeout)));
            }
            std::thread::sleep(POLL);
        };
        if status.success() {
            return Ok(if self.options.only.is_some() { Coverage::Chosen } else { Coverage::Whole });
        }
        let output = read_text(&dir.join("output"))?;
        let lines: Vec<_> = output.lines().filter(|line| !line.starts_with("killing stale")).collect();
        Ok(Coverage::Cut(lines[lines.len().saturating_sub(OUTPUT_LINES_SHOWN)..].join("\n")))
    }
}

/// A crash fails the file even where no test noticed it.
fn report_crashes(dir: &Path, outcome: &mut Outcome) -> io::Result<()> {
    for entry in fs::read_dir(dir)? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        if entry.file_type()?.is_dir() {
            report_crashes(&entry.path(), outcome)?;
        } else if name.starts_with("stderr") || name == "err.txt" || name == "output" {
            let text = read_text(&entry.path())?;
            if let Some(at) = CRASH_MARKS.iter().find_map(|mark| text.find(mark)) {
                outcome.fail(
                    &format!("a server crashed or hung; see {}", entry.path().display()),
                    text[at..].into(),
                );
            }
        }
    }
    Ok(())
}

fn read_text(path: &Path) -> io::Result<String> {
    Ok(String::from_utf8_lossy(&fs::read(path)?).into_owned())
}
