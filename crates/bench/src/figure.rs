//! One measurement, and what it should reach.

use std::fmt;
use std::time::Duration;

/// What a trial measured for one program in one round. Figures of one name make up a row.
#[derive(Clone, Debug)]
pub struct Figure {
    pub name: String,
    pub value: f64,
    pub unit: Unit,
    pub goal: Option<Goal>,
    /// The value that a server which does nothing reaches.
    pub limit: Option<f64>,
}

impl Figure {
    pub fn new(name: impl Into<String>, value: f64, unit: Unit) -> Self {
        Self { name: name.into(), value, unit, goal: None, limit: None }
    }

    pub fn duration(name: impl Into<String>, duration: Duration) -> Self {
        Self::new(name, duration.as_secs_f64() * 1e3, Unit::Milliseconds)
    }

    pub fn goal(self, goal: Goal) -> Self {
        Self { goal: Some(goal), ..self }
    }
}

/// What a value counts. More is better for a rate, and less for all the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    PerSecond,
    Milliseconds,
    Bytes,
    Mebibytes,
    Percent,
    Times,
    Count,
}

impl Unit {
    pub fn more_is_better(self) -> bool {
        self == Self::PerSecond
    }

    /// `value` to three digits or so, with its unit.
    pub fn show(self, value: f64) -> String {
        let (value, suffix) = match self {
            Self::PerSecond => (value / 1e3, "k/s"),
            Self::Milliseconds => (value, " ms"),
            Self::Bytes => (value, " B"),
            Self::Mebibytes => (value, " MiB"),
            Self::Percent => (value, "%"),
            Self::Times => (value, "×"),
            Self::Count => return format!("{value:.0}"),
        };
        let decimals = [100.0, 10.0].iter().filter(|&&bound| value.abs() < bound).count();
        format!("{value:.decimals$}{suffix}")
    }
}

/// A bound on Redoubt's figure. A ratio is that figure divided by the better peer's.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Goal {
    RatioAtLeast(f64),
    RatioAtMost(f64),
    /// In the figure's own unit.
    AtMost(f64),
}

impl Goal {
    /// Whether it is met, if that can be told.
    pub fn is_met(self, value: Option<f64>, ratio: Option<f64>) -> Option<bool> {
        Some(match self {
            Self::RatioAtLeast(bound) => ratio? >= bound,
            Self::RatioAtMost(bound) => ratio? <= bound,
            Self::AtMost(bound) => value? <= bound,
        })
    }
}

impl fmt::Display for Goal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::RatioAtLeast(bound) => write!(f, "ratio ≥ {bound}"),
            Self::RatioAtMost(bound) => write!(f, "ratio ≤ {bound}"),
            Self::AtMost(bound) => write!(f, "≤ {bound}"),
        }
    }
}
