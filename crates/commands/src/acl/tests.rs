//! How rules combine, how they fail, and that a saved user loads back the same.

use proptest::prelude::*;
use redoubt_config::Config;

use super::user::User;
use crate::testing::Bench;
use crate::{Closing, FAMILIES, Table};

#[test]
fn a_refused_list_of_rules_changes_nothing_and_shows_no_password() {
    Bench::new().expect(&[
        ("ACL SETUSER ann on ~a:* +get", "OK"),
        (
            "ACL SETUSER ann +set <hunter2",
            "-ERR Error in ACL SETUSER modifier '<...': The password you are trying to remove from the user does not exist",
        ),
        ("ACL SETUSER bob on %~a", "-ERR Error in ACL SETUSER modifier '%~a': Syntax error"),
        ("ACL LIST", "[user ann on ~a:* resetchannels -@all +get user default on nopass ~* &* +@all]"),
    ]);
}

#[test]
fn a_transaction_that_deletes_its_own_user_gains_nobody_elses_rights() {
    let mut bench = Bench::new();
    for line in ["ACL SETUSER ann on nopass ~* +@all", "AUTH ann x", "MULTI", "ACL DELUSER ann", "SET a 1"] {
        bench.run(line);
    }
    assert!(bench.run("EXEC").starts_with("[1 -NOPERM"));
    assert_eq!(bench.engine.clients[bench.client].closing(), Some(Closing::AfterReply));
}

#[test]
fn a_later_rule_overrides_an_earlier_one() {
    let mut bench = Bench::new();
    for (rules, command, is_allowed) in [
        ("+@string -get", "GET a", false),
        ("-get +@string", "GET a", true),
        ("+get", "GETDEL a", false),
        ("+config -config|set", "CONFIG SET hz 1", false),
        ("-config|set +config", "CONFIG SET hz 1", true),
        ("+select|1", "SELECT 1", true),
        ("+select|1", "SELECT 10", false),
        ("+select|1 -@connection", "SELECT 1", false),
    ] {
        bench.expect(&[(&format!("ACL SETUSER ann reset ~* {rules}"), "OK")]);
        assert_eq!(bench.run(&format!("ACL DRYRUN ann {command}")) == "OK", is_allowed, "{rules}: {command}");
    }
}

const RULES: &[&str] = &[
    "on",
    "off",
    "nopass",
    ">a",
    "<a",
    "reset",
    "~*",
    "%R~*",
    "%W~*",
    "~a'",
    "%R~b",
    "%W~b",
    "resetkeys",
    "&*",
    "&c",
    "resetchannels",
    "+@all",
    "-@all",
    "+@read",
    "-@read",
    "+get",
    "-get",
    "+acl",
    "-acl|list",
    "+select|1",
    "-select",
    "(+get ~a)",
    "(~a) +get)",
    "(&d",
    "-get)",
    "clearselectors",
    "skip-sanitize-payload",
];

proptest! {
    #[test]
    fn a_saved_user_loads_back_the_same(rules in prop::collection::vec(prop::sample::select(RULES), 0..8)) {
        thread_local!(static SETUP: (Config, Table) = {
            let config = Config::default();
            (config.clone(), Table::new(FAMILIES.iter().copied(), &config).unwrap())
        });
        SETUP.with(|(config, table)| {
            let Ok(user) = User::new("ann", config).with_rules(&rules, table, config) else { return };
            let line = user.description().join(&b' ');
            let words: Vec<_> = line.split(|&byte| byte == b' ').skip(2).collect();
            let loaded = User::new("ann", config).with_rules(&words, table, config).unwrap();
            assert_eq!(loaded.description(), user.description());
        });
    }
}
