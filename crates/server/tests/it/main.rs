//! Tests of real server processes, in one binary so that it is linked once.

mod persistence;
mod same_as_redis;
mod replication;
mod serving;
