//! Writes at `maxmemory`.

use redoubt_testkit::{Program, Server};

#[test]
fn no_write_is_refused_while_there_are_keys_to_evict() {
    let server = Server::start(Program::Redoubt);
    let mut client = server.client();
    let used: usize = client.info("used_memory").unwrap().parse().unwrap();
    // The thread that frees large values moves the count of memory while keys are being evicted.
    client.ok("CONFIG SET lazyfree-lazy-eviction yes set-max-listpack-entries 0");
    client.ok(format!("CONFIG SET maxmemory-policy allkeys-random maxmemory {}", used + (2 << 20)));
    let writes = (0..50_000).map(|key| {
        let members = (0..if key % 20 == 0 { 80 } else { 1 }).map(|member| format!("member:{member:0400}"));
        Vec::from_iter(["SADD".to_owned(), key.to_string()].into_iter().chain(members))
    });
    let replies = client.pipeline(writes);
    assert_eq!(replies.iter().find_map(|reply| reply.as_error()), None);
    assert_ne!(client.info("lazyfreed_objects").as_deref(), Some("0"));
}
