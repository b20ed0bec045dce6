//! What a Sentinel tells the clients that came in by `external-port`.

use redoubt_commands::{Engine, Topic};

use super::watcher::Watcher;
use crate::external::{self, Translator};

impl Watcher {
    pub fn translator(&mut self, engine: &Engine) -> Translator {
        let groups = Vec::from_iter(self.machine.groups().map(|group| group.name.to_owned()));
        let lists = Vec::from_iter(groups.iter().map(|group| {
            let answer = self.machine.command(engine.clock.uptime(), &[b"members", group.as_bytes()]);
            self.machine.reply(answer)
        }));
        let members = lists.iter().flat_map(|list| list.as_array().unwrap_or_default());
        Translator::new(&engine.config.external_addresses, members)
    }

    /// Publishes an event. Clients take the new primary's address from `+switch-master`.
    pub fn announce(&mut self, engine: &mut Engine, channel: &[u8], message: &str) {
        let outsiders = external::outsiders(engine);
        engine.publish_to(Topic::Channel, channel, message.as_bytes(), |id| !outsiders.contains(&id));
        if !outsiders.is_empty() {
            let message = self.translator(engine).message(message);
            engine.publish_to(Topic::Channel, channel, message.as_bytes(), |id| outsiders.contains(&id));
        }
    }
}
