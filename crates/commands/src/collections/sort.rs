//! SORT and SORT_RO.

use std::cmp::Ordering;
use std::ops::Range;

use redoubt_resp::{OwnedArgs, key_slot, parse_f64, pattern_slot};
use redoubt_store::{ListLoader, ValueRef};

use super::hash::Visible;
use super::{propagate_with, store_result};
use crate::acl;
use crate::prelude::*;
use crate::{Origin, Span, Start};

const SOURCE: KeySpec = KeySpec::at(1, Access::READS);
const PATTERNS: KeySpec = KeySpec { start: Start::Unknown, span: Span::Unknown, access: Access::READS };
const DESTINATION: KeySpec = KeySpec { access: Access::OVERWRITES, ..PATTERNS };
const CATEGORIES: Categories =
    Categories::LIST.union(Categories::SET).union(Categories::SORTEDSET).union(Categories::DANGEROUS);

pub const COMMANDS: &[Command] = &[
    Command::new("sort", AtLeast(2), |cx, args, reply| sort(cx, args, reply, Storing::Allowed))
        .flags(&[WRITE, DENYOOM])
        .category(CATEGORIES)
        .keys(&[SOURCE, PATTERNS, DESTINATION])
        .key_finder(find_keys)
        .doc(
            "key [BY pattern] [LIMIT offset count] [GET pattern [GET pattern ...]] [ASC|DESC] \
             [ALPHA] [STORE destination]",
            "Lists or stores the elements of a list, set or sorted set in order.",
        ),
    Command::new("sort_ro", AtLeast(2), |cx, args, reply| sort(cx, args, reply, Storing::Forbidden))
        .flags(&[READONLY])
        .category(CATEGORIES)
        .keys(&[SOURCE, PATTERNS])
        .key_finder(|_, visit| visit(1, SOURCE.access))
        .doc(
            "key [BY pattern] [LIMIT offset count] [GET pattern [GET pattern ...]] [ASC|DESC] [ALPHA]",
            "Lists the elements of a list, set or sorted set in order.",
        ),
];

/// The source, and the last destination.
fn find_keys(words: &[&[u8]], visit: &mut dyn FnMut(usize, Access)) {
    visit(1, SOURCE.access);
    let (mut at, mut destination) = (2, None);
    while at + 1 < words.len() {
        let option = Keyword::new(words[at]);
        destination = (option.as_str() == "STORE").then_some(at + 1).or(destination);
        at += match option.as_str() {
            "LIMIT" => 3,
            "BY" | "GET" | "STORE" => 2,
            _ => 1,
        };
    }
    destination.into_iter().for_each(|at| visit(at, DESTINATION.access));
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Storing {
    Allowed,
    Forbidden,
}

#[derive(Default)]
struct Request<'a> {
    by: Option<Pattern<'a>>,
    /// Set by a BY pattern that has no `*`.
    keeps_order: bool,
    is_descending: bool,
    is_alphabetic: bool,
    limit: Option<(i64, i64)>,
    gets: Vec<Pattern<'a>>,
    destination: Option<&'a [u8]>,
}

fn sort(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply, storing: Storing) -> Result {
    let mut request = Request::parse(cx, args, storing)?;
    let source = request.load(cx, args[1])?;
    let mut elements = source.words();
    if !request.keeps_order {
        elements = request.sorted(cx, elements)?;
    }
    if request.gets.is_empty() {
        request.gets.push(Pattern::Itself);
    }
    let Some(destination) = request.destination else {
        reply.array(elements.len() * request.gets.len());
        for element in elements {
            request.gets.iter().for_each(|get| reply.optional_bulk(get.look_up(cx, element)));
            cx.check_output(reply)?;
        }
        return Ok(());
    };
    let mut result = ListLoader::new(&cx.limits());
    for element in elements {
        request.gets.iter().for_each(|get| result.push(get.look_up(cx, element).unwrap_or_default()));
    }
    let result = result.finish();
    // Elements whose BY strings are equal keep the order of the source, and a replica's set has its own.
    let explicit =
        (request.is_alphabetic && request.by.is_some() && !result.is_empty()).then(|| result.clone());
    store_result(cx, destination, result, "sortstore", reply);
    if let Some(list) = explicit {
        cx.propagate(&[b"DEL", destination]);
        propagate_with(cx, &[b"RPUSH", destination], list.iter());
    }
    Ok(())
}

impl<'a> Request<'a> {
    fn parse(cx: &Context<'_>, args: &'a Args<'_>, storing: Storing) -> Result<Self> {
        let mut request = Self::default();
        let mut options = Options::new(&args[2..]);
        while let Some(option) = options.keyword() {
            match option.as_str() {
                "ASC" => request.is_descending = false,
                "DESC" => request.is_descending = true,
                "ALPHA" => request.is_alphabetic = true,
                "LIMIT" => {
                    let (offset, count) = (options.value()?, options.value()?);
                    request.limit = Some((parse::integer(offset)?, parse::integer(count)?));
                }
                "STORE" if storing == Storing::Allowed => request.destination = Some(options.value()?),
                "BY" => match options.value()? {
                    word if word.contains(&b'*') => request.by = Some(Pattern::parse(cx, args, "BY", word)?),
                    _ => request.keeps_order = true,
                },
                "GET" => request.gets.push(Pattern::parse(cx, args, "GET", options.value()?)?),
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(request)
    }

    /// Copies the elements of `key`: all of them, or where their order is kept, those that are asked for.
    fn load(&mut self, cx: &mut Context<'_>, key: &[u8]) -> Result<OwnedArgs> {
        let must_be_repeatable = self.destination.is_some() || cx.origin() == Origin::Script;
        let Some(entry) = cx.entry(key, Lookup::Read) else { return Ok(OwnedArgs::default()) };
        if matches!(entry.value(), ValueRef::Set(_)) && self.keeps_order && must_be_repeatable {
            (self.keeps_order, self.is_alphabetic, self.by) = (false, true, None);
        }
        let wanted = |len| if self.keeps_order { self.window(len) } else { 0..len };
        let mirrored = |len| len - wanted(len).end..len - wanted(len).start;
        let is_reversed = self.keeps_order && self.is_descending;
        Ok(match entry.value() {
            ValueRef::List(list) if is_reversed => {
                Vec::from_iter(list.range(mirrored(list.len()))).iter().rev().collect()
            }
            ValueRef::List(list) => list.range(wanted(list.len())).collect(),
            ValueRef::SortedSet(set) if is_reversed => {
                set.range_reversed(mirrored(set.len())).map(|(name, _)| name).collect()
            }
            ValueRef::SortedSet(set) => set.range(wanted(set.len())).map(|(name, _)| name).collect(),
            ValueRef::Set(set) => {
                set.iter().take(wanted(set.len()).end).skip(wanted(set.len()).start).collect()
            }
            _ => return Err(Error::WRONG_TYPE),
        })
    }

    /// The positions, among `len`, that LIMIT selects.
    fn window(&self, len: usize) -> Range<usize> {
        let (offset, count) = self.limit.unwrap_or((0, -1));
        let start = usize::try_from(offset).unwrap_or(0).min(len);
        start..start + usize::try_from(count).unwrap_or(len).min(len - start)
    }

    /// The elements that LIMIT selects, in order. Only those are fully sorted.
    fn sorted<'e>(&self, cx: &mut Context<'_>, elements: Vec<&'e [u8]>) -> Result<Vec<&'e [u8]>> {
        let weighed = elements.iter().enumerate().map(|(at, element)| Ok((self.weigh(cx, element)?, at)));
        let mut rows = weighed.collect::<Result<Vec<_>>>()?;
        let compare = |(left, left_at): &(Weight, usize), (right, right_at): &(Weight, usize)| {
            let by_element = || elements[*left_at].cmp(elements[*right_at]);
            let order = match (left, right) {
                (Weight::Number(left), Weight::Number(right)) => left.total_cmp(right).then_with(by_element),
                (Weight::Text(left), Weight::Text(right)) => left.cmp(right),
                _ => by_element(),
            };
            (if self.is_descending { Ordering::reverse(order) } else { order }).then(left_at.cmp(right_at))
        };
        let window = self.window(rows.len());
        if window.end < rows.len() {
            rows.select_nth_unstable_by(window.end, compare);
            rows.truncate(window.end);
        }
        if (1..rows.len()).contains(&window.start) {
            rows.select_nth_unstable_by(window.start, compare);
        }
        rows[window.clone()].sort_unstable_by(compare);
        Ok(rows[window].iter().map(|&(_, at)| elements[at]).collect())
    }

    fn weigh(&self, cx: &mut Context<'_>, element: &[u8]) -> Result<Weight> {
        let text = self.by.unwrap_or(Pattern::Itself).look_up(cx, element);
        Ok(match text {
            _ if self.is_alphabetic && self.by.is_none() => Weight::Itself,
            _ if self.is_alphabetic => Weight::Text(text.map(Box::from)),
            None | Some([]) => Weight::Number(0.0),
            Some(text) => {
                let complaint = Error::fixed("ERR One or more scores can't be converted into double");
                // Adding zero turns -0 into 0, with which it has to tie.
                Weight::Number(parse_f64(text.trim_ascii_start()).ok_or(complaint)? + 0.0)
            }
        })
    }
}

/// What an element is sorted by. All the elements of one sort have the same kind.
enum Weight {
    Itself,
    Number(f64),
    Text(Option<Box<[u8]>>),
}

/// The argument of BY or GET.
#[derive(Clone, Copy)]
enum Pattern<'a> {
    /// `#`.
    Itself,
    /// One with no `*`.
    Nothing,
    /// `prefix*suffix`, or `prefix*suffix->field`.
    Key { prefix: &'a [u8], suffix: &'a [u8], field: Option<&'a [u8]> },
}

impl<'a> Pattern<'a> {
    /// Reads `word`, unless the keys that it names could lie on another node or be closed to the user.
    fn parse(cx: &Context<'_>, args: &Args<'_>, option: &str, word: &'a [u8]) -> Result<Self> {
        if word == b"#" {
            return Ok(Self::Itself);
        }
        if cx.engine.config.cluster_enabled && pattern_slot(word) != Some(key_slot(args[1])) {
            return Err(Error::new(format_args!(
                "{option} option of SORT denied in Cluster mode when keys formed by the pattern may be \
             in different slots."
            )));
        }
        if !acl::may_read_all_keys(cx, args) {
            return Err(Error::new(format_args!(
                "{option} option of SORT denied due to insufficient ACL permissions."
            )));
        }
        let Some(star) = word.iter().position(|&byte| byte == b'*') else { return Ok(Self::Nothing) };
        let (prefix, rest) = (&word[..star], &word[star + 1..]);
        Ok(match rest.windows(2).position(|pair| pair == b"->").filter(|arrow| arrow + 2 < rest.len()) {
            Some(arrow) => Self::Key { prefix, suffix: &rest[..arrow], field: Some(&rest[arrow + 2..]) },
            None => Self::Key { prefix, suffix: rest, field: None },
        })
    }

    /// What the pattern gives for `element`. A key of the wrong type gives nothing.
    fn look_up<'r>(self, cx: &'r mut Context<'_>, element: &'r [u8]) -> Option<&'r [u8]> {
        match self {
            Self::Itself => Some(element),
            Self::Nothing => None,
            Self::Key { prefix, suffix, field } => {
                let key = [prefix, element, suffix].concat();
                match field {
                    Some(field) => Visible::at(cx, &key, Lookup::Read).ok()?.value(field),
                    None => cx.string(&key, Lookup::Read).ok()?,
                }
            }
        }
    }
}
