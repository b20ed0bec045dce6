//! What Sentinels save, and what they hear, each given to a running Sentinel.

use std::net::Ipv4Addr;
use std::time::Duration;

use redoubt_resp::{Frame, Protocol, Reply, quote, split_args};
use redoubt_sentinel::{Directive, DirectiveError, Effect, Identity, Options, Record, Sentinel};

use crate::{Target, lines, owned};

pub const STATE: Target = Target {
    name: "sentinel-state",
    check: state,
    seeds: || {
        let managed = "sentinel manage queue\nsentinel down-after-milliseconds queue 900";
        let mut running = Running::start(managed.as_bytes()).expect("the lines are valid");
        running.command(b"roster queue server a 127.0.0.1 1 sentinel s0 127.0.0.1 26379 sentinel s1 ::1 2");
        let record = "group queue\nepoch 7\ndata-epoch 6\nreign-began 90\nprimary true\n";
        let options = "\nsentinel auth-pass queue \"a b\"\nsentinel rename-command queue CONFIG x\nsentinel announce-ip ::1";
        owned([watching() + options, running.saved, record.into()])
    },
};

pub const HELLO: Target = Target {
    name: "hello",
    check: hello,
    seeds: || {
        let hello = |port, id: &str| format!("127.0.0.1,{port},{},9,queue,::1,6380,8\n", id.repeat(40));
        owned([hello(26380, "b"), hello(26381, "c") + &hello(26381, "d")])
    },
};

pub const ANSWERS: Target = Target {
    name: "sentinel-answers",
    check: answers,
    seeds: || {
        let mut peer = Running::start(watching().as_bytes()).expect("the lines are valid");
        peer.pass(Duration::from_secs(1));
        let view = peer.asked.iter().find(|words| words.len() > 3 && words[1] == "PEER");
        let view = view.expect("it sends its view")[3..].iter().map(|word| quote(word.as_bytes()) + " ");
        let view = String::from_iter(view).replace(&"a".repeat(40), &"b".repeat(40));
        owned([
            "run_id:abc\r\nrole:master\r\nslave0:ip=127.0.0.2,port=6380,state=online,offset=90,lag=0\r\n",
            "run_id:abc\r\nrole:slave\r\nmaster_host:127.0.0.1\r\nmaster_port:6379\r\nmaster_link_status:down\r\n\
             master_link_down_since_seconds:4\r\nslave_repl_offset:90\r\nslave_priority:7\r\n",
            &view,
        ])
    },
};

fn watching() -> String {
    let [own, peer] = ["a", "b"].map(|digit| digit.repeat(40));
    format!(
        "sentinel myid {own}\nsentinel monitor queue 127.0.0.1 6379 2\nsentinel known-replica queue ::1 6380\n\
         sentinel known-sentinel queue 127.0.0.1 26380 {peer}\nsentinel config-epoch queue 4\nsentinel current-epoch 6"
    )
}

/// A Sentinel whose dials and saves all succeed at once.
struct Running {
    sentinel: Sentinel,
    now: Duration,
    saved: String,
    asked: Vec<Vec<String>>,
    /// What its peers say: as text to INFO, and as words to Sentinel's own commands. Without it they are silent.
    answer: Option<Vec<u8>>,
}

impl Running {
    fn start(text: &[u8]) -> Result<Self, DirectiveError> {
        let directive = |words: Vec<Vec<u8>>| Directive {
            words: words[1..].iter().map(|word| String::from_utf8_lossy(word).into()).collect(),
            fixed: false,
        };
        let lines = lines(text).filter_map(|line| split_args(line).ok()).filter(|words| words.len() > 1);
        let identity = Identity { deployment: None, member: Some("s0".into()) };
        let options = Options { is_executable: |_| true, ..Options::new(26379, identity) };
        let sentinel = Sentinel::new(Duration::ZERO, options, 1, &Vec::from_iter(lines.map(directive)))?;
        Ok(Self { sentinel, now: Duration::ZERO, saved: String::new(), asked: Vec::new(), answer: None })
    }

    fn pass(&mut self, time: Duration) {
        self.now += time;
        self.sentinel.tick(self.now);
        self.carry_out();
    }

    fn command(&mut self, line: &[u8]) -> Frame {
        let words = split_args(line).unwrap_or_default();
        let answer = self.sentinel.command(self.now, &Vec::from_iter(words.iter().map(Vec::as_slice)));
        self.carry_out();
        self.sentinel.reply(answer)
    }

    /// Stops after some effects, since peers that answer at once can keep a dialogue going for ever.
    fn carry_out(&mut self) {
        for _ in 0..200 {
            match self.sentinel.next_effect() {
                Some(Effect::Save(lines)) => {
                    assert!(!lines.concat().contains(['\r', '\n']), "{lines:?}");
                    self.saved = lines.join("\n");
                    self.sentinel.on_saved(true);
                }
                Some(Effect::Dial { link, .. }) => {
                    self.sentinel.on_connected(self.now, link, Ipv4Addr::LOCALHOST.into());
                }
                Some(Effect::Send { link, bytes }) => {
                    let replies = self.replies_to(&bytes);
                    self.sentinel.on_data(self.now, link, replies.bytes());
                }
                Some(_) => {}
                None => return,
            }
        }
    }

    fn replies_to(&mut self, mut requests: &[u8]) -> Reply {
        let mut reply = Reply::new(Protocol::Resp2);
        while let Some((request, len)) = Frame::parse(requests).expect("a request is well formed") {
            requests = &requests[len..];
            let words = request.as_array().expect("a request is an array");
            let words = Vec::from_iter(words.iter().filter_map(Frame::as_str).map(String::from));
            match (&self.answer, &*words[0]) {
                (None, _) => {}
                (Some(answer), "INFO") => reply.bulk(answer),
                (Some(answer), "SENTINEL" | "SUPERVISE") => {
                    reply.bulks(split_args(answer).unwrap_or_default());
                }
                (_, "PING") => reply.simple("PONG"),
                _ => reply.ok(),
            }
            self.asked.push(words);
        }
        reply
    }

    /// It must go on, describe its groups, and be able to start from what it saves. Gives that.
    fn assert_sound(mut self) -> String {
        (0..3).for_each(|_| self.pass(Duration::from_secs(1)));
        for line in ["masters", "replicas queue", "sentinels queue", "flushconfig"] {
            self.command(line.as_bytes());
        }
        let restarted = Self::start(self.saved.as_bytes());
        let restarted = restarted.unwrap_or_else(|error| panic!("{error} in:\n{}", self.saved));
        assert!(restarted.sentinel.groups().map(|it| it.name).eq(self.sentinel.groups().map(|it| it.name)));
        self.saved
    }
}

/// A supervised node's record reads back, and a Sentinel can run from any lines that it accepts.
fn state(input: &[u8]) -> bool {
    let record = String::from_utf8_lossy(input).parse::<Record>();
    if let Ok(record) = &record {
        assert_eq!(record.to_string().parse().as_ref(), Ok(record));
    }
    Running::start(input).map(Running::assert_sound).is_ok() || record.is_ok()
}

/// No hellos, one to a line, leave a Sentinel unsound.
fn hello(input: &[u8]) -> bool {
    let mut running = Running::start(watching().as_bytes()).expect("the lines are valid");
    for message in lines(input).chain([input]) {
        running.sentinel.on_hello(running.now, message);
        running.carry_out();
    }
    !running.assert_sound().contains("current-epoch 6")
}

/// Nor does anything that its servers and peers answer.
fn answers(input: &[u8]) -> bool {
    let mut running = Running::start(watching().as_bytes()).expect("the lines are valid");
    running.answer = Some(input.into());
    running.pass(Duration::ZERO);
    let has =
        |frame: &Frame, field| frame.field(field).and_then(Frame::as_bytes).is_some_and(|it| !it.is_empty());
    let is_understood = has(&running.command(b"master queue"), "runid")
        || running.command(&[b"peer queue ", input].concat()).as_error().is_none();
    running.assert_sound();
    is_understood
}
