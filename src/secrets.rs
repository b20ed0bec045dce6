//! What the operator's Secrets should hold, worked out with no I/O.
//!
//! Pods mount only `NAME-internal`, in which the operator gathers every password. So a rotation reaches a pod in
//! one step, a Secret that goes missing keeps no pod from starting, and `NAME-auth` can be put back from it.

use std::collections::BTreeMap;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::api::{Kind, User};
use crate::desired::{Desired, Password};
use crate::error::Error;
use crate::names::{Group, SENTINEL_PORT, SERVER_PORT, sha256};

/// A Secret's text, by key. Empty values are left out.
pub type Data = BTreeMap<String, String>;

pub const PASSWORD: &str = "password";
pub const PREVIOUS_PASSWORD: &str = "previousPassword";
/// The key of the operator's own password.
pub const OPERATOR: &str = "operator";
/// The keys of the passwords of the users `redoubt-KEY`.
const SYSTEM_USERS: [&str; 3] = [OPERATOR, "replication", "sentinel"];

/// What a declared user may do on a Sentinel: find the primary, and hear of a new one.
const SENTINEL_RULES: &str =
    "&* +@connection -@dangerous +sentinel +info +role +subscribe +psubscribe +unsubscribe +punsubscribe";
const RESERVED_IN_URI: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

pub struct Contents {
    /// Of `NAME-auth`, unless the spec names another Secret.
    pub generated: Option<Data>,
    pub internal: Data,
    /// A Secret that the spec names has no password. The one that it last had stays in force.
    pub problem: Option<Error>,
}

/// The key of the file that declares a group's users.
pub fn users_file(group: Group) -> String {
    format!("{}.acl", group.component())
}

/// Adds what the internal Secret holds to what it is `known` to have held. Only the system users' passwords
/// are for editing there. The rest are copies, which count only when nothing else is known.
pub fn recall(known: &mut Data, held: Option<&Data>) {
    let is_blank = known.is_empty();
    let is_taken = |key: &str| is_blank || SYSTEM_USERS.contains(&key.trim_end_matches(".previous"));
    known.extend(
        held.into_iter()
            .flatten()
            .filter(|(key, _)| is_taken(key))
            .map(|(key, text)| (key.clone(), text.clone())),
    );
}

/// `found` has the Secrets that exist, by name, and `last` is what the internal one is last known to have held.
pub fn contents(want: &Desired, found: &BTreeMap<String, Data>, last: &Data) -> Contents {
    let kept_or_new = |key: &str| (key.to_string(), last.get(key).cloned().unwrap_or_else(generate));
    let mut internal = Data::from(SYSTEM_USERS.map(kept_or_new));
    let (mut generated, mut problem) = (None, None);
    if let Some(name) = want.password.secret() {
        let mut own = found.get(name).and_then(passwords).or_else(|| passwords(last));
        if matches!(want.password, Password::Generated(_)) {
            generated =
                Some(for_applications(want, own.get_or_insert_with(|| [kept_or_new(PASSWORD)].into())));
        } else if found.get(name).and_then(passwords).is_none() {
            problem = Some(Error::NoPassword(name.into()));
        }
        internal.extend(own.unwrap_or_default());
    }

    // Servers report the digest of their users file, so with this line it also tells which passwords they have.
    let stamp = format!("# {}\n", sha256(&format!("{internal:?}")));
    let (mut on_servers, mut on_sentinels) = (stamp.clone(), stamp);
    for User { name, secret_name, rules } in &want.users {
        let hashes = match found.get(secret_name).and_then(passwords) {
            Some(own) => Vec::from_iter(own.values().map(|password| format!("#{}", sha256(password)))),
            None => {
                problem.get_or_insert(Error::NoPassword(secret_name.clone()));
                last_hashes(last, name)
            }
        };
        let start = format!("user {name} on {}", hashes.join(" "));
        on_servers += &format!("{start} {}\n", Vec::from_iter(rules.split_ascii_whitespace()).join(" "));
        on_sentinels += &format!("{start} {SENTINEL_RULES}\n");
    }
    internal.insert(users_file(Group::Shard(0)), on_servers);
    if want.names.kind == Kind::Sentinel {
        internal.insert(users_file(Group::Sentinels), on_sentinels);
    }
    Contents { generated, internal, problem }
}

/// The current and the previous password, if there is a current one.
fn passwords(secret: &Data) -> Option<Data> {
    let read = |key: &str| {
        let text = secret.get(key)?.trim_end_matches(['\r', '\n']);
        (!text.is_empty()).then(|| (key.to_string(), text.to_string()))
    };
    Some(Data::from_iter([read(PASSWORD)?].into_iter().chain(read(PREVIOUS_PASSWORD))))
}

fn last_hashes(last: &Data, user: &str) -> Vec<String> {
    let mut lines = last.get(&users_file(Group::Shard(0))).into_iter().flat_map(|file| file.lines());
    let rules = lines.find_map(|line| line.strip_prefix(&format!("user {user} on "))).unwrap_or_default();
    rules.split(' ').take_while(|rule| rule.starts_with('#')).map(Into::into).collect()
}

/// The passwords, and all else that an application needs to connect. The names assume no cluster domain.
fn for_applications(want: &Desired, passwords: &Data) -> Data {
    let host = |service: &str| format!("{service}.{}.svc", want.names.namespace);
    let (entry, scheme) = (host(&want.names.resource), if want.tls.is_some() { "rediss" } else { "redis" });
    let password = utf8_percent_encode(&passwords[PASSWORD], RESERVED_IN_URI);
    let mut data = passwords.clone();
    data.extend([
        ("uri".into(), format!("{scheme}://default:{password}@{entry}:{SERVER_PORT}")),
        ("host".into(), entry),
        ("port".into(), SERVER_PORT.to_string()),
    ]);
    if want.names.kind == Kind::Sentinel {
        data.extend([
            ("sentinelHost".into(), host(&want.names.with("sentinel"))),
            ("sentinelPort".into(), SENTINEL_PORT.to_string()),
            ("masterName".into(), want.master_name.clone()),
        ]);
    }
    data
}

fn generate() -> String {
    let mut bytes = [0; 24];
    getrandom::fill(&mut bytes).expect("the system has a source of randomness");
    hex::encode(bytes)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn secret(name: &str, entries: &[(&str, &str)]) -> BTreeMap<String, Data> {
        [(name.into(), entries.iter().map(|&(key, value)| (key.into(), value.into())).collect())].into()
    }

    #[test]
    fn a_generated_secret_that_is_gone_comes_back_as_it_was() {
        let want = Desired::of(Kind::Sentinel, json!({}));
        let rotating = secret("db-auth", &[(PASSWORD, "p@ss/w\n"), (PREVIOUS_PASSWORD, "old")]);
        let before = contents(&want, &rotating, &Data::new());
        assert_eq!(before.generated.as_ref().unwrap()["uri"], "redis://default:p%40ss%2Fw@db.shop.svc:6379");
        let after = contents(&want, &BTreeMap::new(), &before.internal);
        assert_eq!((after.generated, after.internal), (before.generated, before.internal));
    }

    #[test]
    fn an_edit_of_the_internal_secret_changes_only_the_system_passwords() {
        let texts = |text: &str| Data::from([PASSWORD, OPERATOR].map(|key| (key.into(), text.into())));
        let mut known = Data::new();
        recall(&mut known, Some(&texts("first")));
        recall(&mut known, Some(&texts("edited")));
        assert_eq!([&known[PASSWORD], &known[OPERATOR]], ["first", "edited"]);
    }

    #[test]
    fn the_users_file_changes_with_every_password_and_holds_none() {
        let want = Desired::of(Kind::Cluster, json!({}));
        let first = contents(&want, &secret("db-auth", &[(PASSWORD, "first")]), &Data::new()).internal;
        let second = contents(&want, &secret("db-auth", &[(PASSWORD, "second")]), &first).internal;
        assert_ne!(first["server.acl"], second["server.acl"]);
        assert!(!second["server.acl"].contains("second") && first[OPERATOR] == second[OPERATOR]);
    }

    #[test]
    fn a_user_is_one_line_and_keeps_its_password_while_its_secret_is_missing() {
        let user = json!({"name": "app", "secretName": "app", "rules": "~app:*\n+get\r\nuser other on\n"});
        let want = Desired::of(Kind::Cluster, json!({"auth": {"users": [user]}}));
        let first = contents(&want, &secret("app", &[(PASSWORD, "a\nb")]), &Data::new());
        let declared = Vec::from_iter(first.internal["server.acl"].lines().skip(1));
        assert_eq!(declared, [format!("user app on #{} ~app:* +get user other on", sha256("a\nb"))]);

        let second = contents(&want, &BTreeMap::new(), &first.internal);
        assert!(first.problem.is_none() && matches!(second.problem, Some(Error::NoPassword(_))));
        assert_eq!(second.internal, first.internal);
    }
}
