//! The log, in Redis's line format: `pid:role date time level message`, in UTC.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::time::{SystemTime, UNIX_EPOCH};

use log::{Level, LevelFilter, Log, Metadata, Record};
use redoubt_commands::Engine;
use redoubt_config::{Config, LogLevel};

use crate::shell::StartError;

static LOGGER: OnceLock<Logger> = OnceLock::new();
static ROLE: AtomicU8 = AtomicU8::new(b'M');

struct Logger {
    /// Opened for each line, so that it can be rotated. Standard output if absent.
    file: Option<PathBuf>,
}

/// Starts logging as `config` says.
pub fn start(config: &Config) -> Result<(), StartError> {
    let file = (!config.logfile.is_empty()).then(|| config.dir.join(&config.logfile));
    if let Some(path) = &file {
        open(path).map_err(StartError::cannot(format!("open the log file {}", path.display())))?;
    }
    _ = log::set_logger(LOGGER.get_or_init(|| Logger { file }));
    set_level(config.loglevel);
    Ok(())
}

pub fn set_level(level: LogLevel) {
    log::set_max_level(match level {
        LogLevel::Debug => LevelFilter::Trace,
        LogLevel::Verbose => LevelFilter::Debug,
        LogLevel::Notice => LevelFilter::Info,
        LogLevel::Warning => LevelFilter::Warn,
        LogLevel::Nothing => LevelFilter::Off,
    });
}

/// Brings the role's letter up to date.
pub fn set_role(engine: &Engine) {
    let letter = if engine.status.is_replica { b'S' } else { b'M' };
    ROLE.store(if engine.config.sources.sentinel_mode { b'X' } else { letter }, Relaxed);
}

/// Says why the process ends: in the log if there is one yet, and on standard error.
pub fn report_fatal(error: &dyn std::fmt::Display) {
    log::error!("{error}");
    eprintln!("redoubt-server: {error}");
}

fn open(path: &Path) -> io::Result<File> {
    OpenOptions::new().create(true).append(true).open(path)
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.target().starts_with("redoubt")
    }

    fn log(&self, record: &Record<'_>) {
        if self.enabled(record.metadata()) {
            let line = format_line(SystemTime::now(), record.level(), &record.args().to_string());
            // There is nowhere to report a failure to log.
            _ = match &self.file {
                Some(path) => open(path).and_then(|mut file| file.write_all(line.as_bytes())),
                None => io::stdout().write_all(line.as_bytes()),
            };
        }
    }

    fn flush(&self) {}
}

/// Control characters are escaped, so that a client's text cannot forge a line.
fn format_line(time: SystemTime, level: Level, message: &str) -> String {
    let date = httpdate::fmt_http_date(time.max(UNIX_EPOCH));
    let millis = time.duration_since(UNIX_EPOCH).unwrap_or_default().subsec_millis();
    let mark = match level {
        Level::Error | Level::Warn => '#',
        Level::Info => '*',
        Level::Debug => '-',
        Level::Trace => '.',
    };
    let (pid, role) = (std::process::id(), char::from(ROLE.load(Relaxed)));
    let mut line =
        format!("{pid}:{role} {}.{millis:03} {mark} ", &date["Mon, ".len()..date.len() - " GMT".len()]);
    for letter in message.chars() {
        if letter.is_control() { line.extend(letter.escape_default()) } else { line.push(letter) }
    }
    line + "\n"
}
