//! The HTTP port and the log.

use std::io::{Read, Write};
use std::net::TcpStream;

use redoubt_testkit::{Ports, Program, Server, wait_until};

fn with_http() -> (Server, Ports) {
    let port = Ports::claim(1);
    (Server::builder(Program::Redoubt).set("http-port", port.first()).start(), port)
}

/// The status and the body.
fn get(port: &Ports, path: &str) -> (u16, String) {
    let mut stream = TcpStream::connect(("127.0.0.1", port.first())).unwrap();
    write!(stream, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    (head.split(' ').nth(1).unwrap().parse().unwrap(), body.into())
}

#[test]
fn a_replica_without_its_data_is_alive_but_not_ready() {
    let ((server, port), nobody) = (with_http(), Ports::claim(1));
    wait_until("readiness", || get(&port, "/readyz").0 == 200);
    server.client().ok(format!("REPLICAOF 127.0.0.1 {}", nobody.first()));
    wait_until("unreadiness", || get(&port, "/readyz").0 == 503);
    assert_eq!([get(&port, "/livez").0, get(&port, "/other").0], [200, 404]);
}

#[test]
fn idle_and_oversized_requests_do_not_keep_a_probe_out() {
    let (_server, port) = with_http();
    let call = |request: &[u8]| {
        let mut stream = TcpStream::connect(("127.0.0.1", port.first())).unwrap();
        // The server may hang up before it has read all.
        _ = stream.write_all(request);
        stream
    };
    let _idle: Vec<_> = (0..100).map(|_| call(b"GET /li")).collect();
    call(b"POST /livez HTTP/1.1\r\nContent-Length: 9000000000000000000\r\n\r\n");
    call(&[b"GET /livez HTTP/1.1\r\nLong: ".as_slice(), &[b'x'; 100_000]].concat());
    assert_eq!(get(&port, "/livez").0, 200);
}

#[test]
fn metrics_have_the_exporters_names_and_quote_what_clients_made_up() {
    let (server, port) = with_http();
    let mut client = server.client();
    client.ok("SET k v EX 1000");
    client.run("GET absent");
    client.call(&["EVAL", r#"return redis.error_reply('A"}\\ x')"#, "0"]);
    let (status, metrics) = get(&port, "/metrics");
    assert_eq!(status, 200);
    for line in [
        "redis_up 1",
        "redis_keyspace_misses_total 1",
        "# TYPE redis_commands_total counter",
        r#"redis_commands_total{cmd="set"} 1"#,
        r#"redis_db_keys_expiring{db="db0"} 1"#,
        r#"redis_errors_total{err="A\"}\\"} 1"#,
        "redis_rdb_last_bgsave_status 1",
        "redoubt_ready 1",
    ] {
        assert!(metrics.lines().any(|found| found == line), "no `{line}` in:\n{metrics}");
    }
}

#[test]
fn a_clients_text_cannot_forge_a_line_of_the_log() {
    let server = Server::start(Program::Redoubt);
    let mut client = server.client();
    for format in ["legacy", "logfmt", "json"] {
        client.ok(format!("CONFIG SET log-format {format}"));
        client.call(&["DEBUG", "LOG", "said \"x\"\nforged"]);
    }
    let log = server.log();
    let lines: Vec<_> = log.lines().filter(|line| line.contains("forged")).collect();
    assert!(lines.len() == 3 && lines.iter().all(|line| line.contains("said")), "{log}");
    let json: serde_json::Value = serde_json::from_str(lines[2]).unwrap();
    assert_eq!(
        (json["level"].as_str(), json["message"].as_str()),
        (Some("warning"), Some("DEBUG LOG: said \"x\"\nforged"))
    );
}
