//! The list of exclusions, whose format `exclusions.txt` describes.

/// One line of the list.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub line: usize,
    pub kind: Kind,
    pub file: String,
    pub subject: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Test(Mark, Action),
    Config,
}

/// How a listed test is counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mark {
    Excluded,
    Pending,
}

/// What the driver does with a listed test.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Skip,
    SkipBlock,
    ExpectFailure,
}

impl Entry {
    pub fn applies_to(&self, file: &str) -> bool {
        match self.kind {
            Kind::Test(..) => file == self.file,
            Kind::Config => file.starts_with(&self.file),
        }
    }

    pub fn covers_whole_file(&self) -> bool {
        matches!(self.kind, Kind::Test(_, Action::Skip)) && self.subject == "*"
    }
}

/// Parses the list, and checks that each entry applies to one of `files`.
pub fn parse(text: &str, files: &[String]) -> Result<Vec<Entry>, String> {
    let lines = (1..).zip(text.lines()).filter(|(_, text)| !text.trim().is_empty() && !text.starts_with('#'));
    lines
        .map(|(line, text)| parse_entry(line, text, files).map_err(|why| format!("line {line}: {why}")))
        .collect()
}

fn parse_entry(line: usize, text: &str, files: &[String]) -> Result<Entry, String> {
    const FORM: &str = "an entry reads `KIND FILE | SUBJECT | REASON`";
    let (head, rest) = text.trim_end().split_once(" | ").ok_or(FORM)?;
    let (kind, file) = head.split_once(' ').ok_or(FORM)?;
    let (subject, _reason) = rest.rsplit_once(" | ").ok_or(FORM)?;
    let kind = match kind {
        "exclude" => Kind::Test(Mark::Excluded, Action::Skip),
        "exclude-block" => Kind::Test(Mark::Excluded, Action::SkipBlock),
        "exclude-failing" => Kind::Test(Mark::Excluded, Action::ExpectFailure),
        "pending" => Kind::Test(Mark::Pending, Action::Skip),
        "pending-block" => Kind::Test(Mark::Pending, Action::SkipBlock),
        "pending-failing" => Kind::Test(Mark::Pending, Action::ExpectFailure),
        "config" if subject.contains(' ') => Kind::Config,
        "config" => return Err(format!("`{subject}` needs a value")),
        other => return Err(format!("`{other}` is not a kind of entry")),
    };
    let entry = Entry { line, kind, file: file.trim().into(), subject: subject.into() };
    if !files.iter().any(|file| entry.applies_to(file)) {
        return Err(format!("the suites have no file `{}`", entry.file));
    }
    Ok(entry)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(text: &str) -> Result<Vec<Entry>, String> {
        parse(text, &["unit/geo".into()])
    }

    #[test]
    fn a_name_may_hold_the_separator() {
        let entries = parsed("# comment\n\npending unit/geo | a | b | not built\n").unwrap();
        let kind = Kind::Test(Mark::Pending, Action::Skip);
        assert_eq!(entries, [Entry { line: 3, kind, file: "unit/geo".into(), subject: "a | b".into() }]);
    }

    #[test]
    fn a_bad_entry_is_refused_with_its_cause() {
        for (text, cause) in [
            ("exclude unit/geo | no reason", "an entry reads"),
            ("exclude unit/geo | blank reason | ", "an entry reads"),
            ("skip unit/geo | a | b", "not a kind"),
            ("exclude unit | a | b", "no file `unit`"),
            ("config unit | lease | b", "needs a value"),
        ] {
            assert!(parsed(text).unwrap_err().contains(cause), "{text}");
        }
    }
}
