//! CLIENT TRACKING and its companions.

use std::collections::BTreeSet;

use super::{Mode, Tracker};
use crate::prelude::*;
use crate::{ClientId, Modes};

const ANY_TIME: &[Flags] = &[NOSCRIPT, LOADING, STALE, SENTINEL];

pub const COMMANDS: &[Command] = &[Command::container("client", &[
    Command::new("tracking", AtLeast(3), tracking).flags(ANY_TIME).doc(
        "ON|OFF [REDIRECT client-id] [PREFIX prefix [PREFIX prefix ...]] [BCAST] [OPTIN] [OPTOUT] [NOLOOP]",
        "Asks to be told when cached keys change.",
    ),
    Command::new("caching", Exactly(3), caching)
        .flags(ANY_TIME)
        .doc("YES|NO", "Says whether the keys of the next command will be cached."),
    Command::new("getredir", Exactly(2), getredir).flags(ANY_TIME).doc("", "Gives the client that gets the invalidations."),
    Command::new("trackinginfo", Exactly(2), trackinginfo).flags(ANY_TIME).doc("", "Describes this client's tracking."),
])];

#[derive(Default)]
struct Wanted<'a> {
    redirect: Option<ClientId>,
    broadcast: bool,
    opt_in: bool,
    opt_out: bool,
    no_loop: bool,
    prefixes: Vec<&'a [u8]>,
}

impl<'a> Wanted<'a> {
    fn parse(cx: &Context<'_>, mut options: Options<'a>) -> Result<Self> {
        let mut wanted = Self::default();
        while let Some(keyword) = options.keyword() {
            match keyword.as_str() {
                "REDIRECT" => {
                    let number = options.value()?;
                    if wanted.redirect.is_some() {
                        return Err(Error::new("A client can only redirect to a single other client"));
                    }
                    let target = cx.engine.clients.by_number(parse::integer(number)? as u64);
                    let target = target.filter(|target| !cx.engine.is_shielded_from(target, cx.id()));
                    wanted.redirect = Some(
                        target.ok_or(Error::new("The client ID you want redirect to does not exist"))?.id,
                    );
                }
                "BCAST" => wanted.broadcast = true,
                "OPTIN" => wanted.opt_in = true,
                "OPTOUT" => wanted.opt_out = true,
                "NOLOOP" => wanted.no_loop = true,
                "PREFIX" => wanted.prefixes.push(options.value()?),
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(wanted)
    }

    /// The mode that is asked for, given the one in force.
    fn mode(&self, current: Option<Mode>) -> Result<Mode> {
        let cannot_switch = |what| {
            Error::new(format_args!(
                "You can't switch {what} before disabling tracking for this client, and then re-enabling it with a different mode."
            ))
        };
        if !self.broadcast && !self.prefixes.is_empty() {
            return Err(Error::new("PREFIX option requires BCAST mode to be enabled"));
        }
        if current.is_some_and(|mode| (mode == Mode::Broadcast) != self.broadcast) {
            return Err(cannot_switch("BCAST mode on/off"));
        }
        match (self.broadcast, self.opt_in, self.opt_out, current) {
            (true, false, false, _) => Ok(Mode::Broadcast),
            (true, ..) => Err(Error::new("OPTIN and OPTOUT are not compatible with BCAST")),
            (_, true, true, _) => Err(Error::new("You can't use both OPTIN and OPTOUT")),
            (_, true, _, Some(Mode::OptOut)) | (_, _, true, Some(Mode::OptIn)) => {
                Err(cannot_switch("OPTIN/OPTOUT mode"))
            }
            (_, true, ..) => Ok(Mode::OptIn),
            (_, _, true, _) => Ok(Mode::OptOut),
            _ => Ok(Mode::Reads),
        }
    }

    /// Overlapping prefixes would report one key twice.
    fn check_prefixes(&self, existing: &BTreeSet<Vec<u8>>) -> Result {
        for (index, &prefix) in self.prefixes.iter().enumerate() {
            let old = existing.iter().map(|other| (other.as_slice(), "an existing"));
            let mut others =
                old.chain(self.prefixes[index + 1..].iter().map(|&other| (other, "another provided")));
            if let Some((other, which)) =
                others.find(|(other, _)| other.starts_with(prefix) || prefix.starts_with(other))
            {
                return Err(Error::new(format_args!(
                    "Prefix '{}' overlaps with {which} prefix '{}'. Prefixes for a single client must not overlap.",
                    excerpt(prefix),
                    excerpt(other)
                )));
            }
        }
        Ok(())
    }
}

fn tracking(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let wanted = Wanted::parse(cx, Options::new(&args[3..]))?;
    match Keyword::new(args[2]).as_str() {
        "ON" => start(cx, wanted)?,
        "OFF" => cx.engine.stop_tracking(cx.id()),
        _ => return Err(Error::SYNTAX),
    }
    reply.ok();
    Ok(())
}

fn start(cx: &mut Context<'_>, mut wanted: Wanted<'_>) -> Result {
    let (id, current) = (cx.id(), cx.client().tracker.as_ref());
    let mode = wanted.mode(current.map(|tracker| tracker.mode))?;
    wanted.check_prefixes(current.map_or(&BTreeSet::new(), |tracker| &tracker.prefixes))?;
    if mode == Mode::Broadcast && wanted.prefixes.is_empty() {
        wanted.prefixes.push(b"");
    }
    let mut prefixes = cx.client_mut().tracker.take().unwrap_or_default().prefixes;
    for prefix in wanted.prefixes {
        prefixes.insert(prefix.to_vec());
        cx.engine.tracking.prefixes.entry(prefix.to_vec()).or_default().listeners.insert(id);
    }
    cx.engine.tracking.clients.insert(id);
    cx.client_mut().tracker = Some(Tracker {
        mode,
        redirect: wanted.redirect,
        skips_own_writes: wanted.no_loop,
        prefixes,
        is_redirect_broken: false,
    });
    Ok(())
}

fn caching(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let tracker = cx.client().tracker.as_ref().ok_or(Error::fixed(
        "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled",
    ))?;
    match (Keyword::new(args[2]).as_str(), tracker.mode) {
        ("YES", Mode::OptIn) | ("NO", Mode::OptOut) => cx.client_mut().modes.insert(Modes::CACHING),
        ("YES", _) => {
            return Err(Error::new(
                "CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode.",
            ));
        }
        ("NO", _) => {
            return Err(Error::new(
                "CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode.",
            ));
        }
        _ => return Err(Error::SYNTAX),
    }
    reply.ok();
    Ok(())
}

fn getredir(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    reply.integer(cx.client().tracker.as_ref().map_or(-1, |tracker| tracker.redirect_number() as i64));
    Ok(())
}

fn trackinginfo(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    let is_caching = cx.client().modes.contains(Modes::CACHING);
    let flags: Vec<_> = cx.client().tracker.as_ref().map_or(vec!["off"], |tracker| {
        let flags = [
            ("on", true),
            ("bcast", tracker.mode == Mode::Broadcast),
            ("optin", tracker.mode == Mode::OptIn),
            ("caching-yes", tracker.mode == Mode::OptIn && is_caching),
            ("optout", tracker.mode == Mode::OptOut),
            ("caching-no", tracker.mode == Mode::OptOut && is_caching),
            ("noloop", tracker.skips_own_writes),
            ("broken_redirect", tracker.is_redirect_broken),
        ];
        flags.into_iter().filter_map(|(flag, applies)| applies.then_some(flag)).collect()
    });
    reply.map(3);
    reply.bulk("flags");
    reply.set(flags.len());
    flags.into_iter().for_each(|flag| reply.bulk(flag));
    reply.bulk("redirect");
    getredir(cx, args, reply)?;
    reply.bulk("prefixes");
    reply.bulks(cx.client().tracker.as_ref().map_or(&BTreeSet::new(), |tracker| &tracker.prefixes));
    Ok(())
}
