//! RDB files and the AOF, in real processes.

mod exchange;
mod faults;
mod lifecycle;

use redoubt_testkit::{Client, Program, Server, ServerBuilder, wait_until};

fn redoubt() -> ServerBuilder {
    Server::builder(Program::Redoubt)
}

fn with_aof() -> ServerBuilder {
    redoubt().set("appendonly", "yes")
}

#[track_caller]
fn wait_for_info(client: &mut Client, field: &str, value: &str) {
    wait_until(&format!("{field} to be {value}"), || client.info(field).as_deref() == Some(value));
}

#[track_caller]
fn wait_for_rewrite(client: &mut Client) {
    wait_for_info(client, "aof_rewrite_scheduled", "0");
    wait_for_info(client, "aof_rewrite_in_progress", "0");
    assert_eq!(client.info("aof_last_bgrewrite_status").unwrap(), "ok");
}

#[track_caller]
fn rewrite(client: &mut Client) {
    client.text("BGREWRITEAOF");
    wait_for_rewrite(client);
}
