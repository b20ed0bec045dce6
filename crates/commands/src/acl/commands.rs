//! ACL: managing users.

use super::selector::{Selector, category_named, category_names};
use super::user::User;
use super::{UserId, files};
use crate::prelude::*;

const INFORMS: &[Flags] = &[NOSCRIPT, LOADING, STALE, SENTINEL];
const ADMINISTERS: &[Flags] = &[ADMIN, NOSCRIPT, LOADING, STALE, SENTINEL];

pub const COMMANDS: &[Command] = &[Command::container(
    "acl",
    &[
        Command::new("cat", AtLeast(2), categories)
            .flags(INFORMS)
            .doc("[category]", "Lists the categories, or the commands in one."),
        Command::new("deluser", AtLeast(3), delete_users)
            .flags(ADMINISTERS)
            .tips(EVERY_NODE)
            .doc("username [username ...]", "Deletes users, and closes their connections."),
        Command::new("dryrun", AtLeast(4), dry_run)
            .flags(ADMINISTERS)
            .doc("username command [arg [arg ...]]", "Says whether a user may run a command."),
        Command::new("genpass", AtLeast(2), generate_password)
            .flags(INFORMS)
            .doc("[bits]", "Makes a random password."),
        Command::new("getuser", Exactly(3), get_user).flags(ADMINISTERS).doc("username", "Describes a user."),
        Command::new("list", Exactly(2), list).flags(ADMINISTERS).doc("", "Gives the rules of every user."),
        Command::new("load", Exactly(2), load)
            .flags(ADMINISTERS)
            .doc("", "Replaces the users with those in the ACL file."),
        Command::new("log", AtLeast(2), show_log)
            .flags(ADMINISTERS)
            .doc("[count|RESET]", "Lists the latest refusals, or forgets them."),
        Command::new("save", Exactly(2), save)
            .flags(ADMINISTERS)
            .tips(EVERY_NODE)
            .doc("", "Writes the users to the ACL file."),
        Command::new("setuser", AtLeast(3), set_user)
            .flags(ADMINISTERS)
            .tips(EVERY_NODE)
            .doc("username [rule [rule ...]]", "Creates or changes a user."),
        Command::new("users", Exactly(2), users).flags(ADMINISTERS).doc("", "Lists the users' names."),
        Command::new("whoami", Exactly(2), who_am_i).flags(INFORMS).doc("", "Names the connection's user."),
    ],
)
.doc("", "Manages users and their permissions.")];

/// The one optional argument of a subcommand.
fn optional<'a>(args: &Args<'a>) -> Result<Option<&'a [u8]>> {
    if args.len() > 3 { Err(Error::subcommand_syntax(args)) } else { Ok(args.words().get(2).copied()) }
}

fn categories(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let Some(name) = optional(args)? else {
        reply.bulks(category_names(Categories::all()));
        return Ok(());
    };
    let category = category_named(name)
        .ok_or_else(|| Error::new(format_args!("Unknown category '{}'", excerpt(name))))?;
    let members = cx.engine.table.with_subcommands().filter(|command| command.categories.contains(category));
    reply.bulks(members.map(|command| command.name).collect::<Vec<_>>());
    Ok(())
}

fn set_user(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    (2..args.len()).for_each(|index| cx.redact(index));
    let engine = &mut *cx.engine;
    let user = match engine.acl.find(args[2]) {
        Some(id) => engine.acl.user(id).clone(),
        None => User::named(args[2], &engine.config).map_err(Error::new)?,
    };
    engine.acl.put(user.with_rules(&args[3..], &engine.table, &engine.config).map_err(Error::new)?);
    cx.engine.dismiss_revoked_listeners(Some(cx.id()));
    reply.ok();
    Ok(())
}

fn delete_users(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    (2..args.len()).for_each(|index| cx.redact(index));
    if args[2..].iter().any(|name| cx.engine.acl.find(name) == Some(UserId::default())) {
        return Err(Error::fixed("ERR The 'default' user cannot be removed"));
    }
    let mut deleted = 0;
    for name in &args[2..] {
        if let Some(user) = cx.engine.acl.find(name) {
            cx.engine.delete_user(user, Some(cx.id()));
            deleted += 1;
        }
    }
    reply.count(deleted);
    Ok(())
}

fn get_user(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    cx.redact(2);
    let user = cx.engine.acl.find(args[2]).map(|id| cx.engine.acl.user(id));
    let Some(user) = user.filter(|user| !cx.engine.hides_user(&user.name, cx.id())) else {
        reply.null();
        return Ok(());
    };
    reply.map(6);
    reply.bulk("flags");
    reply.set(user.flags().len());
    user.flags().into_iter().for_each(|flag| reply.bulk(flag));
    reply.bulk("passwords");
    reply.bulks(user.password_hashes());
    write_selector(&user.root, reply);
    reply.bulk("selectors");
    reply.array(user.other_selectors.len());
    for selector in &user.other_selectors {
        reply.map(3);
        write_selector(selector, reply);
    }
    Ok(())
}

fn write_selector(selector: &Selector, reply: &mut Reply) {
    let rules = [selector.command_rules(), selector.key_rules(), selector.channel_rules()];
    for (field, rules) in ["commands", "keys", "channels"].into_iter().zip(rules) {
        reply.bulk(field);
        reply.bulk(rules.join(&b' '));
    }
}

fn visible_users<'a>(cx: &'a Context<'_>) -> Vec<&'a User> {
    cx.engine.acl.iter().filter(|user| !cx.engine.hides_user(&user.name, cx.id())).collect()
}

fn list(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    reply.bulks(visible_users(cx).iter().map(|user| user.description().join(&b' ')));
    Ok(())
}

fn users(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    reply.bulks(visible_users(cx).iter().map(|user| &user.name));
    Ok(())
}

fn who_am_i(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    reply.bulk(cx.engine.acl.name_of(cx.client().user));
    Ok(())
}

fn dry_run(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let not_found = |kind, name| Error::new(format_args!("{kind} '{}' not found", excerpt(name)));
    let (acl, words) = (&cx.engine.acl, &args[3..]);
    let user = acl.find(args[2]).ok_or_else(|| not_found("User", args[2]))?;
    let command = cx.engine.table.resolve(words).map_err(|_| not_found("Command", words[0]))?;
    if !command.arity.admits(words.len()) {
        return Err(Error::arity(command.name));
    }
    match cx.engine.denial(user, command, words) {
        Some(denial) => reply.bulk(format!("This user has no permissions to {}", denial.action())),
        None => reply.ok(),
    }
    Ok(())
}

fn generate_password(_: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let bits @ 1..=4096 = optional(args)?.map_or(Ok(256), parse::integer)? else {
        return Err(Error::fixed(
            "ERR ACL GENPASS argument must be the number of bits for the output password, a positive number up to 4096",
        ));
    };
    let mut random = vec![0; (bits as usize).div_ceil(8)];
    getrandom::fill(&mut random)
        .map_err(|error| Error::new(format_args!("the system gave no random bytes: {error}")))?;
    reply.bulk(&hex::encode(random)[..(bits as usize).div_ceil(4)]);
    Ok(())
}

fn show_log(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    match optional(args)? {
        Some(word) if parse::is(word, "reset") => {
            cx.engine.acl.log.shorten(0);
            reply.ok();
        }
        count => {
            cx.engine.acl.log.write(count.map_or(Ok(10), parse::integer)?.max(0) as usize, cx.now(), reply)
        }
    }
    Ok(())
}

fn expect_acl_file(cx: &Context<'_>) -> Result {
    if cx.engine.config.aclfile.is_empty() {
        return Err(Error::fixed(
            "ERR This Redis instance is not configured to use an ACL file. Set aclfile, or save the users in the \
             configuration with CONFIG REWRITE.",
        ));
    }
    Ok(())
}

fn load(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    expect_acl_file(cx)?;
    let users = files::load(&cx.engine.config, &cx.engine.table)
        .map_err(|error| Error::new(format_args!("{error}. The users have not been changed")))?;
    let known = cx.engine.acl.ids.iter();
    let gone: Vec<_> = known.filter(|(name, _)| !users.contains_key(*name)).map(|(_, &id)| id).collect();
    gone.into_iter().for_each(|user| cx.engine.delete_user(user, Some(cx.id())));
    users.into_values().for_each(|user| cx.engine.acl.put(user));
    cx.engine.dismiss_revoked_listeners(Some(cx.id()));
    reply.ok();
    Ok(())
}

fn save(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    expect_acl_file(cx)?;
    let config = &cx.engine.config;
    let failed = |error| {
        Error::new(format_args!("There was an error trying to save the ACLs to {}: {error}", config.aclfile))
    };
    cx.engine.acl.save(config).map_err(failed)?;
    reply.ok();
    Ok(())
}
