//! Geohashes: a grid over the map, whose cells are numbered so that each one covers a range of scores.

use std::ops::{Range, RangeInclusive};

use super::point::{LATITUDES, LONGITUDES, Point};

/// How often each axis is halved for a score, which so has 52 bits and fits a double exactly.
pub const FINEST_LEVEL: u32 = 26;

/// A cell of the grid whose axes are halved `level` times.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cell {
    column: u32,
    row: u32,
    level: u32,
}

impl Cell {
    /// The cell that holds `point`.
    pub fn around(point: Point, level: u32) -> Self {
        let (column, row) =
            (index(point.longitude, LONGITUDES, level), index(point.latitude, LATITUDES, level));
        Self { column, row, level }
    }

    /// The finest cell, from its score.
    pub fn from_score(score: f64) -> Self {
        // A negative score is no place at all, but Redis decodes its two's complement.
        let number = if score < 0.0 { score as i64 as u64 } else { score as u64 };
        Self { column: gather(number >> 1), row: gather(number), level: FINEST_LEVEL }
    }

    /// The scores of the points in it.
    pub fn scores(self) -> Range<f64> {
        let score = |number: u64| (number << (2 * (FINEST_LEVEL - self.level))) as f64;
        score(self.number())..score(self.number() + 1)
    }

    /// The cell so many columns east and rows north, around the edges of the map.
    pub fn moved(self, east: i32, north: i32) -> Self {
        let step =
            |index: u32, by| if by == 0 { index } else { index.wrapping_add_signed(by) % (1 << self.level) };
        Self { column: step(self.column, east), row: step(self.row, north), ..self }
    }

    pub fn longitudes(self) -> Range<f64> {
        degrees(self.column, LONGITUDES, self.level)
    }

    pub fn latitudes(self) -> Range<f64> {
        degrees(self.row, LATITUDES, self.level)
    }

    pub fn centre(self) -> Point {
        let middle = |range: Range<f64>, axis: RangeInclusive<f64>| {
            ((range.start + range.end) / 2.0).clamp(*axis.start(), *axis.end())
        };
        Point {
            longitude: middle(self.longitudes(), LONGITUDES),
            latitude: middle(self.latitudes(), LATITUDES),
        }
    }

    fn number(self) -> u64 {
        scatter(self.column) << 1 | scatter(self.row)
    }
}

/// The usual textual geohash, whose grid reaches the poles. A score holds nothing for its last letter.
pub fn standard_geohash(point: Point) -> [u8; 11] {
    const LETTERS: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
    let row = index(point.latitude, -90.0..=90.0, FINEST_LEVEL);
    let number = Cell { row, ..Cell::around(point, FINEST_LEVEL) }.number();
    std::array::from_fn(|at| {
        47_usize.checked_sub(5 * at).map_or(b'0', |shift| LETTERS[(number >> shift) as usize % 32])
    })
}

fn index(degrees: f64, axis: RangeInclusive<f64>, level: u32) -> u32 {
    ((degrees - axis.start()) / (axis.end() - axis.start()) * f64::from(1 << level)) as u32
}

fn degrees(index: u32, axis: RangeInclusive<f64>, level: u32) -> Range<f64> {
    let edge = |index: f64| axis.start() + index / f64::from(1 << level) * (axis.end() - axis.start());
    edge(f64::from(index))..edge(f64::from(index) + 1.0)
}

/// `MASKS[n]` keeps alternate groups of 2ⁿ bits.
const MASKS: [u64; 6] = [
    0x5555_5555_5555_5555,
    0x3333_3333_3333_3333,
    0x0f0f_0f0f_0f0f_0f0f,
    0x00ff_00ff_00ff_00ff,
    0x0000_ffff_0000_ffff,
    0x0000_0000_ffff_ffff,
];

/// Moves bit `n` to bit `2n`.
fn scatter(index: u32) -> u64 {
    (0..5).rfold(index.into(), |bits: u64, n| (bits | bits << (1 << n)) & MASKS[n])
}

/// Moves bit `2n` to bit `n`.
fn gather(number: u64) -> u32 {
    (0..5).fold(number & MASKS[0], |bits, n| (bits | bits >> (1 << n)) & MASKS[n + 1]) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn palermo_has_the_score_and_geohash_that_redis_gives_it() {
        let score =
            Cell::around(Point { longitude: 13.361389, latitude: 38.115556 }, FINEST_LEVEL).scores().start;
        assert_eq!(score, 3_479_099_956_230_698.0);
        assert_eq!(&standard_geohash(Cell::from_score(score).centre()), b"sqc8b49rny0");
    }
}
