//! The area of a search, and the few cells that cover it.
//!
//! The cells and their order are those that Redis picks, because they decide the order of an unsorted
//! reply, and which members `COUNT n ANY` takes.

use super::cell::{Cell, FINEST_LEVEL};
use super::point::{EARTH_RADIUS, Point};

/// Half the width of the Mercator map, in metres.
const HALF_MAP: f64 = 20_037_726.37;
/// The centre's cell and its neighbours, as steps east and north.
const NEIGHBOURHOOD: [(i32, i32); 9] =
    [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];

/// A shape around a centre.
#[derive(Clone, Copy, Debug)]
pub struct Area {
    pub centre: Point,
    pub shape: Shape,
}

/// In metres.
#[derive(Clone, Copy, Debug)]
pub enum Shape {
    Circle { radius: f64 },
    Box { width: f64, height: f64 },
}

/// How far an area extends, in degrees.
struct Bounds {
    west: f64,
    east: f64,
    south: f64,
    north: f64,
}

impl Area {
    /// The distance from the centre to `point`, if that lies inside.
    pub fn distance_if_inside(&self, point: Point) -> Option<f64> {
        match self.shape {
            Shape::Circle { radius } => {
                Some(self.centre.distance_to(point)).filter(|&metres| metres <= radius)
            }
            Shape::Box { width, height } => {
                let corner = Point { longitude: self.centre.longitude, latitude: point.latitude };
                let is_inside = corner.distance_to(self.centre) <= height / 2.0
                    && point.distance_to(corner) <= width / 2.0;
                is_inside.then(|| self.centre.distance_to(point))
            }
        }
    }

    /// At most nine distinct cells.
    pub fn cells(&self) -> Vec<Cell> {
        let (bounds, mut level) = (self.bounds(), self.level());
        if level > 1 && !bounds.is_within_neighbours_of(Cell::around(self.centre, level)) {
            level -= 1;
        }
        let (middle, mut cells) = (Cell::around(self.centre, level), Vec::new());
        for (east, north) in NEIGHBOURHOOD {
            let cell = middle.moved(east, north);
            // On the coarsest grid the neighbours on both sides are the same cell.
            if (level == 1 || bounds.leaves(middle, east, north)) && !cells.contains(&cell) {
                cells.push(cell);
            }
        }
        cells
    }

    /// The grid whose cells are somewhat larger than the area.
    fn level(&self) -> u32 {
        let reach = match self.shape {
            Shape::Circle { radius } => radius,
            Shape::Box { width, height } => (width / 2.0).hypot(height / 2.0),
        };
        let doubled = std::iter::successors(Some(reach), |reach| Some(reach * 2.0));
        let doublings = doubled.take(64).take_while(|&reach| reach < HALF_MAP).count();
        // Cells narrow towards the poles.
        let polar = [66.0, 80.0].iter().filter(|&&latitude| self.centre.latitude.abs() > latitude).count();
        (doublings.saturating_sub(1 + polar) as u32).clamp(1, FINEST_LEVEL)
    }

    fn bounds(&self) -> Bounds {
        let (half_width, half_height) = match self.shape {
            Shape::Circle { radius } => (radius, radius),
            Shape::Box { width, height } => (width / 2.0, height / 2.0),
        };
        let Point { longitude, latitude } = self.centre;
        let up = (half_height / EARTH_RADIUS).to_degrees();
        // A width spans the most degrees on the side nearer the pole.
        let across = (half_width / EARTH_RADIUS / (latitude.abs() + up).to_radians().cos()).to_degrees();
        Bounds {
            west: longitude - across,
            east: longitude + across,
            south: latitude - up,
            north: latitude + up,
        }
    }
}

impl Bounds {
    fn is_within_neighbours_of(&self, cell: Cell) -> bool {
        cell.moved(0, 1).latitudes().end >= self.north
            && cell.moved(0, -1).latitudes().start <= self.south
            && cell.moved(1, 0).longitudes().end >= self.east
            && cell.moved(-1, 0).longitudes().start <= self.west
    }

    /// Whether it reaches out of `cell` in this direction.
    fn leaves(&self, cell: Cell, east: i32, north: i32) -> bool {
        let (longitudes, latitudes) = (cell.longitudes(), cell.latitudes());
        (east >= 0 || self.west <= longitudes.start)
            && (east <= 0 || self.east >= longitudes.end)
            && (north >= 0 || self.south <= latitudes.start)
            && (north <= 0 || self.north >= latitudes.end)
    }
}
