//! Gathers a group's figures over the rounds, and prints them as a Markdown table.

use std::fmt;

use redoubt_testkit::Program;

use crate::PROGRAMS;
use crate::figure::{Figure, Goal, Unit};
use crate::groups::Group;

/// The rows of one group.
pub struct Table {
    pub group: &'static Group,
    pub rows: Vec<Row>,
    is_complete: bool,
}

/// Every figure of one name.
pub struct Row {
    pub name: String,
    pub unit: Unit,
    goal: Option<Goal>,
    samples: Vec<Sample>,
}

struct Sample {
    program: Program,
    round: usize,
    value: f64,
    limit: Option<f64>,
}

impl Table {
    pub fn new(group: &'static Group) -> Self {
        Self { group, rows: Vec::new(), is_complete: true }
    }

    /// Notes that a trial did not run, so that a mean would mislead.
    pub fn mark_incomplete(&mut self) {
        self.is_complete = false;
    }

    pub fn add(&mut self, program: Program, round: usize, figure: Figure) {
        let Figure { name, value, unit, goal, limit } = figure;
        let index = self.rows.iter().position(|row| row.name == name).unwrap_or_else(|| {
            self.rows.push(Row { name, unit, goal, samples: Vec::new() });
            self.rows.len() - 1
        });
        self.rows[index].samples.push(Sample { program, round, value, limit });
    }

    fn geometric_mean(&self, unit: Unit) -> Option<f64> {
        let ratios: Vec<_> =
            self.rows.iter().filter(|row| row.unit == unit).map(Row::ratio).collect::<Option<_>>()?;
        let mean = ratios.iter().map(|ratio| ratio.ln()).sum::<f64>() / ratios.len() as f64;
        self.is_complete.then_some(mean.exp())
    }
}

impl Row {
    /// The median over the rounds of Redoubt's figure divided by the better peer's.
    pub fn ratio(&self) -> Option<f64> {
        median(self.ratios())
    }

    fn of(&self, program: Program) -> impl Iterator<Item = &Sample> {
        self.samples.iter().filter(move |sample| sample.program == program)
    }

    fn value(&self, program: Program) -> Option<f64> {
        median(self.of(program).map(|sample| sample.value))
    }

    fn better_peer(&self) -> Option<Program> {
        let sign = if self.unit.more_is_better() { 1.0 } else { -1.0 };
        let peers = PROGRAMS[1..].iter().filter_map(|&peer| Some((peer, sign * self.value(peer)?)));
        peers.max_by(|a, b| a.1.total_cmp(&b.1)).map(|(peer, _)| peer)
    }

    fn ratios(&self) -> impl Iterator<Item = f64> {
        self.of(Program::Redoubt).filter_map(|ours| {
            let theirs = self.of(self.better_peer()?).find(|theirs| theirs.round == ours.round)?;
            Some(ours.value / theirs.value).filter(|ratio| ratio.is_finite())
        })
    }

    fn ratio_with_spread(&self) -> Option<String> {
        let (lowest, highest) = (self.ratios().reduce(f64::min)?, self.ratios().reduce(f64::max)?);
        Some(format!("**{:.2}** ({lowest:.2} to {highest:.2})", self.ratio()?))
    }

    fn limit(&self) -> Option<f64> {
        median(self.samples.iter().filter_map(|sample| sample.limit))
    }
}

fn median(values: impl Iterator<Item = f64>) -> Option<f64> {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    Some(f64::midpoint(*values.get(values.len() / 2)?, values[(values.len() - 1) / 2]))
}

fn verdict(goal: Goal, value: Option<f64>, ratio: Option<f64>) -> String {
    match goal.is_met(value, ratio) {
        Some(true) => format!("{goal}: met"),
        Some(false) => format!("{goal}: **missed**"),
        None => goal.to_string(),
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let has_limits = self.rows.iter().any(|row| row.limit().is_some());
        let mut columns = vec!["Row", "Redoubt", "Redis 8", "Valkey 9", "Ratio (spread)", "Goal"];
        columns.extend(has_limits.then_some("Do-nothing server"));
        writeln!(
            f,
            "### {}\n\n| {} |\n|{}",
            self.group.title,
            columns.join(" | "),
            "---|".repeat(columns.len())
        )?;
        for row in &self.rows {
            let show = |value: Option<f64>| value.map(|value| row.unit.show(value));
            let mut cells = vec![Some(row.name.clone())];
            cells.extend(PROGRAMS.map(|program| show(row.value(program))));
            cells.push(row.ratio_with_spread());
            cells.push(row.goal.map(|goal| verdict(goal, row.value(Program::Redoubt), row.ratio())));
            cells.extend(has_limits.then(|| show(row.limit())));
            writeln!(
                f,
                "| {} |",
                Vec::from_iter(cells.into_iter().map(Option::unwrap_or_default)).join(" | ")
            )?;
        }
        let Some((unit, goal)) = self.group.mean else { return Ok(()) };
        let Some(mean) = self.geometric_mean(unit) else { return Ok(()) };
        let padding = if has_limits { " |" } else { "" };
        writeln!(f, "| Geometric mean | | | | **{mean:.2}** | {} |{padding}", verdict(goal, None, Some(mean)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    static GROUP: Group =
        Group { name: "g", title: "G", mean: Some((Unit::PerSecond, Goal::RatioAtLeast(2.5))), trials: &[] };

    fn table(rows: &[(&str, Unit, [&[f64]; 3])]) -> Table {
        let mut table = Table::new(&GROUP);
        for &(name, unit, values) in rows {
            for (program, values) in PROGRAMS.into_iter().zip(values) {
                for (round, &value) in values.iter().enumerate() {
                    table.add(program, round, Figure::new(name, value, unit));
                }
            }
        }
        table
    }

    #[test]
    fn the_ratio_is_to_the_better_peer_round_by_round() {
        let values: [&[f64]; 3] = [&[8.0, 12.0, 40.0], &[2.0, 2.0, 2.0], &[4.0, 4.0, 8.0]];
        let table = table(&[("rate", Unit::PerSecond, values), ("size", Unit::Bytes, values)]);
        assert_eq!(table.rows[0].ratio_with_spread().unwrap(), "**3.00** (2.00 to 5.00)");
        assert_eq!(table.rows[1].ratio_with_spread().unwrap(), "**6.00** (4.00 to 20.00)");
    }

    #[test]
    fn the_mean_is_geometric_and_needs_every_trial() {
        let mut table = table(&[
            ("a", Unit::PerSecond, [&[1.0], &[1.0], &[]]),
            ("b", Unit::PerSecond, [&[4.0], &[1.0], &[]]),
            ("latency", Unit::Milliseconds, [&[9.0], &[1.0], &[]]),
        ]);
        assert!(table.to_string().contains("**2.00** | ratio ≥ 2.5: **missed**"), "{table}");
        table.mark_incomplete();
        assert!(!table.to_string().contains("mean"), "{table}");
    }
}
