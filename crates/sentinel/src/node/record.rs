//! What a supervised node remembers across restarts.

use std::fmt;
use std::str::FromStr;

use redoubt_replication::Offset;

use crate::Epoch;
use crate::wire::{Fields, Malformed};

/// A supervised node's saved state. That it exists at all is what keeps a restarted primary closed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Record {
    pub(super) group: String,
    /// The newest configuration that the node has acted on.
    pub(super) epoch: Epoch,
    pub(super) was_primary: bool,
    /// The last reign whose stream the data is from.
    pub(super) data_epoch: Epoch,
    /// The offset at which that reign began.
    pub(super) reign_began: Offset,
}

/// The saved state cannot be read.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("its line '{0}' is missing or damaged")]
pub struct DamagedRecord(&'static str);

impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "group {}", self.group)?;
        writeln!(f, "epoch {}", self.epoch)?;
        writeln!(f, "data-epoch {}", self.data_epoch)?;
        writeln!(f, "reign-began {}", self.reign_began)?;
        writeln!(f, "primary {}", self.was_primary)
    }
}

impl FromStr for Record {
    type Err = DamagedRecord;

    fn from_str(text: &str) -> Result<Self, DamagedRecord> {
        let fields = Fields::from_words(&text.split_ascii_whitespace().collect::<Vec<_>>());
        let read = || {
            Ok(Self {
                group: fields.word("group")?,
                epoch: fields.epoch("epoch")?,
                data_epoch: fields.epoch("data-epoch")?,
                reign_began: fields.get("reign-began")?,
                was_primary: fields.get("primary")?,
            })
        };
        read().map_err(|Malformed(name)| DamagedRecord(name))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_reads_back_whole_or_not_at_all() {
        let record =
            Record { group: "queue".into(), epoch: 7, was_primary: true, data_epoch: 6, reign_began: 90 };
        let text = record.to_string();
        assert_eq!(text.parse(), Ok(record));
        for end in 0..text.trim_end().len() {
            assert!(text[..end].parse::<Record>().is_err(), "cut at {end}");
        }
    }
}
