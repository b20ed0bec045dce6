//! End-to-end tests on the testbed, where `e2e/test kubernetes` has installed the chart.
//!
//! Each test has a namespace of its own, and several run at once. Those in `alone` disturb the nodes or the
//! operator, or measure time, so they run one by one.

mod alone;
mod backups;
mod durability;
mod failover;
mod harness;
mod imports;
mod lifecycle;
mod manual;
mod monitoring;
mod outside;
mod plugin;
mod scaling;
mod security;
mod storage;
mod tls;
mod tools;
mod updates;
mod validation;
