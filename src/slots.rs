//! Sets of cluster slots.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

pub use redoubt_resp::SLOT_COUNT;

/// A set of slots, as ascending ranges that do not touch.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Slots(Vec<RangeInclusive<u16>>);

impl Slots {
    pub fn all() -> Slots {
        Slots::outside([])
    }

    pub fn intersection(&self, other: &Slots) -> Slots {
        let overlaps = self
            .0
            .iter()
            .flat_map(|a| other.0.iter().map(move |b| *a.start().max(b.start())..=*a.end().min(b.end())));
        Slots(overlaps.filter(|range| !range.is_empty()).collect())
    }

    pub fn ranges(&self) -> &[RangeInclusive<u16>] {
        &self.0
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(ExactSizeIterator::len).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = u16> {
        self.0.iter().cloned().flatten()
    }

    /// The slots that are in none of `sets`.
    pub fn outside<'a>(sets: impl IntoIterator<Item = &'a Slots>) -> Slots {
        let mut inside = vec![false; SLOT_COUNT];
        for range in sets.into_iter().flat_map(Slots::ranges) {
            inside[usize::from(*range.start())..=usize::from(*range.end())].fill(true);
        }
        (0..).zip(inside).filter_map(|(slot, inside)| (!inside).then_some(slot)).collect()
    }

    /// Adds a range that lies above all others.
    fn push(&mut self, range: RangeInclusive<u16>) {
        match self.0.last_mut() {
            Some(last) if last.end() + 1 == *range.start() => *last = *last.start()..=*range.end(),
            _ => self.0.push(range),
        }
    }
}

/// Collects slots that come in ascending order.
impl FromIterator<u16> for Slots {
    fn from_iter<I: IntoIterator<Item = u16>>(ascending: I) -> Self {
        let mut slots = Slots::default();
        ascending.into_iter().for_each(|slot| slots.push(slot..=slot));
        slots
    }
}

/// Reads a list such as `0-5460,6000-6000`.
impl FromStr for Slots {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let mut slots = Slots::default();
        for range in text.split_terminator(',') {
            let (start, end) = range.split_once('-').ok_or(())?;
            let (start, end): (u16, u16) = (start.parse().map_err(drop)?, end.parse().map_err(drop)?);
            let ascends = start <= end && slots.0.last().is_none_or(|last| *last.end() < start);
            if !ascends || usize::from(end) >= SLOT_COUNT {
                return Err(());
            }
            slots.push(start..=end);
        }
        Ok(slots)
    }
}

impl fmt::Display for Slots {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(
            &Vec::from_iter(self.0.iter().map(|range| format!("{}-{}", range.start(), range.end())))
                .join(","),
        )
    }
}

impl Serialize for Slots {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Slots {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?
            .parse()
            .map_err(|()| serde::de::Error::custom("a list of slots is malformed"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_are_merged_and_complemented() {
        let slots: Slots = "0-9,10-19,16383-16383".parse().unwrap();
        assert_eq!(slots.ranges(), [0..=19, 16383..=16383]);
        assert_eq!(slots.len(), 21);
        assert_eq!(Slots::outside([&slots]), "20-16382".parse().unwrap());
    }

    #[test]
    fn malformed_lists_are_refused() {
        for text in ["5", "9-1", "0-16384", "4-8,6-9", "a-b"] {
            assert_eq!(text.parse::<Slots>(), Err(()), "{text}");
        }
    }
}
