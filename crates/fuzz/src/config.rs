//! Configuration and state files, and files of users.

use std::fs;

use redoubt_config::{Config, Credentials, Directive, quote, read_text};
use redoubt_resp::{Frame, split_args};

use crate::engine::{NoHost, Session};
use crate::{Target, lines, owned};

pub const DIRECTIVES: Target = Target { name: "config", check: directives, seeds: files };

pub const USERS: Target = Target {
    name: "users",
    check: users,
    seeds: || {
        let hash = "0f".repeat(32);
        owned([
            "# note\nuser a on >secret ~jobs:* %R~x &news +@all -@dangerous (+get %W~s:*)\n".to_owned(),
            format!("user b off #{hash} allkeys resetchannels +config|get +select|1 skip-sanitize-payload\n"),
        ])
    },
};

/// These have other files read, and an input must not choose which.
const NAME_FILES: &[&str] = &[
    "dir",
    "include",
    "password-file",
    "previous-password-file",
    "state-file",
    "system-passwords-dir",
    "users-file",
];

fn files() -> Vec<Vec<u8>> {
    let defaults = Config::default();
    let line = |it: &Directive| {
        let value = it.value(&defaults);
        let value = if value.is_empty() { quote(&value) } else { String::from_utf8_lossy(&value).into() };
        format!("{} {value}\n", it.name())
    };
    let lines: Vec<_> =
        Directive::all().iter().filter(|it| !NAME_FILES.contains(&it.name())).map(line).collect();
    let text = "# note\r\nsave 60 1\nsave 9 9\nrequirepass \"a\\x41\\n\"\nuser a on\nreplicaof ::1 1\nmaxmemory 2GB\n";
    let utf16 = "\u{feff}port 1\r".encode_utf16().flat_map(u16::to_le_bytes).collect();
    [owned(lines.chunks(6).map(<[_]>::concat)), vec![text.into(), utf16]].concat()
}

/// A configuration is the same after a rewrite, both in its own file and as a state file.
fn directives(input: &[u8]) -> bool {
    let folder = tempfile::tempdir().expect("a temporary folder");
    let path = folder.path().join("redis.conf");
    fs::write(&path, input).expect("the folder can be written");
    let names_file = |line: &[u8]| {
        let words = split_args(line).unwrap_or_default();
        words
            .first()
            .is_some_and(|word| NAME_FILES.iter().any(|name| word.eq_ignore_ascii_case(name.as_bytes())))
    };
    if read_text(&path).is_ok_and(|text| lines(&text).any(names_file)) {
        return false;
    }
    for arguments in [&[path.as_os_str()][..], &["--state-file".as_ref(), path.as_os_str()]] {
        let Ok(config) = Config::load(arguments) else { return false };
        config.rewrite(&[]).expect("the folder can be written");
        let reloaded = Config::load(arguments).expect("our own file loads");
        assert_eq!(Vec::from_iter(reloaded.differences(&config).map(Directive::name)), [""; 0]);
    }
    true
}

/// The users that a file declares are declared again by their own descriptions.
fn users(input: &[u8]) -> bool {
    Session::with(|session| {
        let mut declare = |text: &[u8]| {
            let mut credentials = Credentials::default();
            for users in [&[], text] {
                credentials.users = users.into();
                session.engine.use_credentials(&mut NoHost, Ok(credentials.clone()));
            }
            session.run("ACL LIST")
        };
        let listed = declare(input);
        let lines = Vec::from_iter(listed.as_array().expect("a list").iter().filter_map(Frame::as_bytes));
        assert_eq!(declare(&lines.join(&b'\n')), listed);
        lines.len() > 1
    })
}
