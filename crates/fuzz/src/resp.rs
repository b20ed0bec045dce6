//! Requests and replies.

use redoubt_resp::{
    Frame, Parsed, Protocol, ProtocolError, Reply, RequestLimits, RequestParser, command_bytes,
};

use crate::{Target, owned};

pub const REQUEST: Target = Target {
    name: "request",
    check: request,
    seeds: || {
        let array = command_bytes(&["SET", "key", &"v".repeat(120)]);
        owned([&array[..], b"*0\r\n*1\r\n$0\r\n\r\n", b"set \"a\\x41\\n\" 'it\\'s'\r\nPING\n"])
    },
};

pub const REPLY: Target = Target {
    name: "reply",
    check: reply,
    seeds: || {
        owned([
            "*5\r\n+OK\r\n-ERR no\r\n:-7\r\n$2\r\nhi\r\n*-1\r\n",
            "|1\r\n+ttl\r\n:3\r\n%2\r\n_\r\n,1.5e3\r\n#t\r\n~1\r\n(123\r\n",
            ">3\r\n=6\r\ntxt:hi\r\n!3\r\nbad\r\n$-1\r\n",
        ])
    },
};

/// The commands, and the fault that ended them.
type Reading = (Vec<Vec<Vec<u8>>>, Option<ProtocolError>);

/// A stream reads the same however it is cut, and its commands read back once encoded.
fn request(input: &[u8]) -> bool {
    let whole = read_requests(input, usize::MAX);
    for step in [1, 7] {
        assert_eq!(read_requests(input, step), whole, "in pieces of {step}");
    }
    let encoded: Vec<u8> = whole.0.iter().flat_map(|words| command_bytes(words)).collect();
    assert_eq!(read_requests(&encoded, usize::MAX).0, whole.0);
    whole.1.is_none()
}

fn read_requests(input: &[u8], step: usize) -> Reading {
    let (mut parser, mut commands) = (RequestParser::default(), Vec::new());
    let (mut start, mut end) = (0, step.min(input.len()));
    loop {
        let mut words = Vec::new();
        match parser.parse(&input[start..end], RequestLimits::MaxBulk(1 << 20), &mut words) {
            Ok(Parsed::Array { len }) => {
                commands.push(owned(words));
                start += len;
            }
            Ok(Parsed::Inline { len, args }) => {
                commands.push(owned(args.words().iter()));
                start += len;
            }
            Ok(Parsed::Incomplete { .. }) if end == input.len() => return (commands, None),
            Ok(Parsed::Incomplete { needed }) => {
                assert!(needed > end - start, "it asks for nothing more");
                end = (end + step).min(input.len());
            }
            Err(error) => return (commands, Some(error)),
        }
    }
}

/// A reply needs all of its bytes, and what is written for it is exactly one reply in either protocol.
fn reply(input: &[u8]) -> bool {
    let Ok(Some((frame, len))) = Frame::parse(input) else { return false };
    assert!(matches!(Frame::parse(&input[..len - 1]), Ok(None)));
    for protocol in [Protocol::Resp2, Protocol::Resp3] {
        let mut written = Reply::new(protocol);
        written.frame(&frame);
        let (_, len) = Frame::parse(written.bytes()).expect("it is well formed").expect("it is whole");
        assert_eq!(len, written.bytes().len());
    }
    true
}
