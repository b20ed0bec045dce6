//! Tests of real server processes, in one binary so that it is linked once.

mod catalog;
mod cluster;
mod configuration;
mod differential;
mod durability;
mod external;
mod ingest;
mod ipv6;
mod limits;
mod observability;
mod persistence;
mod replication;
mod same_as_redis;
mod scripting;
mod security;
mod sentinel;
mod serving;
mod stock_clients;
mod tls;
