//! Tests of real server processes, in one binary so that it is linked once.

mod configuration;
mod persistence;
mod replication;
mod scripting;
mod same_as_redis;
mod serving;
mod stock_clients;
