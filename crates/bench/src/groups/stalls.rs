//! The longest that a request waits while the server does something big.

use std::time::{Duration, Instant, SystemTime};

use redoubt_testkit::{Client, DEADLINE};

use super::{Group, Trial};
use crate::figure::{Figure, Goal};
use crate::lab::Lab;
use crate::load::{Expect, KEY, Load, Request, value};

pub const GROUP: Group = Group {
    name: "stalls",
    title: "The longest wait for a reply",
    mean: None,
    trials: &[
        Trial { name: "growth", run: growth },
        Trial { name: "expiry", run: expiry },
        Trial { name: "deletion", run: deletion },
    ],
};

fn row(name: &str, wait: Duration) -> Vec<Figure> {
    vec![Figure::duration(name, wait).goal(Goal::AtMost(10.0))]
}

fn growth(lab: &Lab) -> Vec<Figure> {
    let server = lab.server().start();
    row(
        "Growing to 20 million keys",
        Load::set(lab.count(20_000_000), 16).fill(server.address()).longest_wait(),
    )
}

fn expiry(lab: &Lab) -> Vec<Figure> {
    let (server, keys) = (lab.server().start(), lab.count(1_000_000));
    let filling = Load::set(keys, 16).fill(server.address()).elapsed;
    let moment = SystemTime::now() + 2 * filling + Duration::from_millis(500);
    let unix_time = moment.duration_since(SystemTime::UNIX_EPOCH).expect("a clock after 1970").as_millis();
    let request = Request::new(&format!("SET {KEY} {} PXAT {unix_time}", value(16)), Expect::ok());
    Load::new(keys, [request]).fill(server.address());
    let early = moment.duration_since(SystemTime::now()).expect("every key is set before its expiry");
    std::thread::sleep(early.saturating_sub(Duration::from_millis(10)));
    let wait = longest_wait(&mut server.client(), |client, _| client.integer("DBSIZE") == 0);
    row("A million keys expiring at once", wait)
}

fn deletion(lab: &Lab) -> Vec<Figure> {
    let server = lab.server().start();
    let request = Request::new(&format!("ZADD all @@@@@@@@ {KEY}"), Expect::Integer);
    Load::new(lab.count(5_000_000), [request]).fill(server.address());
    // The first call deletes; the others would meet any work that it put off.
    let wait = longest_wait(&mut server.client(), |client, elapsed| {
        client.integer("DEL all") == 0 && elapsed > lab.time(Duration::from_secs(3))
    });
    row("DEL of a sorted set of 5 million members", wait)
}

/// Repeats `request`, which is told the time so far, until it returns true. The pauses between leave the
/// server room for its own work.
fn longest_wait(client: &mut Client, mut request: impl FnMut(&mut Client, Duration) -> bool) -> Duration {
    let (start, mut longest) = (Instant::now(), Duration::ZERO);
    loop {
        let sent = Instant::now();
        let is_done = request(client, sent - start);
        longest = longest.max(sent.elapsed());
        if is_done {
            return longest;
        }
        assert!(start.elapsed() < DEADLINE, "the work did not end in {DEADLINE:?}");
        std::thread::sleep(Duration::from_micros(200));
    }
}
