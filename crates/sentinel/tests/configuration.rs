//! A Sentinel's directives, commands and saved state, with no peer in reach.

use std::time::Duration;

use redoubt_resp::{Frame, split_args};
use redoubt_sentinel::{Directive, DirectiveError, Effect, Identity, Options, Sentinel};

const MONITOR: &str = "sentinel monitor queue 127.0.0.1 6379 2";

/// A Sentinel, and the lines that it last saved.
struct Running(Sentinel, Vec<String>);

fn words(line: &str) -> Vec<Vec<u8>> {
    split_args(line.as_bytes()).unwrap()
}

fn start(fixed: &[&str], saved: &[impl AsRef<str>]) -> Result<Running, DirectiveError> {
    let directive = |line: &str, fixed| Directive {
        words: words(line).into_iter().skip(1).map(|word| String::from_utf8(word).unwrap()).collect(),
        fixed,
    };
    let saved = saved.iter().map(|line| directive(line.as_ref(), false));
    let lines: Vec<_> = fixed.iter().map(|line| directive(line, true)).chain(saved).collect();
    let identity = Identity { deployment: None, member: Some("s0".into()) };
    let options = Options { is_executable: |path| path == "/bin/notify", ..Options::new(26379, identity) };
    let mut running = Running(Sentinel::new(Duration::ZERO, options, fastrand::u64(..), &lines)?, Vec::new());
    running.save();
    Ok(running)
}

impl Running {
    fn save(&mut self) {
        while let Some(effect) = self.0.next_effect() {
            if let Effect::Save(lines) = effect {
                self.1 = lines;
                self.0.on_saved(true);
            }
        }
    }

    fn run(&mut self, command: &str) -> Frame {
        let words = words(command);
        let answer = self.0.command(Duration::ZERO, &words.iter().map(Vec::as_slice).collect::<Vec<_>>());
        self.save();
        self.0.reply(answer)
    }

    fn field(&mut self, name: &str) -> String {
        self.run("master queue").field(name).and_then(Frame::as_str).unwrap().to_owned()
    }
}

#[test]
fn saved_lines_keep_their_order_and_load_into_the_same_state() {
    let peer = format!("sentinel known-sentinel queue 127.0.0.1 26380 {}", "b".repeat(40));
    let lines = [
        "sentinel down-after-milliseconds queue 30000",
        "sentinel auth-pass queue \"two words\"",
        MONITOR,
        "sentinel known-replica queue ::1 6380",
        &peer,
        "sentinel rename-command queue CONFIG hidden",
        "sentinel notification-script queue /bin/notify",
        "sentinel config-epoch queue 4",
        "sentinel leader-epoch queue 5",
        "sentinel current-epoch 6",
    ];
    let first = start(&[], &lines).unwrap();
    assert_eq!(first.1[..lines.len()], lines);
    assert_eq!(start(&[], &first.1).unwrap().1, first.1);
}

#[test]
fn a_fixed_line_wins_until_a_command_changes_it() {
    let mut first = start(&[MONITOR, "sentinel down-after-milliseconds queue 3000"], &[""; 0]).unwrap();
    let edited = [MONITOR, "sentinel down-after-milliseconds queue 4000"];
    assert_eq!(start(&edited, &first.1).unwrap().field("down-after-milliseconds"), "4000");

    first.run("set queue down-after-milliseconds 30000 quorum 3");
    let mut second = start(&edited, &first.1).unwrap();
    assert_eq!([second.field("down-after-milliseconds"), second.field("quorum")], ["30000", "3"]);
}

#[test]
fn a_vote_outlives_a_restart() {
    let ask = |leader: &str| format!("is-master-down-by-addr 127.0.0.1 6379 7 {}", leader.repeat(40));
    let voted_for = |reply: Frame| reply.as_array().unwrap()[1].as_str().unwrap().to_owned();
    let mut first = start(&[], &[MONITOR, "sentinel leader-epoch queue 6"]).unwrap();
    assert_eq!(voted_for(first.run(&ask("a"))), "a".repeat(40));
    assert_eq!(voted_for(first.run(&ask("b"))), "a".repeat(40));
    assert_eq!(voted_for(start(&[], &first.1).unwrap().run(&ask("b"))), "*");
}

#[test]
fn a_roster_outlives_a_restart_and_keeps_addresses_that_are_left_out() {
    let fixed = ["sentinel manage queue"];
    let mut first = start(&fixed, &[""; 0]).unwrap();
    first.run("roster queue server a 127.0.0.1 6379 server b - 0 sentinel s0 - 0 sentinel s1 ::1 26379");
    first.run("roster queue server a - 0 server b - 0 sentinel s0 - 0 sentinel s1 - 0");
    let members = start(&fixed, &first.1).unwrap().run("members queue");
    let place =
        |member: &Frame| ["name", "ip"].map(|name| member.field(name).unwrap().as_str().unwrap()).join("@");
    let places: Vec<_> = members.as_array().unwrap().iter().map(place).collect();
    assert_eq!(places, ["a@127.0.0.1", "b@", "s1@::1", "s0@"]);
}

#[test]
fn a_bad_line_is_named_with_its_cause() {
    for (line, cause) in [
        (MONITOR, "Duplicate master name"),
        ("sentinel monitor other 127.0.0.1 0 2", "Invalid port"),
        ("sentinel monitor other 127.0.0.1 6379 0", "Quorum must be"),
        ("sentinel monitor other localhost 6379 2", "resolve-hostnames"),
        ("sentinel monitor a,b 127.0.0.1 6379 2", "no space, comma or quote"),
        ("sentinel parallel-syncs other 1", "No such master"),
        ("sentinel failover-timeout queue -1", "'-1' is not a valid value"),
        ("sentinel current-epoch 18446744073709551615", "is not an epoch"),
        ("sentinel client-reconfig-script queue /missing", "non executable"),
        ("sentinel myid short", "Malformed Sentinel id"),
        ("sentinel colour queue blue", "Unrecognized"),
    ] {
        let error = start(&[], &[MONITOR, line]).err().unwrap();
        assert!(error.index == 1 && error.reason.contains(cause), "{line}: {error:?}");
    }
}

#[test]
fn a_refused_command_changes_nothing() {
    let mut sentinel = start(&[], &[MONITOR, "sentinel manage pods"]).unwrap();
    let before = sentinel.1.clone();
    for (command, cause) in [
        ("set queue quorum 3 failover-timeout soon", "Invalid argument 'soon'"),
        ("set queue quorum 3 rename-command only", "Unknown option or number of arguments"),
        ("set queue notification-script /bin/notify", "deny-scripts-reconfig"),
        ("config set announce-port 1 deny-scripts-reconfig no", "Invalid argument 'deny-scripts-reconfig'"),
        ("debug ping-period 0", "Invalid argument '0'"),
        ("failover queue", "NOGOODSLAVE"),
        ("roster queue server a - 0 sentinel s0 - 0", "discovers its members"),
        ("roster pods server a - 0 sentinel s1 - 0", "does not list this Sentinel"),
        ("roster pods server a - 0 server a - 0 sentinel s0 - 0", "listed twice"),
        ("roster pods sentinel s0 - 0", "no server"),
        ("roster pods server a - 0 sentinel s0", "four words"),
        ("peer queue id short", "missing or malformed"),
        ("remove \"\\xff\"", "UTF-8"),
    ] {
        let reply = sentinel.run(command);
        assert!(reply.as_error().is_some_and(|error| error.contains(cause)), "{command}: {reply:?}");
    }
    sentinel.run("flushconfig");
    assert_eq!(sentinel.1, before);
}
