//! What two correct servers' replies to the same command have in common.

use std::mem::discriminant;

use redoubt_resp::{Frame, parse_f64};

/// How far two correct servers' replies to a command agree. Errors always agree word for word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Agreement {
    /// In every byte.
    Exact,
    /// But for the order of the elements.
    Unordered,
    /// But for the order of the pairs.
    UnorderedPairs,
    /// But for the order of the elements, if both pages are whole scans; otherwise only in being pages.
    Scan,
    /// But for the clock, in large integers, and the last digits of fractions.
    Near,
    /// In types and lengths only.
    Shape,
}

impl Agreement {
    /// Whether two replies agree this far.
    pub fn holds(self, left: &Frame, right: &Frame) -> bool {
        match (self, left, right) {
            _ if left == right => true,
            _ if discriminant(left) != discriminant(right) => false,
            (Self::Exact, ..) | (_, Frame::Error(_), _) => false,
            (Self::Unordered, ..) => same_groups(left, right, 1),
            (Self::UnorderedPairs, ..) => same_groups(left, right, 2),
            (Self::Scan, ..) => match (left.as_array(), right.as_array()) {
                (Some([left_cursor, left]), Some([right_cursor, right])) => {
                    [left_cursor, right_cursor].iter().any(|cursor| cursor.as_integer() != Some(0))
                        || same_groups(left, right, 1)
                }
                _ => false,
            },
            (Self::Near | Self::Shape, ..) => match (elements(left), elements(right)) {
                (Some(left), Some(right)) => {
                    left.len() == right.len() && left.iter().zip(right).all(|(a, b)| self.holds(a, b))
                }
                _ => self == Self::Shape || are_near(left, right),
            },
        }
    }
}

fn elements(frame: &Frame) -> Option<Vec<&Frame>> {
    match frame {
        Frame::Map(pairs) => Some(pairs.iter().flat_map(|(name, value)| [name, value]).collect()),
        other => other.as_array().map(Vec::from_iter),
    }
}

fn same_groups(left: &Frame, right: &Frame, size: usize) -> bool {
    let sorted = |frame| {
        let mut groups: Vec<_> = elements(frame)?.chunks(size).map(|group| format!("{group:?}")).collect();
        groups.sort();
        Some(groups)
    };
    sorted(left).is_some_and(|left| Some(left) == sorted(right))
}

fn are_near(left: &Frame, right: &Frame) -> bool {
    let fraction = |frame: &Frame| match frame {
        Frame::Double(value) => Some(*value),
        other => parse_f64(other.as_bytes()?),
    };
    match (left, right) {
        // Ten seconds, at the least times to live that are generated: 10^6 s and 10^9 ms.
        (Frame::Integer(left), Frame::Integer(right)) => {
            left.abs_diff(*right) <= (left.unsigned_abs() / 100_000).min(10_000)
        }
        _ => fraction(left).zip(fraction(right)).is_some_and(|(left, right)| (left - right).abs() < 1e-12),
    }
}

#[cfg(test)]
mod tests {
    use super::Agreement::*;
    use super::*;

    #[test]
    fn each_agreement_forgives_only_its_own_kind_of_difference() {
        let list = |text: &str| Frame::Array(text.bytes().map(|byte| Frame::Bulk(vec![byte])).collect());
        let page = |cursor: &str, text| Frame::Array(vec![Frame::Bulk(cursor.into()), list(text)]);
        for (agreement, reply, alike, unlike) in [
            (Exact, list("ab"), list("ab"), list("ba")),
            (Unordered, list("aab"), list("aba"), list("abb")),
            (UnorderedPairs, list("a1b2"), list("b2a1"), list("a2b1")),
            (Scan, page("0", "ab"), page("8", "a"), page("0", "a")),
            (Near, Frame::Integer(1_000_000), Frame::Integer(1_000_001), Frame::Integer(1_000_100)),
            (Near, Frame::Integer(-1), Frame::Integer(-1), Frame::Integer(-2)),
            (Shape, list("ab"), list("cd"), list("abc")),
            (Shape, Frame::Error("a".into()), Frame::Error("a".into()), Frame::Error("b".into())),
        ] {
            assert!(agreement.holds(&reply, &alike), "{agreement:?} {alike:?}");
            assert!(!agreement.holds(&reply, &unlike), "{agreement:?} {unlike:?}");
        }
    }
}
