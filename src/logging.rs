//! The operator's log. Whatever text an entry quotes, it stays one line.

use std::fmt::{self, Write};

use tracing::field::Field;
use tracing::{Level, Subscriber};
use tracing_subscriber::fmt::{MakeWriter, format, layer};
use tracing_subscriber::{filter::Targets, prelude::*};

/// How entries are written.
#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
}

/// Writes the operator's entries from `level` up, and the libraries' warnings.
pub fn subscriber<W>(level: Level, format: Format, output: W) -> impl Subscriber + Send + Sync
where
    W: for<'a> MakeWriter<'a> + Send + Sync + 'static,
{
    let lines = layer().with_target(false).with_writer(output);
    let lines = match format {
        Format::Text => lines.fmt_fields(format::debug_fn(write_field).delimited(" ")).boxed(),
        Format::Json => lines.json().flatten_event(true).with_span_list(false).boxed(),
    };
    let levels = Targets::new().with_default(Level::WARN).with_target("redoubt_operator", level);
    tracing_subscriber::registry().with(lines).with(levels)
}

fn write_field(out: &mut format::Writer<'_>, field: &Field, value: &dyn fmt::Debug) -> fmt::Result {
    if field.name() != "message" {
        write!(out, "{field}=")?;
    }
    format!("{value:?}").chars().try_for_each(|it| match it.is_control() {
        true => write!(out, "{}", it.escape_default()),
        false => Write::write_char(out, it),
    })
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[test]
    fn a_newline_starts_no_entry() {
        for format in [Format::Text, Format::Json] {
            let file = tempfile::NamedTempFile::new().unwrap();
            let log = subscriber(Level::INFO, format, Arc::new(file.reopen().unwrap()));
            tracing::subscriber::with_default(log, || tracing::warn!("{}", "one\ntwo"));
            let text = std::fs::read_to_string(file).unwrap();
            assert!(text.lines().count() == 1 && text.contains(r"one\ntwo"), "{text}");
            assert_eq!(
                serde_json::from_str::<serde_json::Value>(&text).is_ok(),
                matches!(format, Format::Json)
            );
        }
    }
}
