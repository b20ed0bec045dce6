//! Places on a spherical Earth.

use std::ops::RangeInclusive;

/// In metres, as Redis takes it.
pub const EARTH_RADIUS: f64 = 6_372_797.560_856;
pub const LONGITUDES: RangeInclusive<f64> = -180.0..=180.0;
/// What the Web Mercator projection covers.
pub const LATITUDES: RangeInclusive<f64> = -85.051_128_78..=85.051_128_78;

/// A place, in degrees.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

impl Point {
    pub fn is_on_the_map(self) -> bool {
        LONGITUDES.contains(&self.longitude) && LATITUDES.contains(&self.latitude)
    }

    /// In metres along a great circle, by the haversine formula.
    pub fn distance_to(self, other: Self) -> f64 {
        let (from, to) = (self.latitude.to_radians(), other.latitude.to_radians());
        let across = ((other.longitude.to_radians() - self.longitude.to_radians()) / 2.0).sin();
        if across == 0.0 {
            return EARTH_RADIUS * (to - from).abs();
        }
        let along = ((to - from) / 2.0).sin();
        // Rounding can take the haversine of antipodes just past 1.
        let haversine = (along * along + from.cos() * to.cos() * across * across).min(1.0);
        2.0 * EARTH_RADIUS * haversine.sqrt().asin()
    }
}
