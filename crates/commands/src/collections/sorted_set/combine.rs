//! The commands that combine several sorted sets, or sets.

use redoubt_store::{SortedSetLoader, ValueRef};

use crate::collections::algebra::{Aggregate, Operand, Operation, Scored, Source, count_common};
use crate::collections::element::{Detail, Element, write, write_header};
use crate::collections::{at_least, store_result};
use crate::prelude::*;

/// What becomes of the result.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Output {
    Listed,
    Stored,
    Counted,
}

/// The arguments from `numkeys` on, with the keys looked up.
struct Request<'a> {
    operation: Operation,
    operands: Vec<Operand<'a>>,
    aggregate: Aggregate,
    with_scores: bool,
    limit: usize,
}

impl<'a> Request<'a> {
    fn parse(cx: &'a mut Context<'_>, args: &Args<'_>, operation: Operation, output: Output) -> Result<Self> {
        let words = &args[if output == Output::Stored { 2 } else { 1 }..];
        let key_count @ 1.. = parse::integer(words[0])? else {
            let name = excerpt(args[0]).to_lowercase();
            return Err(Error::new(format_args!("at least 1 input key is needed for '{name}' command")));
        };
        let (keys, options) = words[1..].split_at_checked(key_count as usize).ok_or(Error::SYNTAX)?;
        let operands = look_up(cx, keys)?;
        let mut request =
            Self { operation, operands, aggregate: Aggregate::Sum, with_scores: false, limit: 0 };
        let combines_scores = operation != Operation::Difference && output != Output::Counted;
        let mut options = Options::new(options);
        while let Some(option) = options.keyword() {
            match option.as_str() {
                "WEIGHTS" if combines_scores && options.rest().len() >= keys.len() => {
                    for operand in &mut request.operands {
                        let weight = parse::float(options.value()?);
                        operand.weight =
                            weight.map_err(|_| Error::fixed("ERR weight value is not a float"))?;
                    }
                }
                "AGGREGATE" if combines_scores => request.aggregate = parse_aggregate(options.value()?)?,
                "WITHSCORES" if output == Output::Listed => request.with_scores = true,
                "LIMIT" if output == Output::Counted => {
                    request.limit = at_least(0, options.value()?, "ERR LIMIT can't be negative")?;
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(request)
    }

    /// The result, lowest score first.
    fn sorted_result(self) -> Vec<Scored<'a>> {
        let mut result = self.operation.apply(self.operands, self.aggregate);
        // Adding zero turns -0 into 0, with which it has to tie.
        result.iter_mut().for_each(|(_, score)| *score += 0.0);
        result.sort_unstable_by(|left, right| {
            left.1.total_cmp(&right.1).then_with(|| left.0[..].cmp(&right.0))
        });
        result
    }
}

fn parse_aggregate(word: &[u8]) -> Result<Aggregate> {
    match Keyword::new(word).as_str() {
        "SUM" => Ok(Aggregate::Sum),
        "MIN" => Ok(Aggregate::Min),
        "MAX" => Ok(Aggregate::Max),
        _ => Err(Error::SYNTAX),
    }
}

fn look_up<'a>(cx: &'a mut Context<'_>, keys: &[&[u8]]) -> Result<Vec<Operand<'a>>> {
    keys.iter().for_each(|key| _ = cx.find(key, Lookup::Read));
    let cx = &*cx;
    let source = |key: &&[u8]| match cx.peek(key).map(|entry| entry.value()) {
        None => Ok(Source::Missing),
        Some(ValueRef::Set(set)) => Ok(Source::Set(set)),
        Some(ValueRef::SortedSet(sorted)) => Ok(Source::Sorted(sorted)),
        Some(_) => Err(Error::WRONG_TYPE),
    };
    keys.iter().map(|key| source(key).map(Operand::new)).collect()
}

pub(super) fn list_combined(
    cx: &mut Context<'_>,
    args: &Args<'_>,
    reply: &mut Reply,
    operation: Operation,
) -> Result {
    let request = Request::parse(cx, args, operation, Output::Listed)?;
    let (with_scores, result) = (request.with_scores, request.sorted_result());
    write_header(result.len(), with_scores, reply);
    for (name, score) in result {
        write(Element { name, detail: Detail::Score(score) }, with_scores, reply);
    }
    Ok(())
}

pub(super) fn store_combined(
    cx: &mut Context<'_>,
    args: &Args<'_>,
    reply: &mut Reply,
    operation: Operation,
) -> Result {
    let mut result = SortedSetLoader::new(&cx.limits());
    for (member, score) in Request::parse(cx, args, operation, Output::Stored)?.sorted_result() {
        result.push(&member, score);
    }
    let event = match operation {
        Operation::Intersection => "zinterstore",
        Operation::Union => "zunionstore",
        Operation::Difference => "zdiffstore",
    };
    store_result(cx, args[1], result.finish(), event, reply);
    Ok(())
}

pub(super) fn zintercard(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let request = Request::parse(cx, args, Operation::Intersection, Output::Counted)?;
    reply.count(count_common(request.operands, request.limit));
    Ok(())
}
