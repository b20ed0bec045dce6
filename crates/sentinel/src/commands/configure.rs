//! The subcommands that change settings. Each applies all of its changes or none.

use redoubt_resp::{Frame, glob_match_ignore_case};

use super::{Handled, Outcome, bulk, ok};
use crate::Sentinel;
use crate::context::Faults;
use crate::settings::{Refusal, Settings, milliseconds};

const SCRIPTS_DENIED: &str = "ERR Reconfiguration of scripts path is denied for security reasons. \
    Check the deny-scripts-reconfig configuration directive in your Sentinel configuration";

impl Sentinel {
    /// `SENTINEL SET`.
    pub(super) fn set(&mut self, name: &str, mut words: &[String]) -> Handled {
        self.direct(name, |group, cx| {
            let (mut settings, mut changes) = (group.settings.clone(), Vec::new());
            while let [option, rest @ ..] = words {
                let option = option.to_ascii_lowercase();
                let values;
                (values, words) =
                    rest.split_at(rest.len().min(if option == "rename-command" { 2 } else { 1 }));
                if option.ends_with("-script") && cx.settings.deny_scripts_reconfig {
                    return Err(SCRIPTS_DENIED.to_owned());
                }
                settings.set(&option, values, &cx.options).map_err(|refusal| match refusal {
                    Refusal::Unknown => {
                        format!("ERR Unknown option or number of arguments for SENTINEL SET '{option}'")
                    }
                    Refusal::Invalid(value) => {
                        format!("ERR Invalid argument '{value}' for SENTINEL SET '{option}'")
                    }
                    Refusal::NotExecutable(kind) => {
                        format!("ERR {kind} script seems non existing or non executable")
                    }
                })?;
                let shown = if option == "auth-pass" { "******".to_owned() } else { values.join(" ") };
                changes.push(format!("{option} {shown}"));
            }
            group.change_settings(cx, settings);
            changes.iter().for_each(|change| group.warn(cx, "+set", change));
            Ok(Outcome::Changed)
        })
    }

    /// `SENTINEL CONFIG GET` and `SENTINEL CONFIG SET`.
    pub(super) fn config(&mut self, action: &str, arguments: &[String]) -> Handled {
        match (action.to_ascii_lowercase().as_str(), arguments.as_chunks::<2>()) {
            ("get", _) if !arguments.is_empty() => {
                let is_asked = |name: &str| {
                    arguments
                        .iter()
                        .any(|pattern| glob_match_ignore_case(pattern.as_bytes(), name.as_bytes()))
                };
                let values = self.cx.settings.values().into_iter().filter(|(name, _)| is_asked(name));
                Ok(Frame::Map(values.map(|(name, value)| (bulk(name), bulk(value))).collect()).into())
            }
            ("set", (pairs @ [_, ..], [])) => self.set_config(pairs),
            ("get" | "set", _) => {
                Err("ERR wrong number of arguments for 'sentinel|config' command".to_owned())
            }
            _ => {
                Err("ERR Only SENTINEL CONFIG GET <option> / SET <option> <value> are supported.".to_owned())
            }
        }
    }

    fn set_config(&mut self, pairs: &[[String; 2]]) -> Handled {
        let mut settings = self.cx.settings.clone();
        for [name, value] in pairs {
            let name = name.to_ascii_lowercase();
            let outcome = if name == Settings::DENY_SCRIPTS {
                Err(Refusal::Unknown)
            } else {
                settings.set(&name, value)
            };
            outcome.map_err(|refusal| match refusal {
                Refusal::Unknown => format!("ERR Invalid argument '{name}' to SENTINEL CONFIG SET"),
                _ => format!("ERR Invalid value '{value}' to SENTINEL CONFIG SET '{name}'"),
            })?;
        }
        let old = std::mem::replace(&mut self.cx.settings, settings);
        if (&old.user, &old.password) != (&self.cx.settings.user, &self.cx.settings.password) {
            self.groups.values_mut().for_each(|group| group.disconnect_peers(&mut self.cx));
        }
        Ok(Outcome::Changed)
    }

    /// `SENTINEL DEBUG`, which shows or changes the periods until the process ends.
    pub(super) fn debug(&mut self, arguments: &[String]) -> Handled {
        let mut timing = self.cx.timing.clone();
        if arguments.is_empty() {
            let periods = timing.by_name().map(|(name, period)| (bulk(name), bulk(period.as_millis())));
            return Ok(Frame::Map(periods.into()).into());
        }
        for pair in arguments.chunks(2) {
            let name = &pair[0];
            let period = timing.by_name().into_iter().find(|(known, _)| name.eq_ignore_ascii_case(known));
            let (Some((_, period)), Some(value)) = (period, pair.get(1)) else {
                return Err(format!("ERR Unknown option or number of arguments for SENTINEL DEBUG '{name}'"));
            };
            *period = milliseconds(value, 1)
                .map_err(|_| format!("ERR Invalid argument '{value}' for SENTINEL DEBUG '{name}'"))?;
        }
        self.cx.timing = timing;
        Ok(ok().into())
    }

    /// `SENTINEL SIMULATE-FAILURE`.
    pub(super) fn simulate_failure(&mut self, names: &[String]) -> Handled {
        const AFTER_ELECTION: &str = "crash-after-election";
        const AFTER_PROMOTION: &str = "crash-after-promotion";
        let mut faults = Faults::default();
        for name in names {
            match name.to_ascii_lowercase().as_str() {
                AFTER_ELECTION => faults.after_election = true,
                AFTER_PROMOTION => faults.after_promotion = true,
                "help" => return Ok(Frame::Array(vec![bulk(AFTER_ELECTION), bulk(AFTER_PROMOTION)]).into()),
                _ => return Err("ERR Unknown failure simulation specified".to_owned()),
            }
        }
        self.cx.faults = faults;
        Ok(ok().into())
    }
}
