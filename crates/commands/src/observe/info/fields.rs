//! The format of INFO.

use std::fmt::{Display, Write};

/// The text of INFO as it is being written.
#[derive(Default)]
pub struct Fields(pub(super) String);

impl Fields {
    /// Adds the line `name:value`. Line breaks in either become spaces.
    pub fn add(&mut self, name: impl Display, value: impl Display) {
        let start = self.0.len();
        _ = write!(self.0, "{name}:{value}");
        if self.0[start..].contains(['\r', '\n']) {
            let line = self.0.split_off(start).replace(['\r', '\n'], " ");
            self.0 += &line;
        }
        self.0 += "\r\n";
    }

    /// Adds a field whose value is 1 or 0.
    pub fn flag(&mut self, name: &str, value: bool) {
        self.add(name, u8::from(value));
    }

    /// Adds a size, and the same as `name_human` in a fitting unit.
    pub fn bytes(&mut self, name: &str, bytes: u64) {
        self.add(name, bytes);
        let human = match bytes.max(1).ilog(1024) as usize {
            0 => format!("{bytes}B"),
            power => {
                format!("{:.2}{}", bytes as f64 / (1_u64 << (10 * power)) as f64, &"BKMGTPE"[power..=power])
            }
        };
        self.add(format_args!("{name}_human"), human);
    }
}
