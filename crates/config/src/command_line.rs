//! The server's arguments: `[FILE] [--directive value...]... [--sentinel] [-]`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use crate::lines::{Line, Origin};
use crate::load::LoadError;

/// The arguments, sorted by what they are.
#[derive(Clone, Debug, Default)]
pub(crate) struct CommandLine {
    pub file: Option<PathBuf>,
    /// Whether a first or last `-` asked for directives from standard input.
    pub reads_stdin: bool,
    pub sentinel_mode: bool,
    pub lines: Vec<Line>,
}

impl CommandLine {
    pub fn parse(args: impl IntoIterator<Item = OsString>) -> Result<Self, LoadError> {
        let mut args: Vec<Vec<u8>> = args.into_iter().map(OsString::into_vec).collect();
        let mut parsed = Self { reads_stdin: args.pop_if(|last| last == b"-").is_some(), ..Self::default() };
        let mut args = args.into_iter().peekable();
        parsed.reads_stdin |= args.next_if(|first| first == b"-").is_some();
        parsed.file =
            args.next_if(|first| !first.starts_with(b"-")).map(|path| OsString::from_vec(path).into());

        while let Some(option) = args.next() {
            // Redis overlooks missing dashes on the first directive after a file.
            let is_first = parsed.file.is_some() && parsed.lines.is_empty() && !option.starts_with(b"-");
            // `"--port 6379"` may come as one argument.
            let words = option
                .strip_prefix(b"--")
                .or(is_first.then_some(&option))
                .and_then(|text| redoubt_resp::split_args(text).ok());
            let mut line =
                words.and_then(|words| Line::new(words, Origin::CommandLine)).ok_or(LoadError::Usage)?;
            // A first value may itself start with `--`, except where the value is optional.
            if line.args.is_empty() && !matches!(line.name.as_str(), "save" | "sentinel") {
                line.args.extend(args.next());
            }
            line.args.extend(std::iter::from_fn(|| args.next_if(|arg| !arg.starts_with(b"--"))));

            if line.name == "sentinel" {
                parsed.sentinel_mode = true;
                match line.args.as_slice() {
                    [] => continue,
                    // No Sentinel directive is a single word, so this is `--sentinel FILE`.
                    [path] if parsed.file.is_none() => {
                        parsed.file = Some(OsString::from_vec(path.clone()).into());
                        continue;
                    }
                    _ => {}
                }
            }
            parsed.lines.push(line);
        }
        Ok(parsed)
    }
}
