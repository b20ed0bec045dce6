//! Small facts about the server: its time, its version and its modules.

use crate::VERSION;
use crate::prelude::*;

pub const COMMANDS: &[Command] = &[
    Command::new("time", Exactly(1), time)
        .flags(&[LOADING, STALE, FAST])
        .tips(ANY_OUTPUT)
        .doc("", "Gives the server's time, in seconds and microseconds."),
    Command::new("lolwut", AtLeast(1), version)
        .flags(&[READONLY, FAST])
        .doc("[VERSION version]", "Gives the server's version."),
    Command::container(
        "module",
        &[Command::new("list", Exactly(2), list_modules)
            .flags(&[ADMIN, NOSCRIPT])
            .doc("", "Lists the modules, of which there are never any.")],
    )
    .doc("", "Answers the tools that look for modules."),
];

fn time(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    let now = cx.engine.clock.wall();
    reply.array(2);
    reply.bulk_integer(now.as_secs());
    reply.bulk_integer(now.subsec_micros());
    Ok(())
}

fn version(_: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    reply.text(format!("Redoubt ver. {VERSION}\n"));
    Ok(())
}

fn list_modules(_: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    reply.array(0);
    Ok(())
}

#[cfg(test)]
mod tests {
    use crate::testing::Bench;

    #[test]
    fn time_is_the_clock_that_keys_expire_by() {
        let script = "redis.call('SET', 'a', 1, 'PX', 5000) local now = redis.call('TIME') \
                      return now[1] * 1000 + now[2] / 1000 - redis.call('PEXPIRETIME', 'a')";
        let gap: i64 = Bench::new().run(&format!("EVAL \"{script}\" 0")).parse().unwrap();
        assert!((-5000..55_000).contains(&gap), "{gap}");
    }
}
