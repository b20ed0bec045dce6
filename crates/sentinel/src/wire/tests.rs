//! Messages read back as they were written, and damaged ones are refused.

use std::time::Duration;

use proptest::prelude::*;

use super::*;

fn change() -> Change {
    Change { reason: Some(Reason::Handover), previous: Some("queue-0".into()), fenced: true }
}

fn terms(standing: Standing) -> Terms {
    Terms {
        voter: "sentinel-0".into(),
        voters: 3,
        config_epoch: 4,
        standing,
        failure_timeout: Duration::from_secs(3),
        lease_required: true,
        rivals: vec!["queue-1".into(), "queue-2".into()],
        grant: Some(Duration::from_millis(1234)),
    }
}

#[test]
fn every_order_reads_back() {
    let address = Address::new("::1", 6379);
    for order in [
        Order::Heartbeat(terms(Standing::Primary)),
        Order::Heartbeat(terms(Standing::Undecided)),
        Order::Heartbeat(terms(Standing::Follower { primary: address.clone(), reign_began: 90 })),
        Order::Fence { epoch: 5 },
        Order::Promote { epoch: 5, change: change() },
        Order::Expect { epoch: 5, change: Change::default() },
        Order::HandOver { epoch: 5, to: address.clone(), timeout: Duration::from_secs(5) },
        Order::Follow { epoch: 5, primary: address, reign_began: 90 },
        Order::Release { voter: "sentinel-0".into() },
    ] {
        let wanted = Identity { deployment: Some("ns/queue".into()), member: Some("queue-1".into()) };
        let request = Request { group: "mymaster".into(), wanted, order };
        assert_eq!(Request::parse(&request.to_words()[1..]), Ok(request));
    }
}

#[test]
fn a_hello_is_redis_s_eight_fields() {
    let text = format!("127.0.0.1,26379,{},7,mymaster,::1,6379,6", "a".repeat(40));
    let hello = Hello::parse(text.as_bytes()).unwrap();
    assert_eq!((hello.current_epoch, hello.config_epoch, hello.primary.port), (7, 6, 6379));
    assert_eq!(hello.to_string(), text);
    for bad in [format!("{text},1"), text.replace(",7,", ",18446744073709551615,"), NUDGE.to_owned()] {
        assert_eq!(Hello::parse(bad.as_bytes()), None, "{bad}");
    }
}

#[test]
fn info_gives_a_redis_server_s_role_link_and_replicas() {
    let info = "run_id:abc\r\nrole:slave\r\nmaster_host:127.0.0.1\r\nmaster_port:6379\r\n\
        master_link_status:down\r\nmaster_link_down_since_seconds:4\r\nslave_repl_offset:90\r\n\
        slave_priority:7\r\nslave0:ip=127.0.0.2,port=6380,state=online,offset=90,lag=0\r\n";
    let report = Report::from_info(info).unwrap();
    let upstream = Upstream {
        address: Address::new("127.0.0.1", 6379),
        up: false,
        down_for: Some(Duration::from_secs(4)),
    };
    assert_eq!((report.upstream, report.offset, report.priority), (Some(upstream), 90, 7));
    assert_eq!(report.replicas, [Address::new("127.0.0.2", 6380)]);
    assert_eq!(Report::from_info("run_id:abc\r\n"), None);
}

proptest! {
    #[test]
    fn a_damaged_heartbeat_is_refused_or_reads_back_as_it_was_understood(at in 1usize..20, word in ".{0,24}") {
        let order = Order::Heartbeat(terms(Standing::Primary));
        let mut words = Request { group: "mymaster".into(), wanted: Identity::default(), order }.to_words();
        words[at] = word;
        if let Ok(request) = Request::parse(&words[1..]) {
            prop_assert_eq!(Request::parse(&request.to_words()[1..]), Ok(request));
        }
    }
}
