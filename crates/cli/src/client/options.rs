//! The client's command line.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use url::Url;

use super::tls::TlsOptions;
use crate::Result;

/// Runs a command, or with none, the commands typed or piped in.
///
/// `redoubt-cli check-rdb FILE` and `redoubt-cli check-aof [--fix] FILE` check data files.
#[derive(clap::Parser)]
#[command(name = "redoubt-cli", version, disable_help_flag = true)]
pub struct Options {
    /// The server's host.
    #[arg(short, default_value = "127.0.0.1")]
    pub host: String,
    /// The server's port.
    #[arg(short, default_value_t = 6379)]
    pub port: u16,
    /// The server's Unix socket, instead of a host and port.
    #[arg(short)]
    pub socket: Option<PathBuf>,
    /// The server, as redis://[[user]:password@]host[:port][/database], or rediss:// for TLS.
    #[arg(short)]
    uri: Option<Url>,
    /// Seconds to wait for a connection.
    #[arg(short, value_parser = seconds, default_value = "10")]
    pub timeout: Duration,
    /// The user to authenticate as.
    #[arg(long)]
    pub user: Option<String>,
    /// The password.
    #[arg(short = 'a', long = "pass", env = "REDISCLI_AUTH", hide_env_values = true)]
    pub password: Option<String>,
    /// A file that holds the password, for when none is given.
    #[arg(long, env = "REDOUBT_PASSWORD_FILE")]
    password_file: Option<PathBuf>,
    #[command(flatten)]
    pub tls: TlsOptions,
    /// Accepted for scripts written for redis-cli; there is no warning to silence.
    #[arg(long, hide = true)]
    no_auth_warning: bool,
    /// The database to select.
    #[arg(short = 'n', default_value_t = 0)]
    pub database: u32,
    /// Speak RESP3.
    #[arg(short = '3')]
    pub resp3: bool,
    /// Speak RESP2, which is the default.
    #[arg(short = '2', conflicts_with = "resp3")]
    resp2: bool,
    /// Follow a cluster's redirections.
    #[arg(short)]
    pub cluster: bool,
    /// Run the command this many times; -1 is for ever.
    #[arg(short, default_value_t = 1, allow_negative_numbers = true)]
    pub repeat: i64,
    /// Seconds to wait between repeats, or between the steps of --scan.
    #[arg(short, value_parser = seconds, default_value = "0")]
    pub interval: Duration,
    /// Read the command's last argument from standard input.
    #[arg(short = 'x')]
    pub last_from_input: bool,
    /// Exit with status 1 when a command fails.
    #[arg(short)]
    pub exit_on_error: bool,
    /// Print replies bare, which is the default unless the output is a terminal.
    #[arg(long)]
    pub raw: bool,
    /// Print replies quoted and numbered.
    #[arg(long, conflicts_with = "raw")]
    pub no_raw: bool,
    /// List the keys.
    #[arg(long, group = "mode")]
    pub scan: bool,
    /// The keys to list.
    #[arg(long, default_value = "*", requires = "scan")]
    pub pattern: OsString,
    /// How many keys each step of the listing looks at.
    #[arg(long, default_value_t = 1000, requires = "scan")]
    pub count: u64,
    /// Send the protocol on standard input as fast as the server takes it.
    #[arg(long, group = "mode")]
    pub pipe: bool,
    /// Run a Lua script. Its keys follow, then a comma, then its arguments.
    #[arg(long, value_name = "FILE", group = "mode")]
    pub eval: Option<PathBuf>,
    /// Print this help.
    #[arg(long, action = clap::ArgAction::Help)]
    help: Option<bool>,
    /// A command and its arguments.
    #[arg(trailing_var_arg = true)]
    pub command: Vec<OsString>,
}

fn seconds(text: &str) -> std::result::Result<Duration, String> {
    let duration = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration.ok_or_else(|| "expected a number of seconds".into())
}

impl Options {
    /// Folds the URI and the files into the other fields.
    pub fn resolve(&mut self) -> Result {
        self.tls.resolve();
        if let Some(uri) = self.uri.take() {
            self.apply(&uri)?;
        }
        if let Some(path) = self.password_file.as_ref().filter(|_| self.password.is_none()) {
            // The server's reader, so that both find the same password in the same file.
            let text = redoubt_config::read_text(path)
                .and_then(|text| String::from_utf8(text).map_err(std::io::Error::other))
                .map_err(|error| format!("Cannot read {}: {error}", path.display()))?;
            self.password = Some(text.trim_end_matches('\n').into());
        }
        Ok(())
    }

    fn apply(&mut self, uri: &Url) -> Result {
        match uri.scheme() {
            "redis" | "valkey" => {}
            "rediss" | "valkeys" => self.tls.tls = true,
            other => {
                return Err(
                    format!("The scheme {other}:// is not supported; use redis:// or rediss://").into()
                );
            }
        }
        let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let name = Some(decode(uri.username())).filter(|name| !name.is_empty());
        match uri.password() {
            Some(password) => {
                (self.user, self.password) = (name.or(self.user.take()), Some(decode(password)))
            }
            // A lone word before the `@` is a password, as redis-cli has it.
            None => self.password = name.or(self.password.take()),
        }
        if let Some(host) = uri.host_str() {
            self.host = host.trim_matches(['[', ']']).into();
        }
        self.port = uri.port().unwrap_or(self.port);
        if let Some(path) = uri.path().strip_prefix('/').filter(|path| !path.is_empty()) {
            self.database =
                path.parse().map_err(|_| format!("The URI's path, {path}, is not a database's number"))?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[test]
    fn a_uri_gives_the_server_and_a_command_keeps_its_dashes() {
        let mut options =
            Options::parse_from(["", "-u", "redis://me:p%40ss@[::1]:7000/3", "lrange", "-n", "0", "-1"]);
        options.resolve().unwrap();
        assert_eq!((&*options.host, options.port, options.database), ("::1", 7000, 3));
        assert_eq!((options.user.unwrap(), options.password.unwrap()), ("me".into(), "p@ss".into()));
        assert_eq!(options.command, ["lrange", "-n", "0", "-1"]);
    }

    #[test]
    fn a_password_file_is_read_as_the_server_reads_it() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let text = "\u{feff}secret\r\n";
        for contents in [Vec::from(text), text.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
            std::fs::write(&file, contents).unwrap();
            let mut options = Options::parse_from([""]);
            (options.password, options.password_file) = (None, Some(file.path().into()));
            options.resolve().unwrap();
            assert_eq!(options.password.unwrap(), "secret");
        }
    }
}
