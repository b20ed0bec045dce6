//! The log. By default a line is Redis's `pid:role date time level message`. Times are in UTC.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock, PoisonError};
use std::time::{SystemTime, UNIX_EPOCH};

use log::{Level, LevelFilter, Log, Metadata, Record};
use redoubt_commands::Engine;
use redoubt_config::{Config, LogFormat, LogLevel};

use crate::shell::StartError;

static LOGGER: OnceLock<Logger> = OnceLock::new();
static ROLE: AtomicU8 = AtomicU8::new(b'M');
static FORMAT: Mutex<LogFormat> = Mutex::new(LogFormat::Legacy);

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
    configure(config);
    Ok(())
}

/// Follows `loglevel` and `log-format`.
pub fn configure(config: &Config) {
    *FORMAT.lock().unwrap_or_else(PoisonError::into_inner) = config.log_format;
    log::set_max_level(match config.loglevel {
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
    let timestamp = format!("{}.{millis:03}", &date["Mon, ".len()..date.len() - " GMT".len()]);
    let (mark, level) = match level {
        Level::Error | Level::Warn => ('#', "warning"),
        Level::Info => ('*', "notice"),
        Level::Debug => ('-', "verbose"),
        Level::Trace => ('.', "debug"),
    };
    let (letter, role) = match ROLE.load(Relaxed) {
        b'S' => ('S', "replica"),
        b'X' => ('X', "sentinel"),
        _ => ('M', "primary"),
    };
    let pid = std::process::id();
    let line = match *FORMAT.lock().unwrap_or_else(PoisonError::into_inner) {
        LogFormat::Legacy => format!("{pid}:{letter} {timestamp} {mark} {}", escape_controls(message)),
        LogFormat::Logfmt => format!("pid={pid} role={role} timestamp={timestamp:?} level={level} message={message:?}"),
        LogFormat::Json => {
            serde_json::json!({"pid": pid, "role": role, "timestamp": timestamp, "level": level, "message": message}).to_string()
        }
    };
    line + "\n"
}

fn escape_controls(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for letter in text.chars() {
        if letter.is_control() { escaped.extend(letter.escape_default()) } else { escaped.push(letter) }
    }
    escaped
}
