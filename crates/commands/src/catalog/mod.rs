//! COMMAND: the command table, as clients read it.

mod syntax;

use redoubt_resp::glob_match_ignore_case;

use crate::prelude::*;
use crate::{Arity, Span, Start};

const ANY_TIME: &[Flags] = &[LOADING, STALE, SENTINEL];

const fn about(name: &'static str, arity: Arity, handler: crate::command::Handler) -> Command {
    Command::new(name, arity, handler).flags(ANY_TIME).category(Categories::CONNECTION)
}

pub const COMMANDS: &[Command] =
    &[about("command", AtLeast(1), info).tips(ANY_ORDER).doc("", "Describes every command.").subcommands(&[
        about("count", Exactly(2), count).doc("", "Counts the commands."),
        about("info", AtLeast(2), info).tips(ANY_ORDER).doc(
            "[command-name [command-name ...]]",
            "Gives the arity, flags and key positions of commands.",
        ),
        about("docs", AtLeast(2), docs)
            .tips(ANY_ORDER)
            .doc("[command-name [command-name ...]]", "Gives the summary and arguments of commands."),
        about("list", AtLeast(2), list).tips(ANY_ORDER).doc(
            "[FILTERBY <MODULE module-name|ACLCAT category|PATTERN pattern>]",
            "Lists the names of commands.",
        ),
        about("getkeys", AtLeast(3), getkeys)
            .doc("command [arg [arg ...]]", "Picks out the keys of a command."),
        about("getkeysandflags", AtLeast(3), getkeysandflags)
            .doc("command [arg [arg ...]]", "Picks out the keys of a command, with what it does to each."),
    ])];

fn count(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    reply.count(cx.engine.table.commands().len());
    Ok(())
}

/// The commands that the arguments name, or all if there are none.
fn named(cx: &Context<'_>, args: &Args<'_>) -> Vec<Option<&'static Command>> {
    match args.get(2..).unwrap_or_default() {
        [] => cx.engine.table.commands().iter().copied().map(Some).collect(),
        names => names.iter().map(|name| cx.engine.table.declared(name)).collect(),
    }
}

fn info(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let commands = named(cx, args);
    reply.array(commands.len());
    for command in commands {
        match command {
            Some(command) => write_info(reply, command),
            None => reply.null(),
        }
    }
    Ok(())
}

fn write_labels(reply: &mut Reply, labels: impl Iterator<Item = String>) {
    let labels: Vec<_> = labels.collect();
    reply.set(labels.len());
    labels.into_iter().for_each(|label| reply.simple(label));
}

fn write_access(reply: &mut Reply, access: Access) {
    write_labels(
        reply,
        access.iter_names().map(|(name, _)| if name.len() == 2 { name.into() } else { name.to_lowercase() }),
    );
}

fn write_info(reply: &mut Reply, command: &Command) {
    let (positions, is_complete) = key_positions(command.key_specs);
    reply.array(10);
    reply.bulk(command.name);
    reply.integer(match command.arity {
        Exactly(words) => words as i64,
        AtLeast(words) => -(words as i64),
    });
    let flags = command.flags.reported().iter_names().map(|(name, _)| name.to_lowercase());
    write_labels(reply, flags.chain((!is_complete).then(|| "movablekeys".into())));
    positions.into_iter().for_each(|number| reply.integer(number as i64));
    write_labels(reply, command.categories.iter_names().map(|(name, _)| format!("@{}", name.to_lowercase())));
    reply.set(command.tips.len());
    command.tips.iter().for_each(|tip| reply.bulk(tip));
    reply.set(command.key_specs.len());
    command.key_specs.iter().for_each(|spec| write_key_spec(reply, spec));
    if command.subcommands.is_empty() {
        reply.set(0)
    } else {
        reply.array(command.subcommands.len())
    }
    command.subcommands.iter().for_each(|subcommand| write_info(reply, subcommand));
}

/// The first key, the last and the step, as older clients read them, and whether those cover all keys.
fn key_positions(specs: &[KeySpec]) -> ([isize; 3], bool) {
    let (mut positions, mut is_complete) = ([0; 3], true);
    for spec in specs {
        let (Start::At(first), Span::Range { last, step, limit: 0 }) = (spec.start, spec.span) else {
            is_complete = false;
            continue;
        };
        let (first, step) = (first as isize, step as isize);
        let last = if last < 0 { last } else { first + last };
        match positions {
            [0, ..] => positions = [first, last, step],
            [_, previous, 1] if step == 1 && first == previous + 1 => positions[1] = last,
            _ => is_complete = false,
        }
        is_complete &= !spec.access.contains(Access::INCOMPLETE);
    }
    (positions, is_complete)
}

fn write_key_spec(reply: &mut Reply, spec: &KeySpec) {
    let part =
        |reply: &mut Reply, name: &str, kind: &str, keyword: Option<&str>, numbers: &[(&str, isize)]| {
            reply.bulk(name);
            reply.map(2);
            ["type", kind, "spec"].into_iter().for_each(|word| reply.bulk(word));
            reply.map(numbers.len() + usize::from(keyword.is_some()));
            keyword.into_iter().flat_map(|keyword| ["keyword", keyword]).for_each(|word| reply.bulk(word));
            for &(name, number) in numbers {
                reply.bulk(name);
                reply.integer(number as i64);
            }
        };
    reply.map(3);
    reply.bulk("flags");
    write_access(reply, spec.access);
    match spec.start {
        Start::At(index) => part(reply, "begin_search", "index", None, &[("index", index as isize)]),
        Start::After { keyword, from } => {
            part(reply, "begin_search", "keyword", Some(keyword), &[("startfrom", from)])
        }
        Start::Unknown => part(reply, "begin_search", "unknown", None, &[]),
    }
    let (kind, numbers): (_, &[_]) = match spec.span {
        Span::Range { last, step, limit } => {
            ("range", &[("lastkey", last), ("keystep", step as isize), ("limit", limit as isize)])
        }
        Span::Counted { step } => {
            ("keynum", &[("keynumidx", 0), ("firstkey", 1), ("keystep", step as isize)])
        }
        Span::Unknown => ("unknown", &[]),
    };
    part(reply, "find_keys", kind, None, numbers);
}

fn docs(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    write_docs(reply, &named(cx, args).into_iter().flatten().collect::<Vec<_>>());
    Ok(())
}

fn write_docs(reply: &mut Reply, commands: &[&Command]) {
    reply.map(commands.len());
    for command in commands {
        let (arguments, subcommands) = (syntax::parse(command.syntax), command.subcommands);
        reply.bulk(command.name);
        reply.map(2 + usize::from(!arguments.is_empty()) + usize::from(!subcommands.is_empty()));
        ["summary", command.summary, "group", command.group.name()]
            .into_iter()
            .for_each(|word| reply.bulk(word));
        if !arguments.is_empty() {
            syntax::write(reply, &arguments);
        }
        if !subcommands.is_empty() {
            reply.bulk("subcommands");
            write_docs(reply, &subcommands.iter().collect::<Vec<_>>());
        }
    }
}

fn list(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let passes: Box<dyn Fn(&Command) -> bool> = match args[2..] {
        [] => Box::new(|_| true),
        [keyword, filter, value] if parse::is(keyword, "filterby") => match Keyword::new(filter).as_str() {
            "MODULE" => Box::new(|_| false),
            "PATTERN" => {
                let pattern = parse::glob(value)?;
                Box::new(move |command| glob_match_ignore_case(pattern, command.name.as_bytes()))
            }
            "ACLCAT" => {
                let category = Categories::from_name(Keyword::new(value).as_str()).unwrap_or_default();
                Box::new(move |command| command.categories.intersects(category))
            }
            _ => return Err(Error::SYNTAX),
        },
        _ => return Err(Error::SYNTAX),
    };
    let commands = cx.engine.table.with_subcommands().filter(|command| passes(command));
    reply.bulks(commands.map(|command| command.name).collect::<Vec<_>>());
    Ok(())
}

fn keys_of<'a>(cx: &Context<'_>, words: &[&'a [u8]]) -> Result<Vec<(&'a [u8], Access)>> {
    let command =
        cx.engine.table.resolve(words).map_err(|_| Error::fixed("ERR Invalid command specified"))?;
    if !command.has_keys() {
        return Err(Error::fixed("ERR The command has no key arguments"));
    }
    if !command.arity.admits(words.len()) {
        return Err(Error::fixed("ERR Invalid number of arguments specified for command"));
    }
    let mut keys = Vec::new();
    command.for_each_key(words, |key, access| keys.push((key, access - Access::VARIABLE_FLAGS)));
    if keys.is_empty() && !command.flags.contains(NO_MANDATORY_KEYS) {
        return Err(Error::fixed("ERR Invalid arguments specified for command"));
    }
    Ok(keys)
}

fn getkeys(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    reply.bulks(keys_of(cx, &args[2..])?.into_iter().map(|(key, _)| key));
    Ok(())
}

fn getkeysandflags(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let keys = keys_of(cx, &args[2..])?;
    reply.array(keys.len());
    for (key, access) in keys {
        reply.array(2);
        reply.bulk(key);
        write_access(reply, access);
    }
    Ok(())
}
