//! What a replica says to a primary before PSYNC, and what it makes of the answers.
//!
//! Our own additions travel as `REPLCONF capa` words, which every stock primary ignores. One of ours
//! answers them with `+OK redoubt member=NAME deployment=ID` in place of a bare `+OK`.

use std::collections::VecDeque;

use log::debug;
use redoubt_resp::command_bytes;

use crate::{Settings, printable};

/// Valkey sends field expiry only to replicas that claim a version able to read it.
const VALKEY_VERSION: &[u8] = b"9.0.0";

/// The questions sent and not yet answered.
#[derive(Debug)]
pub(crate) struct Handshake {
    awaited: VecDeque<Question>,
    /// How this node offers itself as a copy.
    copy_words: [String; 2],
}

#[derive(Clone, Copy, Debug)]
enum Question {
    Ping,
    Auth,
    /// A REPLCONF that the primary is free not to know.
    Option,
    Capabilities,
}

/// Who the primary said it is.
#[derive(Clone, Debug, Default)]
pub(crate) struct Identity {
    pub is_redoubt: bool,
    pub member: Option<String>,
    /// Its id, if it is in a cluster.
    pub node: Option<String>,
}

pub(crate) enum Step {
    Wait,
    Send(Vec<u8>),
    /// Time for PSYNC.
    Done(Identity),
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum HandshakeError {
    #[error("Error reply to PING from master: '{0}'")]
    Ping(String),
    #[error("Unable to AUTH to MASTER: it requires a password, and masterauth is not set")]
    PasswordNeeded,
    #[error(
        "Unable to AUTH to MASTER: masterauth is set, but it has no requirepass; unset one or set the other"
    )]
    PasswordUnwanted,
    #[error(
        "Unable to AUTH to MASTER: {0}; masterauth must match its requirepass, or masteruser must be set"
    )]
    WrongPassword(String),
    #[error(
        "Unable to AUTH to MASTER: {reply}; it must have an enabled user '{user}' (masteruser) with masterauth as a password"
    )]
    WrongUser { user: String, reply: String },
    #[error(
        "The primary belongs to deployment '{theirs}', and this node to '{ours}'; its address may have been reused"
    )]
    OtherDeployment { ours: String, theirs: String },
}

impl HandshakeError {
    pub fn blames_password(&self) -> bool {
        matches!(self, Self::WrongPassword(_) | Self::WrongUser { .. })
    }
}

impl Handshake {
    /// A new handshake, and its first words.
    pub fn begin(copy_words: [String; 2]) -> (Self, Vec<u8>) {
        (Self { awaited: [Question::Ping].into(), copy_words }, command_bytes(&[b"PING"]))
    }

    /// Takes the next reply line.
    pub fn answer(
        &mut self,
        line: &str,
        settings: &Settings,
        password: Option<&[u8]>,
    ) -> Result<Step, HandshakeError> {
        // A primary that has no AUTH quotes the password back, and these errors reach the log.
        let error = line.strip_prefix('-').and_then(|reply| reply.split(", with args").next());
        match (self.awaited.pop_front(), error) {
            (Some(Question::Ping), _) => {
                // A primary that wants a password is alive, which is all that PING asks.
                let alive = ["+", "-NOAUTH", "-NOPERM", "-ERR operation not permitted"];
                if !alive.iter().any(|prefix| line.starts_with(prefix)) {
                    return Err(HandshakeError::Ping(line.to_owned()));
                }
                Ok(Step::Send(self.introduce(settings, password)))
            }
            (Some(Question::Auth), Some(reply)) => Err(match &settings.user {
                Some(user) => HandshakeError::WrongUser { user: user.clone(), reply: reply.to_owned() },
                None if reply.contains("without any password") || reply.contains("no password is set") => {
                    HandshakeError::PasswordUnwanted
                }
                None => HandshakeError::WrongPassword(reply.to_owned()),
            }),
            (_, Some(reply)) if reply.starts_with("NOAUTH") => Err(HandshakeError::PasswordNeeded),
            (Some(Question::Capabilities), _) => identify(line, settings).map(Step::Done),
            (_, Some(reply)) => {
                debug!("The primary declined a REPLCONF option: {reply}");
                Ok(Step::Wait)
            }
            (_, None) => Ok(Step::Wait),
        }
    }

    fn introduce(&mut self, settings: &Settings, password: Option<&[u8]>) -> Vec<u8> {
        let mut bytes = Vec::new();
        let mut ask = |question, words: &[&[u8]]| {
            self.awaited.push_back(question);
            bytes.extend(command_bytes(words));
        };
        match (&settings.user, password) {
            (Some(user), Some(password)) => ask(Question::Auth, &[b"AUTH", user.as_bytes(), password]),
            (None, Some(password)) => ask(Question::Auth, &[b"AUTH", password]),
            (_, None) => {}
        }
        ask(
            Question::Option,
            &[b"REPLCONF", b"listening-port", settings.announced_port.to_string().as_bytes()],
        );
        if let Some(host) = &settings.announced_host {
            ask(Question::Option, &[b"REPLCONF", b"ip-address", host.as_bytes()]);
        }
        ask(Question::Option, &[b"REPLCONF", b"version", VALKEY_VERSION]);

        let own = identity_words(settings);
        let capabilities =
            ["eof", "psync2"].into_iter().chain(own.iter().chain(&self.copy_words).map(String::as_str));
        let mut words: Vec<&[u8]> = vec![b"REPLCONF"];
        words.extend(capabilities.flat_map(|capability| [b"capa", capability.as_bytes()]));
        ask(Question::Capabilities, &words);
        bytes
    }
}

/// The words by which one of our nodes names itself to another.
pub(crate) fn identity_words(settings: &Settings) -> Vec<String> {
    let field =
        |name, value: &Option<String>| Some(format!("{name}={}", printable(value.as_ref()?.as_bytes())));
    let fields = [field("member", &settings.member), field("deployment", &settings.deployment)];
    std::iter::once("redoubt".to_owned()).chain(fields.into_iter().flatten()).collect()
}

/// Both deployment IDs, ours first, if both nodes have one and they differ.
pub(crate) fn deployment_conflict(settings: &Settings, theirs: Option<&str>) -> Option<(String, String)> {
    let (ours, theirs) = (printable(settings.deployment.as_ref()?.as_bytes()), theirs?);
    (ours != theirs).then(|| (ours, theirs.to_owned()))
}

fn identify(line: &str, settings: &Settings) -> Result<Identity, HandshakeError> {
    let Some(fields) = line.strip_prefix("+OK redoubt") else { return Ok(Identity::default()) };
    let field = |prefix| fields.split(' ').find_map(|word| word.strip_prefix(prefix));
    match deployment_conflict(settings, field("deployment=")) {
        Some((ours, theirs)) => Err(HandshakeError::OtherDeployment { ours, theirs }),
        None => {
            let text = |prefix| field(prefix).map(|text| printable(text.as_bytes()));
            Ok(Identity { is_redoubt: true, member: text("member="), node: text("node=") })
        }
    }
}
