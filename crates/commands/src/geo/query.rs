//! The arguments of the six search commands.

use redoubt_resp::parse_f64;
use redoubt_store::SortedSet;

use super::area::{Area, Shape};
use super::point::Point;
use super::{parse_point, parse_unit, position};
use crate::prelude::*;

/// How a command gives its area.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// A point and a radius, after the key.
    AroundPoint,
    /// A member and a radius, after the key.
    AroundMember,
    /// In options.
    Search,
}

/// Where a command may put its result, other than in the reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Storing {
    Never,
    /// In a key that an option names.
    Optional,
    /// In its first key.
    Always,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    Nearest,
    Farthest,
}

/// A search, and what to do with the places that it finds.
#[derive(Debug, Default)]
pub struct Query<'a> {
    origin: Option<Origin>,
    shape: Option<Shape>,
    /// In metres.
    pub unit: f64,
    pub order: Option<Order>,
    pub count: Option<usize>,
    /// Whether any `count` places will do, rather than the nearest.
    pub takes_any: bool,
    pub with_distance: bool,
    pub with_score: bool,
    pub with_point: bool,
    pub destination: Option<&'a [u8]>,
    pub stores_distance: bool,
}

#[derive(Clone, Copy, Debug)]
enum Origin {
    Point(Point),
    /// It has no position when the key is absent.
    Member(Option<Point>),
}

impl<'a> Query<'a> {
    /// Parses the whole command, which searches `places`.
    pub fn parse(
        words: &'a [&'a [u8]],
        form: Form,
        storing: Storing,
        places: Option<&SortedSet>,
    ) -> Result<Self> {
        let mut query =
            Self { destination: (storing == Storing::Always).then_some(words[1]), ..Self::default() };
        let mut options = Options::new(&words[storing.source_index() + 1..]);
        match form {
            Form::AroundPoint => {
                query.read_point(&mut options).and_then(|()| query.read_circle(&mut options))?
            }
            Form::AroundMember if places.is_none() => options = Options::new(&options.rest()[3..]),
            Form::AroundMember => {
                query.read_member(&mut options, places).and_then(|()| query.read_circle(&mut options))?;
            }
            Form::Search => {}
        }
        while let Some(keyword) = options.keyword() {
            match (keyword.as_str(), storing) {
                ("WITHDIST", _) => query.with_distance = true,
                ("WITHHASH", _) => query.with_score = true,
                ("WITHCOORD", _) => query.with_point = true,
                ("ANY", _) => query.takes_any = true,
                ("ASC", _) => query.order = Some(Order::Nearest),
                ("DESC", _) => query.order = Some(Order::Farthest),
                ("COUNT", _) => query.count = Some(parse_count(options.value()?)?),
                ("STOREDIST", Storing::Always) => query.stores_distance = true,
                (option @ ("STORE" | "STOREDIST"), Storing::Optional) => {
                    (query.destination, query.stores_distance) =
                        (Some(options.value()?), option == "STOREDIST");
                }
                (option, _) if form == Form::Search => query.read_area(option, &mut options, places)?,
                _ => return Err(Error::SYNTAX),
            }
        }
        query.check(words[0], form).map(|()| query)
    }

    /// Where to search, unless the key is absent.
    pub fn area(&self) -> Option<Area> {
        let (Origin::Point(centre) | Origin::Member(Some(centre))) = self.origin? else { return None };
        Some(Area { centre, shape: self.shape? })
    }

    /// How many facts follow each member's name in the reply.
    pub fn details(&self) -> usize {
        [self.with_distance, self.with_score, self.with_point].into_iter().map(usize::from).sum()
    }

    fn read_area(&mut self, option: &str, options: &mut Options<'_>, places: Option<&SortedSet>) -> Result {
        match (option, self.origin, self.shape) {
            ("FROMMEMBER", None | Some(Origin::Member(_)), _) => self.read_member(options, places),
            ("FROMLONLAT", None | Some(Origin::Point(_)), _) => self.read_point(options),
            ("BYRADIUS", _, None | Some(Shape::Circle { .. })) => self.read_circle(options),
            ("BYBOX", _, None | Some(Shape::Box { .. })) => self.read_box(options),
            _ => Err(Error::SYNTAX),
        }
    }

    fn read_point(&mut self, options: &mut Options<'_>) -> Result {
        self.origin = Some(Origin::Point(parse_point(options.value()?, options.value()?)?));
        Ok(())
    }

    fn read_member(&mut self, options: &mut Options<'_>, places: Option<&SortedSet>) -> Result {
        let centre = position(places, options.value()?);
        if places.is_some() && centre.is_none() {
            return Err(Error::fixed("ERR could not decode requested zset member"));
        }
        self.origin = Some(Origin::Member(centre));
        Ok(())
    }

    fn read_circle(&mut self, options: &mut Options<'_>) -> Result {
        let (radius, unit) = (options.value()?, options.value()?);
        let radius = parse_length(radius, "radius")?;
        if radius < 0.0 {
            return Err(Error::fixed("ERR radius cannot be negative"));
        }
        self.unit = parse_unit(unit)?;
        self.shape = Some(Shape::Circle { radius: radius * self.unit });
        Ok(())
    }

    fn read_box(&mut self, options: &mut Options<'_>) -> Result {
        let (width, height, unit) = (options.value()?, options.value()?, options.value()?);
        let (width, height) = (parse_length(width, "width")?, parse_length(height, "height")?);
        if width < 0.0 || height < 0.0 {
            return Err(Error::fixed("ERR height or width cannot be negative"));
        }
        self.unit = parse_unit(unit)?;
        self.shape = Some(Shape::Box { width: width * self.unit, height: height * self.unit });
        Ok(())
    }

    fn check(&self, name: &[u8], form: Form) -> Result {
        let lacks = |what| {
            Err(Error::new(format_args!("exactly one of {what} can be specified for {}", excerpt(name))))
        };
        if self.destination.is_some() && self.details() > 0 {
            let culprit = if form == Form::Search { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
            Err(Error::new(format_args!(
                "{culprit} is not compatible with WITHDIST, WITHHASH and WITHCOORD options"
            )))
        } else if form == Form::Search && self.origin.is_none() {
            lacks("FROMMEMBER or FROMLONLAT")
        } else if form == Form::Search && self.shape.is_none() {
            lacks("BYRADIUS and BYBOX")
        } else if self.takes_any && self.count.is_none() {
            Err(Error::fixed("ERR the ANY argument requires COUNT argument"))
        } else {
            Ok(())
        }
    }
}

impl Storing {
    /// Which word is the key to search.
    pub fn source_index(self) -> usize {
        if self == Self::Always { 2 } else { 1 }
    }
}

fn parse_length(word: &[u8], what: &str) -> Result<f64> {
    parse_f64(word).ok_or_else(|| Error::new(format_args!("need numeric {what}")))
}

fn parse_count(word: &[u8]) -> Result<usize> {
    let count = usize::try_from(parse::integer(word)?).ok().filter(|&count| count > 0);
    count.ok_or(Error::fixed("ERR COUNT must be > 0"))
}
