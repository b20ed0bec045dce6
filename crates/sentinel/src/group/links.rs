//! Keeping a group's links up, and what every instance is asked on them: AUTH, PING and the hello.

use std::net::IpAddr;
use std::time::Duration;

use redoubt_replication::Address;
use redoubt_resp::Frame;

use super::Group;
use super::instance::{Acquaintance, Contact, Dialect};
use crate::context::Context;
use crate::link::{Key, Link, LinkId, Question};
use crate::wire::{FOREIGN, HELLO_CHANNEL, Hello};

/// Which of an instance's connections a link is.
#[derive(Clone, Copy)]
enum Purpose {
    Server,
    Subscription,
    Peer,
}

/// What an error in reply to one of our own commands says about the instance.
pub(super) enum Verdict {
    /// It does not know the command.
    Redis,
    Foreign,
    /// It cannot say yet.
    Later,
}

impl Verdict {
    pub fn of(error: &str) -> Self {
        match error.split(' ').next().unwrap_or_default() {
            FOREIGN => Self::Foreign,
            "NOAUTH" | "LOADING" | "BUSY" | "DENIED" | "NOGROUP" => Self::Later,
            _ if error.contains("max number of clients") => Self::Later,
            _ => Self::Redis,
        }
    }
}

impl Group {
    fn purpose(&self, id: LinkId) -> Option<Purpose> {
        match (self.servers.get(&id.instance), self.peers.get(&id.instance)) {
            (Some(server), _) if server.contact.link.is(id) => Some(Purpose::Server),
            (Some(server), _) if server.subscription.is(id) => Some(Purpose::Subscription),
            (_, Some(peer)) if peer.contact.link.is(id) => Some(Purpose::Peer),
            _ => None,
        }
    }

    fn link_mut(&mut self, key: Key, purpose: Purpose) -> &mut Link {
        match purpose {
            Purpose::Subscription => &mut self.server_mut(key).subscription,
            _ => &mut self.contact_mut(key).link,
        }
    }

    pub(super) fn contact(&self, key: Key) -> &Contact {
        self.servers.get(&key).map_or_else(|| &self.peers[&key].contact, |server| &server.contact)
    }

    pub(super) fn contact_mut(&mut self, key: Key) -> &mut Contact {
        if self.servers.contains_key(&key) {
            &mut self.server_mut(key).contact
        } else {
            &mut self.peer_mut(key).contact
        }
    }

    pub(super) fn instances(&self) -> Vec<Key> {
        self.servers.keys().chain(self.peers.keys()).copied().collect()
    }

    pub(super) fn disconnect(&mut self, cx: &mut Context, key: Key) {
        match self.servers.get_mut(&key) {
            Some(server) => server.disconnect(cx),
            None => self.peer_mut(key).contact.disconnect(cx),
        }
    }

    /// Drops the links to other Sentinels, so that new credentials are used.
    pub fn disconnect_peers(&mut self, cx: &mut Context) {
        self.peers.values_mut().for_each(|peer| peer.contact.disconnect(cx));
    }

    /// Dials what is not connected, replaces links that hang, and sends PING and the hello when due.
    pub(super) fn keep_links(&mut self, cx: &mut Context) {
        let hang = self.settings.down_after.max(Duration::from_secs(1));
        let patience = (hang / 2).clamp(Duration::from_secs(1), Duration::from_secs(5));
        for key in self.instances() {
            if self.contact(key).link.awaits(Question::Ping).is_some_and(|at| cx.since(at) > hang) {
                self.disconnect(cx, key);
            }
            let contact = self.contact_mut(key);
            if let Some(address) = &contact.address {
                contact.link.keep_dialing(cx, address, patience);
            }
            self.ping(cx, key);
            self.say_hello(cx, key);
        }
        for server in self.servers.values_mut() {
            // Our own hellos come back on a working subscription.
            if !self.managed
                && server.subscription.is_stale(cx, cx.timing.reconnect_period, cx.timing.publish_period * 3)
            {
                server.unsubscribe(cx);
            }
            if let Some(address) = server.contact.address.as_ref().filter(|_| server.contact.is_verified()) {
                server.subscription.keep_dialing(cx, address, patience);
            }
        }
    }

    /// The name by which instance `key` knows `command`.
    pub(super) fn command_for(&self, key: Key, command: &str) -> String {
        if self.servers.contains_key(&key) { self.settings.command(command) } else { command }.to_owned()
    }

    fn ping(&mut self, cx: &mut Context, key: Key) {
        let contact = self.contact(key);
        // In a managed group an answer only counts once it is known whose it is.
        let worthwhile = contact.link.may_ask(Question::Ping)
            && (contact.sent.own.is_some() || contact.acquaintance != Acquaintance::Unknown);
        if worthwhile && cx.is_due_again(contact.sent.ping, self.heartbeat(cx)) {
            let ping = self.command_for(key, "PING");
            let contact = self.contact_mut(key);
            contact.sent.ping = Some(cx.now);
            contact.link.ask(cx, Question::Ping, &[ping]);
        }
    }

    fn say_hello(&mut self, cx: &mut Context, key: Key) {
        let contact = self.contact(key);
        if self.managed || !contact.is_verified() || !contact.link.may_ask(Question::Other) {
            return;
        }
        let (Some(local_ip), Some(primary)) = (contact.link.local_ip(), self.primary_address()) else {
            return;
        };
        if !cx.is_due_again(contact.sent.hello, cx.timing.publish_period) {
            return;
        }
        let host = cx.settings.announce_ip.clone().unwrap_or_else(|| local_ip.to_string());
        let port = Some(cx.settings.announce_port).filter(|&port| port != 0).unwrap_or(cx.options.port);
        let hello = Hello {
            sender: Address::new(host, port),
            id: cx.id.clone(),
            current_epoch: cx.current_epoch,
            group: self.name.clone(),
            primary: cx.announced(primary),
            config_epoch: self.config_epoch,
        };
        let words = [self.command_for(key, "PUBLISH"), HELLO_CHANNEL.to_owned(), hello.to_string()];
        let contact = self.contact_mut(key);
        contact.sent.hello = Some(cx.now);
        contact.link.ask(cx, Question::Other, &words);
    }

    pub fn on_connected(&mut self, cx: &mut Context, id: LinkId, local_ip: IpAddr) {
        let Some(purpose) = self.purpose(id) else { return };
        let key = id.instance;
        let (user, password, fallback) = match purpose {
            Purpose::Peer => (&cx.settings.user, &cx.settings.password, &cx.options.sentinel_passwords),
            _ => (&self.settings.user, &self.settings.password, &cx.options.server_passwords),
        };
        // A failed AUTH leaves an earlier success in force, so every password can be offered.
        let passwords = password.as_ref().map_or_else(|| fallback.clone(), |own| vec![own.clone().into()]);
        let user = cx.options.user.filter(|_| password.is_none()).map(String::from).or(user.clone());
        let auth: Vec<Vec<u8>> =
            [self.command_for(key, "AUTH")].into_iter().chain(user).map(Vec::from).collect();
        let kind = if matches!(purpose, Purpose::Subscription) { "pubsub" } else { "cmd" };
        let name = format!("sentinel-{}-{kind}", cx.id.chars().take(8).collect::<String>());
        let client = self.command_for(key, "CLIENT");
        let subscribe = self.command_for(key, "SUBSCRIBE");
        let link = self.link_mut(key, purpose);
        link.on_connected(cx.now, local_ip);
        for password in passwords {
            link.ask(cx, Question::Other, &[auth.clone(), vec![password]].concat());
        }
        link.ask(cx, Question::Other, &[&client, "SETNAME", &name]);
        if let Purpose::Subscription = purpose {
            link.ask(cx, Question::Subscribe, &[&subscribe, HELLO_CHANNEL]);
        }
    }

    pub fn on_closed(&mut self, cx: &mut Context, id: LinkId) {
        let Some(purpose) = self.purpose(id) else { return };
        self.link_mut(id.instance, purpose).on_closed(cx.now);
        self.drop_link(cx, id.instance, purpose);
    }

    pub fn on_refused(&mut self, cx: &mut Context, id: LinkId) {
        if let Some(Purpose::Server | Purpose::Peer) = self.purpose(id) {
            self.contact_mut(id.instance).on_absent(cx);
        }
        self.on_closed(cx, id);
    }

    fn drop_link(&mut self, cx: &mut Context, key: Key, purpose: Purpose) {
        match purpose {
            Purpose::Subscription => self.server_mut(key).unsubscribe(cx),
            _ => self.disconnect(cx, key),
        }
    }

    /// Takes in bytes from a link, and gives the hellos among them, which may concern any group.
    pub fn on_data(&mut self, cx: &mut Context, id: LinkId, bytes: &[u8]) -> Vec<Hello> {
        let (key, mut hellos) = (id.instance, Vec::new());
        let Some(purpose) = self.purpose(id) else { return hellos };
        let Ok(incoming) = self.link_mut(key, purpose).receive(cx.now, bytes) else {
            self.drop_link(cx, key, purpose);
            return hellos;
        };
        for reply in incoming {
            // An earlier reply can have ended the link, or removed the instance.
            if self.purpose(id).is_none() {
                break;
            }
            let frame = &reply.frame;
            // The login failed. Passwords change under running processes, so a new link may fare better.
            let is_refused = |error: &str| error.starts_with("NOAUTH") || error.starts_with("NOPERM");
            if self.managed && frame.as_error().is_some_and(is_refused) {
                self.drop_link(cx, key, purpose);
                break;
            }
            let Some(pending) = reply.answers else {
                if let Purpose::Subscription = purpose {
                    hellos.extend(self.on_published(key, frame));
                }
                continue;
            };
            match pending.question {
                Question::Ping => self.on_pong(cx, key, frame),
                Question::Info => self.on_info(cx, key, frame, pending.asked_at),
                Question::Supervise => self.on_status(cx, key, frame, pending.asked_at),
                Question::Subscribe => self.on_subscribed(cx, key, frame),
                Question::View => self.on_view_reply(cx, key, frame),
                Question::IsPrimaryDown => self.on_opinion(cx, key, frame),
                Question::Other => {}
            }
        }
        hellos
    }

    fn on_pong(&mut self, cx: &mut Context, key: Key, frame: &Frame) {
        let error = frame.as_error().unwrap_or_default();
        let pong = matches!(frame, Frame::Simple(text) if text == "PONG");
        let acceptable = pong || error.starts_with("LOADING") || error.starts_with("MASTERDOWN");
        let managed = self.managed;
        let contact = self.contact_mut(key);
        contact.replied_at = cx.now;
        let is_theirs = contact.is_verified() || (!managed && contact.acquaintance == Acquaintance::Unknown);
        if acceptable && is_theirs {
            contact.answered_at = cx.now;
            contact.was_alive = true;
            contact.gone_at = None;
            contact.link.trust();
        }
        let kill = [self.command_for(key, "SCRIPT"), "KILL".to_owned()];
        let Some(server) = self.servers.get_mut(&key) else { return };
        if pong {
            server.rebooted_at = None;
        }
        if error.starts_with("BUSY") && server.contact.is_down() {
            server.contact.link.ask(cx, Question::Other, &kill);
        }
    }

    /// Records what an error in reply to one of our own commands says about instance `key`.
    pub(super) fn on_rebuff(&mut self, cx: &mut Context, key: Key, verdict: Verdict) {
        let managed = self.managed;
        let contact = self.contact_mut(key);
        match verdict {
            Verdict::Later => {}
            Verdict::Redis if !managed => {
                contact.dialect = Some(Dialect::Redis);
                contact.acquaintance = Acquaintance::Verified;
            }
            Verdict::Redis | Verdict::Foreign => {
                contact.on_absent(cx);
                if std::mem::replace(&mut contact.acquaintance, Acquaintance::Foreign)
                    != Acquaintance::Foreign
                {
                    self.emit_about(cx, crate::Severity::Warning, "-foreign-instance", key);
                }
            }
        }
    }
}
