//! CONFIG: reading, changing and saving the configuration of a running server.

use std::collections::BTreeMap;

use redoubt_config::{Config, Directive, ExtraLines, RewriteError, SetError};
use redoubt_resp::encode_command;

use crate::prelude::*;
use crate::{ConfigRefusal, Engine, Host, Targets, debug};

const ADMINISTERS: &[Flags] = &[ADMIN, NOSCRIPT, LOADING, STALE];

pub const COMMANDS: &[Command] = &[Command::container(
    "config",
    &[
        Command::new("get", AtLeast(3), get)
            .flags(ADMINISTERS)
            .doc("pattern [pattern ...]", "Gives the values of the directives whose names match."),
        Command::new("set", AtLeast(4), set)
            .flags(ADMINISTERS)
            .tips(EVERY_NODE)
            .doc("directive value [directive value ...]", "Changes directives, either all of them or none."),
        Command::new("rewrite", Exactly(2), rewrite)
            .flags(ADMINISTERS)
            .tips(EVERY_NODE)
            .doc("", "Saves the running configuration to its file."),
        Command::new("resetstat", Exactly(2), reset_statistics)
            .flags(ADMINISTERS)
            .tips(EVERY_NODE)
            .doc("", "Zeroes the counters that INFO reports."),
    ],
)
.doc("", "Reads, changes and saves the configuration.")];

pub const DEBUG_COMMANDS: &[Command] = &[Command::container(
    "debug",
    &[debug::subcommand("config-rewrite-force-all", Exactly(2), rewrite_in_full)
        .doc("", "Saves the configuration, with the directives that are at their defaults.")],
)];

/// These decide which files hold the data, so they cannot change while the data is read from them.
const FIXED_WHILE_LOADING: [&str; 2] = ["appendonly", "dir"];

impl Engine {
    /// Puts a changed configuration into force. If the host cannot, the old one stays.
    pub fn reconfigure(
        &mut self,
        host: &mut dyn Host,
        new: Config,
    ) -> std::result::Result<(), ConfigRefusal> {
        let old = std::mem::replace(&mut self.config, new);
        if let Err(refusal) = host.apply_config(self, &old) {
            let refused = std::mem::replace(&mut self.config, old);
            if let Err(ConfigRefusal { directive, reason }) = host.apply_config(self, &refused) {
                log::warn!(
                    "Could not restore '{directive}' after a failed change of the configuration: {reason}"
                );
            }
            return Err(refusal);
        }
        let known = old.given_without_effect();
        for name in self.config.given_without_effect().iter().filter(|name| !known.contains(name)) {
            log::info!("The directive {name} is accepted but has no effect");
        }
        self.evict_soon();
        self.acl.log.shorten(self.config.acllog_max_len);
        Ok(())
    }

    /// Has the replicas of a server with system users adopt its directives for applications, so that those
    /// outlive a failover. A snapshot does not carry them, so call it when a full sync starts.
    pub fn share_settings(&mut self) {
        self.are_settings_unshared = self.config.has_system_users();
    }

    /// Adds the settings to the replication stream, if they are due and the stream may grow now.
    pub(crate) fn send_settings(&mut self) {
        self.are_settings_unshared &= !self.status.is_replica;
        if self.are_settings_unshared && !self.must_stand_still() {
            self.are_settings_unshared = false;
            let (db, words) = (self.effects.selected().unwrap_or(0), self.config.application_settings());
            self.effects.emit(db, Targets::REPLICAS, |out| encode_command(out, &words));
            self.effects.end_loose_unit();
        }
    }

    /// Saves the running configuration, with the users and the host's lines, to its file.
    pub fn rewrite_config(&self, host: &mut dyn Host) -> std::result::Result<(), RewriteError> {
        self.config.rewrite(&self.extra_config_lines(host))
    }

    fn extra_config_lines(&self, host: &mut dyn Host) -> Vec<ExtraLines> {
        host.config_lines().into_iter().chain(self.acl.config_lines(&self.config, &self.table)).collect()
    }
}

fn get(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    args[2..].iter().try_for_each(|pattern| parse::glob(pattern).map(drop))?;
    let mut found: BTreeMap<_, _> =
        args[2..].iter().flat_map(|pattern| cx.engine.config.get(pattern)).collect();
    if cx.engine.is_guarded(cx.id()) {
        found.retain(|name, _| !Directive::find(name.as_bytes()).is_some_and(Directive::is_sensitive));
    }
    reply.map(found.len());
    for (name, value) in found {
        reply.bulk(name);
        reply.bulk(value);
    }
    Ok(())
}

fn set(cx: &mut Context<'_>, args: &Args<'_>, reply: &mut Reply) -> Result {
    for at in 3..args.len() {
        // A misspelt name may have been meant for a secret too, and a missing value shifts the pairs.
        if Directive::find(args[at - 1]).map_or(at % 2 == 1, Directive::is_sensitive) {
            cx.redact(at);
        }
    }
    let (pairs, []) = args[2..].as_chunks::<2>() else { return Err(Error::SYNTAX) };
    let mut new = cx.engine.config.clone();
    let mut named: Vec<&str> = Vec::new();
    for [name, value] in pairs {
        let directive =
            Directive::find(name).ok_or_else(|| Error::new(SetError::Unknown(excerpt(name).into())))?;
        if named.contains(&directive.name()) {
            return Err(refused(name, "duplicate parameter"));
        }
        named.push(directive.name());
        change(cx, &mut new, directive, name, value)?;
    }
    let is_shared =
        new.has_system_users() && new.application_settings() != cx.engine.config.application_settings();
    cx.engine
        .reconfigure(cx.host, new)
        .map_err(|refusal| refused(refusal.directive.as_bytes(), &refusal.reason))?;
    if is_shared {
        cx.engine.share_settings();
        if let Err(error) = cx.engine.config.save_application_settings() {
            log::warn!("The new settings will not outlast a restart. {error}");
        }
    }
    if named.contains(&"durability")
        && let Err(error) = cx.engine.config.save_durability()
    {
        log::warn!("The new durability will not outlast a restart. {error}");
    }
    if named.contains(&"requirepass") {
        cx.engine.acl.use_requirepass(&cx.engine.config);
    }
    reply.ok();
    Ok(())
}

/// Sets one directive in `new`, if this client may change it now.
fn change(cx: &Context<'_>, new: &mut Config, directive: &Directive, name: &[u8], value: &[u8]) -> Result {
    let config = &cx.engine.config;
    if cx.engine.is_guarded(cx.id()) && !directive.is_for_applications() {
        return Err(refused(name, "the operator owns this directive; set it in the resource's config"));
    }
    if directive.is_protected() && !config.enable_protected_configs.admits(cx.client().peer.is_local()) {
        return Err(refused(name, "can't set protected config"));
    }
    let is_loading = cx.engine.status.is_loading || cx.engine.status.is_loading_async;
    if is_loading && FIXED_WHILE_LOADING.contains(&directive.name()) {
        return Err(Error::fixed("LOADING Redis is loading the dataset in memory"));
    }
    if directive.name() == "requirepass" && !config.password_file.is_empty() {
        return Err(refused(name, "the password comes from password-file; change it there"));
    }
    let outcome = new.set(name, value).map_err(Error::new);
    // Stating the present value of a fixed directive is no change, so tools can send back all that they read.
    if !directive.is_live() && (outcome.is_err() || directive.value(new) != directive.value(config)) {
        return Err(refused(name, "can't set immutable config"));
    }
    outcome
}

fn refused(name: &[u8], reason: &str) -> Error {
    Error::new(SetError::Refused { name: excerpt(name).into(), reason: reason.into() })
}

fn rewrite(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    if let Err(error) = cx.engine.rewrite_config(cx.host) {
        log::warn!("CONFIG REWRITE failed: {error}");
        return Err(Error::new(error));
    }
    log::info!("CONFIG REWRITE executed with success.");
    reply.ok();
    Ok(())
}

fn rewrite_in_full(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    cx.engine.config.rewrite_in_full(&cx.engine.extra_config_lines(cx.host)).map_err(Error::new)?;
    reply.ok();
    Ok(())
}

fn reset_statistics(cx: &mut Context<'_>, _: &Args<'_>, reply: &mut Reply) -> Result {
    cx.engine.reset_statistics(cx.host);
    reply.ok();
    Ok(())
}
