//! Loading, reading, changing and rewriting configurations through real files.

use std::fs;
use std::path::PathBuf;

use redoubt_config::*;
use tempfile::TempDir;

struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let path = self.0.path().join(name);
        fs::write(&path, contents).unwrap();
        path
    }
}

fn load(contents: impl AsRef<[u8]>) -> Result<Config, LoadError> {
    Config::load([Folder::new().write("redis.conf", contents)])
}

fn value(config: &Config, name: &str) -> String {
    String::from_utf8(Directive::find(name.as_bytes()).unwrap().value(config)).unwrap()
}

#[test]
fn every_name_is_declared_once_and_every_default_can_be_set_back() {
    let mut config = Config::default();
    for directive in Directive::all() {
        for name in directive.names() {
            assert!(std::ptr::eq(Directive::find(name.as_bytes()).unwrap(), directive), "{name}");
        }
        config.set(directive.name(), directive.value(&Config::default())).unwrap();
    }
    assert_eq!(config.differences(&Config::default()).count(), 0);
}

#[test]
fn a_file_is_read_however_an_editor_saved_it() {
    let text =
        "# caf\u{e9}\nMaxMemory\t1GB\n  SLAVE-READ-ONLY \"No\"  \nrequirepass 'a b'\nrepl-backlog-size 1G";
    let utf16 = |unit: fn(u16) -> [u8; 2]| format!("\u{feff}{text}").encode_utf16().flat_map(unit).collect();
    let forms: [Vec<u8>; 6] = [
        text.into(),
        text.replace('\n', "\r\n").into(),
        text.replace('\n', "\r").into(),
        format!("\u{feff}{text}").into(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
    ];
    for form in forms {
        let config = load(form).unwrap();
        assert_eq!((config.maxmemory, config.repl_backlog_size), (1 << 30, 1_000_000_000));
        assert_eq!((config.replica_read_only, config.requirepass.as_slice()), (false, &b"a b"[..]));
    }
}

#[test]
fn a_bad_line_is_reported_with_its_place_and_remedy_but_no_secret() {
    for (line, expected) in [
        ("maxmemroy 1gb", "did you mean 'maxmemory'?"),
        ("requirepas hunter2", "did you mean 'requirepass'?"),
        ("requirepass=hunter2", "only spaces or tabs"),
        ("requirepass hunter2 again", "wrong number of arguments"),
        ("requirepass \"hunter2", "Unbalanced quotes"),
        ("port 6379 # the usual", "a comment needs a line of its own"),
        ("port 65536", "between 0 and 65535"),
        ("maxmemory 99999999999999gb", "must be a memory value"),
        ("rdma-port 6380", "RDMA"),
        ("loadmodule /lib/search.so", "does not load modules"),
        ("sentinel monitor a 127.0.0.1 6379 2", "add --sentinel"),
        ("include redis.conf", "include itself"),
        ("include absent.conf", "absent.conf"),
        ("dir /dev/null", "Not a directory"),
    ] {
        let error = load(format!("# first\r\n{line}\r\n")).unwrap_err().to_string();
        assert!(error.contains("redis.conf, line 2: ") && error.contains(expected), "{line}: {error}");
        assert!(!error.contains("hunter2"), "{error}");
    }
}

#[test]
fn includes_apply_in_place_and_in_alphabetical_order() {
    let folder = Folder::new();
    folder.write("b.inc", "port 2\nsave 20 2");
    folder.write("a.inc", "port 1\ntimeout 1\nhz 20");
    let config =
        Config::load([folder.write("main", "save 10 1\ninclude *.inc\ninclude *.none\nhz 30")]).unwrap();
    assert_eq!((config.port, config.timeout, config.hz), (2, 1, 30));
    assert_eq!(value(&config, "save"), "10 1 20 2");
}

#[test]
fn the_command_line_overrides_the_file() {
    let folder = Folder::new();
    let file = folder.write("main", "port 1\nsave 10 1");
    let args = ["--port 2", "--save", "--replicaof", "::1", "7000", "--logfile", "--odd", "--bind", "a -b"];
    let config = Config::load([file.to_str().unwrap()].into_iter().chain(args)).unwrap();
    assert_eq!((config.port, config.save.len(), config.logfile.as_str()), (2, 0, "--odd"));
    assert_eq!(config.replicaof, Some(Endpoint { host: "::1".into(), port: 7000 }));
    assert_eq!(config.bind, ["a", "-b"]);
    assert_eq!(Config::load(["--sentinel"]).unwrap().port, 26379);
}

#[test]
fn directives_without_effect_are_remembered_and_listed_once() {
    let config = load("io-threads 2\nio-threads 4\nslave-lazy-flush YES\nrdma-port 0").unwrap();
    assert_eq!(config.given_without_effect(), ["io-threads", "rdma-port", "replica-lazy-flush"]);
    assert_eq!(config.get(b"IO-thread?"), [("io-threads", b"4".to_vec())]);
    assert_eq!(value(&config, "replica-lazy-flush"), "yes");
}

#[test]
fn values_are_shown_as_redis_shows_them() {
    for (name, given, shown) in [
        ("notify-keyspace-events", "EKA", "AKE"),
        ("notify-keyspace-events", "Elg", "glE"),
        ("shutdown-on-sigint", "now NOSAVE", "nosave now"),
        ("maxmemory-clients", "10%", "10%"),
        ("unixsocketperm", "770", "770"),
        ("hz", "9999", "500"),
        (
            "client-output-buffer-limit",
            "replica 1kb 2 3",
            "normal 0 0 0 slave 1024 2 3 pubsub 33554432 8388608 60",
        ),
    ] {
        let mut config = Config::default();
        config.set(name, given).unwrap();
        assert_eq!(value(&config, name), shown);
    }
}

#[test]
fn a_rewrite_keeps_comments_and_loads_back_to_the_same_values() {
    let folder = Folder::new();
    folder.write("extra", "timeout 5\nsave 7 7\nhz 20");
    let path = folder.write("main", "# mine\ntimeout 1\nslaveof a 1\ninclude extra\nuser old on\n# last");
    let mut config = Config::load([&path]).unwrap();
    config.replicaof = None;
    for (name, value) in
        [("timeout", "9"), ("hz", "10"), ("save", "1 2 3 4"), ("requirepass", "x\nport 1 \"\0")]
    {
        config.set(name, value).unwrap();
    }
    let users = [ExtraLines { name: "user", lines: vec!["user new on".into()] }];
    config.rewrite(&users).unwrap();

    let text = fs::read_to_string(&path).unwrap();
    assert!(text.starts_with("# mine\ninclude extra\nuser new on\n# last\n"), "{text}");
    let reloaded = Config::load([&path]).unwrap();
    assert_eq!(reloaded.differences(&config).map(Directive::name).collect::<Vec<_>>(), [""; 0]);
    reloaded.rewrite(&users).unwrap();
    assert_eq!(fs::read_to_string(&path).unwrap().lines().count(), text.lines().count());
}

#[test]
fn the_state_file_holds_only_what_changed_at_run_time() {
    let folder = Folder::new();
    let head = format!("dir {}\nstate-file state\nreplicaof a 1\nsave 1 1\n", folder.0.path().display());
    let path = folder.write("main", format!("{head}timeout 1"));
    let mut config = Config::load([&path]).unwrap();
    config.replicaof = None;
    config.set("save", "2 2").unwrap();
    config.rewrite(&[]).unwrap();
    assert_eq!(fs::read_to_string(&path).unwrap(), format!("{head}timeout 1"));

    folder.write("main", format!("{head}timeout 2"));
    let config = Config::load([&path]).unwrap();
    assert_eq!((config.timeout, &config.replicaof, value(&config, "save").as_str()), (2, &None, "2 2"));
}

#[test]
fn passwords_come_from_their_files_without_the_last_line_break() {
    let folder = Folder::new();
    let files =
        format!("dir {}\npassword-file now\nprevious-password-file before\n", folder.0.path().display());
    assert!(load(&files).unwrap_err().to_string().contains("/now: No such file"));
    folder.write("now", "\n");
    assert!(load(&files).unwrap_err().to_string().contains("/now: it is empty"));
    folder.write("now", " new \r\n");
    assert_eq!(load(&files).unwrap().file_passwords(), [b" new "]);
    folder.write("before", "old");
    assert_eq!(load(&files).unwrap().file_passwords(), [&b" new "[..], b"old"]);
    assert!(load(files + "requirepass other").unwrap_err().to_string().contains("not both"));
}
