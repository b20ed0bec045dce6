//! The subcommands of `SENTINEL`.
//!
//! A reply can depend on a save: a vote is shown only once it is on disk. So a command first gives an
//! [`Answer`], and that becomes a reply after the effects have been carried out.

mod configure;

use std::time::Duration;

use redoubt_replication::Address;
use redoubt_resp::{Frame, glob_match};

use crate::Sentinel;
use crate::context::Context;
use crate::group::{Demand, Denial, Group, Listing};
use crate::link::Key;
use crate::wire::{FOREIGN, Fields, View, is_word, parse_address, parse_epoch};

const NOT_AN_INTEGER: &str = "ERR value is not an integer or out of range";
const NO_SUCH_GROUP: &str = "ERR No such master with that name";
const NOT_SAVED: &str = "ERR Failed to save config file. Check server logs.";

/// The outcome of a command, for [`Sentinel::reply`].
pub struct Answer(Outcome);

enum Outcome {
    Ready(Frame),
    /// OK if the change could be saved.
    Changed,
    View(Key),
    /// The reply to a request for a vote in Redis's form.
    Vote(Key),
}

/// The error is the line that goes on the wire.
type Handled = Result<Outcome, String>;

impl From<Frame> for Outcome {
    fn from(frame: Frame) -> Self {
        Self::Ready(frame)
    }
}

fn ok() -> Frame {
    Frame::Simple("OK".to_owned())
}

fn bulk(text: impl ToString) -> Frame {
    Frame::Bulk(text.to_string().into_bytes())
}

impl Sentinel {
    /// Runs `SENTINEL`, given the words after that one.
    pub fn command(&mut self, now: Duration, words: &[&[u8]]) -> Answer {
        self.set_time(now);
        let words: Result<Vec<_>, _> = words.iter().map(|word| String::from_utf8(word.to_vec())).collect();
        let handled = match words.as_deref() {
            Ok([name, arguments @ ..]) => self.dispatch(&name.to_ascii_lowercase(), arguments),
            Ok([]) => Err("ERR wrong number of arguments for 'sentinel' command".to_owned()),
            Err(_) => Err("ERR the arguments of SENTINEL must be UTF-8 text".to_owned()),
        };
        if let Ok(Outcome::Changed) = handled {
            self.save_now();
            self.advance();
        }
        Answer(handled.unwrap_or_else(|error| Frame::Error(error.replace(['\r', '\n'], " ")).into()))
    }

    /// The reply to a command whose effects have been carried out.
    pub fn reply(&mut self, answer: Answer) -> Frame {
        let group = |key| self.groups.get(&key);
        match answer.0 {
            Outcome::Ready(frame) => Some(frame),
            Outcome::Changed => Some(if self.is_saved() { ok() } else { Frame::Error(NOT_SAVED.to_owned()) }),
            Outcome::View(key) => group(key)
                .map(|group| group.view(&self.cx))
                .map(|view| view.to_fields(self.cx.stamp()).into_array()),
            Outcome::Vote(key) => group(key).map(|group| match group.saved_vote() {
                Some(vote) => opinion(group.suspects_primary(&self.cx), &vote.leader, vote.epoch),
                None => opinion(group.suspects_primary(&self.cx), "*", 0),
            }),
        }
        .unwrap_or_else(|| Frame::Error(NO_SUCH_GROUP.to_owned()))
    }

    fn dispatch(&mut self, name: &str, arguments: &[String]) -> Handled {
        let cx = &self.cx;
        Ok(match (name, arguments) {
            ("myid", []) => bulk(&cx.id).into(),
            ("masters", []) => {
                Frame::Array(self.groups.values().map(|g| g.describe_primary(cx)).collect()).into()
            }
            ("master", [group]) => self.group(group)?.describe_primary(cx).into(),
            ("replicas" | "slaves", [group]) => self.group(group)?.describe_replicas(cx).into(),
            ("sentinels", [group]) => self.group(group)?.describe_peers(cx).into(),
            ("members", [group]) => self.group(group)?.describe_members(cx).into(),
            ("get-master-addr-by-name", [group]) => self.primary_address(group).into(),
            ("ckquorum", [group]) => check_quorum(self.group(group)?)?.into(),
            ("info-cache", groups) => self.info_cache(groups).into(),
            ("pending-scripts", []) => cx.scripts.describe(cx.now).into(),
            ("is-master-down-by-addr", [host, port, epoch, leader]) => {
                self.opine(host, port, epoch, leader)?
            }
            ("peer", [group, fields @ ..]) => self.swap_views(group, fields)?,
            ("failover", [group, options @ ..]) => self.fail_over(group, options)?,
            ("roster", [group, listings @ ..]) => self.set_roster(group, listings)?,
            ("monitor", [group, host, port, quorum]) => {
                let key =
                    self.monitor(group, host, port, quorum).map_err(|reason| format!("ERR {reason}"))?;
                self.with_group(key, Group::start);
                Outcome::Changed
            }
            ("remove", [group]) => self.remove(group)?,
            ("reset", [pattern]) => self.reset(pattern).into(),
            ("flushconfig", []) => Outcome::Changed,
            ("set", [group, options @ ..]) => self.set(group, options)?,
            ("config", [action, arguments @ ..]) => self.config(action, arguments)?,
            ("debug", arguments) => self.debug(arguments)?,
            ("simulate-failure", faults) => self.simulate_failure(faults)?,
            _ => {
                return Err(format!("ERR unknown subcommand or wrong number of arguments for '{name:.128}'"));
            }
        })
    }

    fn key_of(&self, group: &str) -> Result<Key, String> {
        self.group_named(group).ok_or_else(|| NO_SUCH_GROUP.to_owned())
    }

    fn group(&self, name: &str) -> Result<&Group, String> {
        Ok(&self.groups[&self.key_of(name)?])
    }

    /// Gives a command to the group of that name.
    fn direct(&mut self, name: &str, command: impl FnOnce(&mut Group, &mut Context) -> Handled) -> Handled {
        self.with_group(self.key_of(name)?, command).expect("the key was just looked up")
    }

    fn primary_address(&self, name: &str) -> Frame {
        let address = self.group(name).ok().and_then(Group::primary_address);
        address
            .map(|address| self.cx.announced(address))
            .map_or(Frame::NullArray, |Address { host, port }| Frame::Array(vec![bulk(host), bulk(port)]))
    }

    fn info_cache(&self, names: &[String]) -> Frame {
        let groups = self.groups.values().filter(|group| names.is_empty() || names.contains(&group.name));
        Frame::Array(
            groups.flat_map(|group| [bulk(&group.name), group.describe_info_cache(&self.cx)]).collect(),
        )
    }

    /// Answers one of Redis's Sentinels, and votes for `leader` unless that is `*`.
    fn opine(&mut self, host: &str, port: &str, epoch: &str, leader: &str) -> Handled {
        let (address, epoch) = parse_address(host, port).zip(parse_epoch(epoch)).ok_or(NOT_AN_INTEGER)?;
        let is_meant = |group: &Group| !group.managed && group.is_primary_at(&self.cx, &address);
        let Some((&key, group)) = self.groups.iter().find(|(_, group)| is_meant(group)) else {
            return Ok(opinion(false, "*", 0).into());
        };
        if leader == "*" || !is_word(leader) {
            return Ok(opinion(group.suspects_primary(&self.cx), "*", 0).into());
        }
        self.with_group(key, |group, cx| group.on_vote_request(cx, leader, epoch));
        Ok(Outcome::Vote(key))
    }

    fn swap_views(&mut self, name: &str, fields: &[String]) -> Handled {
        let (view, stamp) =
            View::from_fields(&Fields::from_words(fields)).map_err(|error| error.to_string())?;
        if view.identity.is_foreign_to(&self.cx.options.identity) {
            return Err(format!("{FOREIGN} This Sentinel belongs to another deployment"));
        }
        let key = self.group_named(name).ok_or("NOGROUP This Sentinel does not watch that master")?;
        self.with_group(key, |group, cx| group.on_view_request(cx, view, stamp));
        Ok(Outcome::View(key))
    }

    fn fail_over(&mut self, name: &str, mut options: &[String]) -> Handled {
        let mut demand = Demand::default();
        while let [option, rest @ ..] = options {
            options = match (option.to_ascii_lowercase().as_str(), rest) {
                ("to", [member, rest @ ..]) => {
                    demand.to = Some(member.clone());
                    rest
                }
                ("force", _) => {
                    demand.force = true;
                    rest
                }
                // Valkey's word for a handover, which every failover of a serving Redoubt primary is.
                ("coordinated", _) => rest,
                _ => return Err("ERR syntax error".to_owned()),
            };
        }
        self.direct(name, |group, cx| match group.demand_failover(cx, demand) {
            Ok(()) => Ok(ok().into()),
            Err(Denial::InProgress) => Err("INPROG Failover already in progress".to_owned()),
            Err(Denial::NoGoodReplica) => Err("NOGOODSLAVE No suitable replica to promote".to_owned()),
            Err(Denial::NoEpochLeft) => Err("ERR The current epoch is the highest possible".to_owned()),
            Err(Denial::NoQuorum) => {
                Err("NOQUORUM Too few Sentinels are in reach to elect a leader".to_owned())
            }
        })
    }

    fn set_roster(&mut self, name: &str, words: &[String]) -> Handled {
        self.direct(name, |group, cx| {
            if !group.managed {
                return Err(format!(
                    "ERR {name} discovers its members; only 'sentinel manage' takes a roster"
                ));
            }
            let roster = Listing::parse_roster(cx, words).map_err(|reason| format!("ERR {reason}"))?;
            group.set_roster(cx, &roster);
            Ok(Outcome::Changed)
        })
    }

    fn remove(&mut self, name: &str) -> Handled {
        if let Some(group) = self.groups.remove(&self.key_of(name)?) {
            group.warn(&mut self.cx, "-monitor", "");
            group.dissolve(&mut self.cx);
        }
        Ok(Outcome::Changed)
    }

    fn reset(&mut self, pattern: &str) -> Frame {
        let matching =
            self.groups.values_mut().filter(|group| glob_match(pattern.as_bytes(), group.name.as_bytes()));
        let count = matching.map(|group| group.reset(&mut self.cx)).count();
        self.advance();
        Frame::Integer(count as i64)
    }
}

fn opinion(is_down: bool, leader: &str, epoch: crate::Epoch) -> Frame {
    let epoch = i64::try_from(epoch).unwrap_or(i64::MAX);
    Frame::Array(vec![Frame::Integer(is_down.into()), bulk(leader), Frame::Integer(epoch)])
}

fn check_quorum(group: &Group) -> Result<Frame, String> {
    let usable = group.usable_sentinels();
    let lacks = [
        (usable < group.quorum(), "the specified quorum for this master"),
        (!group.has_usable_majority(), "the majority and authorize a failover"),
    ];
    let lacks = lacks.iter().filter(|(is_lacking, _)| *is_lacking);
    let lacks: Vec<_> =
        lacks.map(|(_, what)| format!("Not enough available Sentinels to reach {what}")).collect();
    if lacks.is_empty() {
        Ok(Frame::Simple(format!(
            "OK {usable} usable Sentinels. Quorum and failover authorization can be reached"
        )))
    } else {
        Err(format!("NOQUORUM {usable} usable Sentinels. {}", lacks.join(". ")))
    }
}
