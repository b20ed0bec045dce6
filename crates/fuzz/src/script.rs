//! The formats that scripts decode.

use crate::engine::Session;
use crate::{Target, owned};

pub const CODECS: Target = Target {
    name: "script-codecs",
    check: codecs,
    seeds: || {
        owned([
            &br#"{"a":[1,-2.5e3,true,null,"\u00e9\ud83d\ude00\n"],"b":{}}"#[..],
            b"\x82\xa1a\x93\x01\xd1\xff\x00\xc0\xa1b\xcb\x3f\xf8\0\0\0\0\0\0",
            b"\xdc\0\x02\xd9\x02hi\xde\0\x01\xc3\xca\x3f\xc0\0\0",
            b">!4bHi3c2sxd   \0 and enough further bytes to unpack",
        ])
    },
};

/// What is decoded is encoded again. The input is also a `struct` format, up to its first zero byte.
const SCRIPT: &str = "
    local function try(decode, encode)
        local is_valid, value = pcall(decode, ARGV[1])
        if is_valid then pcall(encode, value) end
        return is_valid
    end
    local json, msgpack = try(cjson.decode, cjson.encode), try(cmsgpack.unpack, cmsgpack.pack)
    local fields = pcall(struct.unpack, ARGV[1]:match('^%Z*'), ARGV[1])
    return (json or msgpack or fields) and 1 or 0";

/// A decoder raises a Lua error at worst.
fn codecs(input: &[u8]) -> bool {
    let reply = Session::with(|session| session.call(&[b"EVAL", SCRIPT.as_bytes(), b"0", input]));
    reply.as_integer().unwrap_or_else(|| panic!("the script gave {reply:?}")) == 1
}
