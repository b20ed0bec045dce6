//! Building a [`Config`] from the command line and the files that it names.
//!
//! Later sources win: the defaults, the main file with its includes, the `state-file`, and last the
//! command line.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::command_line::CommandLine;
use crate::directive::Directive;
use crate::kinds::WRONG_COUNT;
use crate::lines::{self, Line, Origin};
use crate::table::Config;

const MAX_INCLUDE_DEPTH: usize = 16;
const SENTINEL_PORT: u16 = 26379;

/// Where a configuration came from, and the lines that this crate leaves for others to interpret.
#[derive(Clone, Debug, Default)]
pub struct Sources {
    /// The main file, as an absolute path.
    pub file: Option<PathBuf>,
    /// Whether the server runs as a Sentinel.
    pub sentinel_mode: bool,
    /// The `user` lines, in order.
    pub users: Vec<Line>,
    /// The `rename-command` lines, in order; each has two arguments.
    pub renamed_commands: Vec<Line>,
    /// The `sentinel` lines, in order.
    pub sentinel: Vec<Line>,
    /// What the configuration would be without its `state-file`, if it has one.
    pub(crate) without_state: Option<Arc<Config>>,
    /// The directives that included files set, which a rewrite has to override.
    pub(crate) included: Vec<&'static str>,
}

/// Why the server cannot start with this configuration.
#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    /// The arguments are not in the expected form.
    #[error("expected the arguments [FILE] [--directive value]... [--sentinel]")]
    Usage,
    /// A file cannot be read.
    #[error("cannot read {}: {source}", path.display())]
    Unreadable { path: PathBuf, source: io::Error },
    /// Directives that are each valid cannot be used together.
    #[error("{0}")]
    Conflict(&'static str),
    /// A line is wrong.
    #[error("{origin}: {reason}")]
    Invalid { origin: Origin, reason: String },
}

impl Line {
    /// An error that points at this line. `reason` must not hold a secret.
    pub fn error(&self, reason: impl std::fmt::Display) -> LoadError {
        let mut shown = self.name.clone();
        if Directive::find(self.name.as_bytes()).is_some_and(|directive| !directive.is_sensitive()) {
            shown.extend(self.args.iter().map(|arg| format!(" {}", redoubt_resp::quote(arg))));
        }
        LoadError::Invalid { origin: self.origin.clone(), reason: format!("'{shown}': {reason}") }
    }

    fn unknown(&self) -> LoadError {
        // In `requirepass=secret` the whole line is one word, so show only what looks like a name.
        let name: String =
            self.name.chars().take_while(|&c| c.is_alphanumeric() || "-_.".contains(c)).take(64).collect();
        let advice = match Directive::nearest_name(&name) {
            _ if name.is_empty() => "a line starts with a directive's name, or with # for a comment".into(),
            nearest if nearest == name => "only spaces or tabs may separate the name from its value".into(),
            nearest => format!("did you mean '{nearest}'?"),
        };
        let reason = format!("'{name}': Bad directive or wrong number of arguments; {advice}");
        LoadError::Invalid { origin: self.origin.clone(), reason }
    }
}

impl Config {
    /// Loads the configuration that the server's arguments (without the program's name) describe.
    /// A program named `*-sentinel` should add `--sentinel` to them.
    pub fn load(args: impl IntoIterator<Item = impl Into<OsString>>) -> Result<Self, LoadError> {
        let command_line = CommandLine::parse(args.into_iter().map(Into::into))?;
        let mut loader = Loader { config: Self::default(), saves_seen: false, reading_state: false };
        if command_line.sentinel_mode {
            loader.config.sources.sentinel_mode = true;
            loader.config.port = SENTINEL_PORT;
            loader.config.protected_mode = false;
        }
        if let Some(path) = &command_line.file {
            let path = std::path::absolute(path).map_err(unreadable(path))?;
            loader.read_file(&path, 0)?;
            loader.config.sources.file = Some(path);
        }
        if command_line.reads_stdin {
            let path = Path::new("standard input");
            loader.read_lines(path, &lines::decode(io::stdin()).map_err(unreadable(path))?, 0)?;
        }

        let without_state = loader.clone().finish(&command_line)?;
        if without_state.state_file.is_empty() {
            return Ok(without_state);
        }
        let path = Path::new(&without_state.state_file);
        if path.try_exists().map_err(unreadable(path))? {
            loader.read_state(path)?;
        }
        let mut config = loader.finish(&command_line)?;
        config.state_file.clone_from(&without_state.state_file);
        config.sources.without_state = Some(Arc::new(without_state));
        Ok(config)
    }
}

pub(crate) fn unreadable(path: &Path) -> impl FnOnce(io::Error) -> LoadError {
    move |source| LoadError::Unreadable { path: path.into(), source }
}

#[derive(Clone)]
struct Loader {
    config: Config,
    /// The first `save` line replaces the default points; later ones add to it.
    saves_seen: bool,
    reading_state: bool,
}

impl Loader {
    fn finish(mut self, command_line: &CommandLine) -> Result<Config, LoadError> {
        for line in &command_line.lines {
            self.apply(line.clone(), 0)?;
        }
        let mut config = self.config;
        if !config.state_file.is_empty() {
            config.state_file = config.dir.join(&config.state_file).to_string_lossy().into_owned();
        }
        config.read_credentials()?;
        match config.sources.sentinel.first() {
            Some(line) if !config.sources.sentinel_mode => {
                Err(line.error("sentinel directive while not in sentinel mode; add --sentinel"))
            }
            _ => Ok(config),
        }
    }

    fn read_state(&mut self, path: &Path) -> Result<(), LoadError> {
        (self.saves_seen, self.reading_state) = (false, true);
        self.read_file(path, 0)?;
        (self.saves_seen, self.reading_state) = (false, false);
        Ok(())
    }

    fn read_file(&mut self, path: &Path, depth: usize) -> Result<(), LoadError> {
        self.read_lines(path, &lines::read_text(path).map_err(unreadable(path))?, depth)
    }

    fn read_lines(&mut self, path: &Path, text: &[u8], depth: usize) -> Result<(), LoadError> {
        for (index, line) in text.split(|&byte| byte == b'\n').enumerate() {
            let origin = Origin::File { path: path.into(), line: index + 1 };
            let Some(words) = lines::words(line) else {
                return Err(LoadError::Invalid {
                    origin,
                    reason: "Unbalanced quotes in configuration line".into(),
                });
            };
            if let Some(line) = Line::new(words, origin) {
                self.apply(Line { from_state_file: self.reading_state, ..line }, depth)?;
            }
        }
        Ok(())
    }

    fn apply(&mut self, line: Line, depth: usize) -> Result<(), LoadError> {
        let sources = &mut self.config.sources;
        match (line.name.as_str(), line.args.len()) {
            ("include", 1) => return self.include(&line, depth),
            ("user", 1..) => sources.users.push(line),
            ("rename-command", 2) => sources.renamed_commands.push(line),
            ("sentinel", 1..) => sources.sentinel.push(line),
            ("include" | "user" | "rename-command" | "sentinel", _) => return Err(line.error(WRONG_COUNT)),
            _ => return self.set(&line, depth),
        }
        Ok(())
    }

    fn set(&mut self, line: &Line, depth: usize) -> Result<(), LoadError> {
        let directive = Directive::find(line.name.as_bytes()).ok_or_else(|| line.unknown())?;
        let adds_save_points = directive.name == "save" && std::mem::replace(&mut self.saves_seen, true);
        let earlier_points = if adds_save_points { self.config.save.clone() } else { Vec::new() };
        directive.set(&mut self.config, &line.args).map_err(|reason| {
            let has_comment = line.args.iter().skip(1).any(|arg| arg.starts_with(b"#"));
            line.error(if has_comment { reason + "; a comment needs a line of its own" } else { reason })
        })?;
        if !self.config.save.is_empty() {
            self.config.save.splice(..0, earlier_points);
        }
        if depth > 0 {
            self.config.sources.included.push(directive.name);
        }
        Ok(())
    }

    fn include(&mut self, line: &Line, depth: usize) -> Result<(), LoadError> {
        if depth == MAX_INCLUDE_DEPTH {
            return Err(line.error("includes are nested too deeply; does a file include itself?"));
        }
        let name = Path::new(OsStr::from_bytes(&line.args[0]));
        // Redis starts a relative path from `dir`. People also expect the including file's folder.
        let mut paths = expand(&self.config.dir, name).map_err(|reason| line.error(reason))?;
        if let Origin::File { path, .. } = &line.origin
            && let Some(folder) = path.parent()
            && !paths.iter().any(|path| path.exists())
        {
            paths = expand(folder, name).map_err(|reason| line.error(reason))?;
        }
        for path in paths {
            let text = lines::read_text(&path).map_err(|error| line.error(unreadable(&path)(error)))?;
            self.read_lines(&path, &text, depth + 1)?;
        }
        Ok(())
    }
}

/// The files that an `include` names, in alphabetical order. A pattern may match none.
fn expand(folder: &Path, name: &Path) -> Result<Vec<PathBuf>, String> {
    if !name.to_str().is_some_and(|name| name.contains(['*', '?', '['])) {
        return Ok(vec![folder.join(name)]);
    }
    let pattern = Path::new(&glob::Pattern::escape(&folder.to_string_lossy())).join(name);
    let options = glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
    let paths = glob::glob_with(&pattern.to_string_lossy(), options).map_err(|error| error.to_string())?;
    paths.map(|path| path.map_err(|error| error.to_string())).collect()
}
