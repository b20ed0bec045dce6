//! The shell's answers to what the engine asks of its host.

use std::time::Duration;

use redoubt_commands::{Admission, ClientId, ConfigRefusal, Engine, Fields, Host, Request, Section, Topic};
use redoubt_config::{Config, Directive, ExtraLines};

use crate::part::{Part, for_each_part};
use crate::shell::Shell;
use crate::{cluster, event_loop, logging, process};

impl Host for Shell {
    #[inline]
    fn route(&mut self, engine: &mut Engine, request: &Request<'_>) -> Admission {
        cluster::route(self, engine, request)
    }

    fn charge_slot(&mut self, spent: Duration, reply_len: usize) {
        self.cluster.charge_slot(spent, reply_len);
    }

    fn published(&mut self, _: &mut Engine, topic: Topic, channel: &[u8], message: &[u8]) {
        cluster::publish(self, topic, channel, message);
    }

    #[inline]
    fn admit(&mut self, engine: &mut Engine, request: &Request<'_>) -> Admission {
        for_each_part!(P => P::admit(self, engine, request)?);
        Ok(())
    }

    fn apply_config(&mut self, engine: &mut Engine, old: &Config) -> Result<(), ConfigRefusal> {
        let config = &engine.config;
        let refusal = |directive| {
            move |reason: crate::shell::StartError| ConfigRefusal { directive, reason: reason.to_string() }
        };
        logging::configure(config);
        self.links.configure(config);
        if let Some(directive) =
            config.differences(old).map(Directive::name).find(|name| name.starts_with("tls-"))
        {
            self.links.tls.configure(config).map_err(|reason| ConfigRefusal {
                directive,
                reason: format!("Unable to update TLS configuration: {reason}"),
            })?;
        }
        if config.dir != old.dir {
            process::enter_dir(config).map_err(refusal("dir"))?;
        }
        if config.maxclients > old.maxclients {
            process::allow_clients(config.maxclients).map_err(|room| ConfigRefusal {
                directive: "maxclients",
                reason: format!("The operating system is not able to handle the specified number of clients, try with {room}"),
            })?;
        }
        if (config.port, config.tls_port, &config.bind) != (old.port, old.tls_port, &old.bind) {
            let (directive, reason) = match (config.bind == old.bind, config.port == old.port) {
                (false, _) => ("bind", "Failed to bind to specified addresses."),
                (_, same_port) => (
                    if same_port { "tls-port" } else { "port" },
                    "Unable to listen on this port. Check server logs.",
                ),
            };
            self.listeners.reopen_tcp(&self.poller, config).map_err(|error| {
                log::warn!("{error}");
                ConfigRefusal { directive, reason: reason.into() }
            })?;
        }
        self.oom_score.update(engine).map_err(|error| ConfigRefusal {
            directive: "oom-score-adj",
            reason: format!("Failed to set current oom_score_adj: {error}"),
        })?;
        for_each_part!(P => P::apply_config(self, engine, old)?);
        Ok(())
    }

    fn killed_clients(&mut self, engine: &mut Engine) {
        crate::replication::cut_killed_links(self, engine);
    }

    fn config_lines(&mut self) -> Vec<ExtraLines> {
        let mut lines = Vec::new();
        for_each_part!(P => lines.extend(P::config_lines(self)));
        lines
    }

    fn serve_while_busy(&mut self, engine: &mut Engine) {
        event_loop::serve_clients_only(self, engine);
    }

    fn exchange(
        &mut self,
        engine: &mut Engine,
        client: ClientId,
        output: &mut &[u8],
        input: &mut Vec<u8>,
    ) -> bool {
        event_loop::await_events(self, engine);
        self.connections.exchange(client, output, input).is_ok()
    }

    fn info(&mut self, engine: &mut Engine, section: Section, fields: &mut Fields) {
        process::info(section, fields);
        match section {
            Section::Server => {
                fields.add("run_id", &self.run_id);
                if let Some(stopping) = &self.stopping {
                    fields.add("shutdown_in_milliseconds", stopping.time_left(engine).as_millis());
                }
            }
            Section::Redoubt => {
                fields.flag("ready", self.is_ready(engine));
                engine.describe_credentials(fields);
                if engine.config.external_port != 0 {
                    fields.add("external_addresses", &engine.config.external_addresses);
                }
            }
            _ => {}
        }
        for_each_part!(P => P::info(self, engine, section, fields));
    }

    fn flushed_all(&mut self, engine: &mut Engine) {
        self.persistence.flushed_all(engine);
    }

    fn reset_statistics(&mut self) {
        for_each_part!(P => P::reset_statistics(self));
    }
}
