//! The commands that only a Sentinel has, or has in a form of its own.

use redoubt_commands::Arity;
use redoubt_commands::prelude::*;
use redoubt_sentinel::HELLO_CHANNEL;

use super::watcher::{self, Watcher};
use crate::shell::Shell;

pub const COMMANDS: &[Command] = &[
    Command::container("sentinel", SUBCOMMANDS)
        .flags(&[ADMIN, SENTINEL])
        .doc("", "Inspects and directs a Sentinel."),
    Command::new("role", Exactly(1), role)
        .flags(&[NOSCRIPT, LOADING, STALE, FAST, SENTINEL])
        .category(Categories::ADMIN.union(Categories::DANGEROUS))
        .doc("", "Lists the groups that this Sentinel watches."),
    Command::new("publish", Exactly(3), publish)
        .flags(&[PUBSUB, LOADING, STALE, FAST, SENTINEL])
        .doc("channel message", "Takes another Sentinel's hello."),
];

const SUBCOMMANDS: &[Command] = &[
    subcommand("ckquorum", Exactly(3)).doc("name", "Checks that enough Sentinels are up for a failover."),
    subcommand("config", AtLeast(4))
        .doc("GET|SET option [value] [option [value] ...]", "Reads or changes this Sentinel's own settings."),
    subcommand("debug", AtLeast(2))
        .doc("[period milliseconds ...]", "Lists or changes the internal periods."),
    subcommand("failover", AtLeast(3))
        .doc("name [TO member] [FORCE]", "Moves the primary role to a replica."),
    subcommand("flushconfig", Exactly(2)).doc("", "Saves this Sentinel's state now."),
    subcommand("get-master-addr-by-name", Exactly(3)).doc("name", "Gives the address of a group's primary."),
    subcommand("info-cache", AtLeast(3)).doc("name [name ...]", "Gives each server's last reply to INFO."),
    subcommand("is-master-down-by-addr", Exactly(6))
        .doc("ip port epoch candidate", "Asks whether a primary is down, and for a vote."),
    subcommand("master", Exactly(3)).doc("name", "Describes a group and its primary."),
    subcommand("masters", Exactly(2)).doc("", "Describes every group and its primary."),
    subcommand("members", Exactly(3)).doc("name", "Lists a group's servers and Sentinels by name."),
    subcommand("monitor", Exactly(6)).doc("name ip port quorum", "Starts watching a group."),
    subcommand("myid", Exactly(2)).doc("", "Gives this Sentinel's id."),
    subcommand("peer", AtLeast(3))
        .doc("name [field value ...]", "Swaps views with another Redoubt Sentinel."),
    subcommand("pending-scripts", Exactly(2)).doc("", "Lists the scripts that are queued or running."),
    subcommand("remove", Exactly(3)).doc("name", "Stops watching a group."),
    subcommand("replicas", Exactly(3)).doc("name", "Describes a group's replicas."),
    subcommand("reset", Exactly(3)).doc("pattern", "Forgets what was discovered about the matching groups."),
    subcommand("roster", AtLeast(3))
        .doc("name [SERVER|SENTINEL member host port ...]", "Sets the members of a managed group."),
    subcommand("sentinels", Exactly(3)).doc("name", "Describes a group's other Sentinels."),
    subcommand("set", AtLeast(5)).doc("name option value [option value ...]", "Changes a group's settings."),
    subcommand("simulate-failure", AtLeast(3)).doc(
        "[CRASH-AFTER-ELECTION] [CRASH-AFTER-PROMOTION] [HELP]",
        "Arms a crash inside the next failover.",
    ),
    subcommand("slaves", Exactly(3)).doc("name", "The older name of REPLICAS."),
];

const fn subcommand(name: &'static str, arity: Arity) -> Command {
    Command::new(name, arity, sentinel).flags(&[ADMIN, SENTINEL, SKIP_SLOWLOG])
}

fn sentinel(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let is_outside = crate::external::is_outside(&cx.engine.config, cx.client());
    let (shell, engine) = Shell::of(cx);
    let answer = Watcher::of(shell).machine.command(engine.clock.uptime(), &args[1..]);
    watcher::carry_out_effects(shell, engine);
    let mut frame = Watcher::of(shell).machine.reply(answer);
    if is_outside {
        Watcher::of(shell).translator(engine).reply(&mut frame);
    }
    super::answer(&frame, reply)
}

fn role(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    let names: Vec<_> = Watcher::of(Shell::of(cx).0).machine.groups().map(|group| group.name).collect();
    reply.array(2);
    reply.bulk("sentinel");
    reply.bulks(names);
    Ok(())
}

fn publish(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    if args[1..2] != [HELLO_CHANNEL.as_bytes()] {
        return Err(Error::fixed("ERR Only HELLO messages are accepted by Sentinel instances."));
    }
    let (shell, engine) = Shell::of(cx);
    Watcher::of(shell).machine.on_hello(engine.clock.uptime(), args.words()[2]);
    reply.integer(1);
    Ok(())
}
