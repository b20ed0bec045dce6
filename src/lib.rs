//! The Redoubt operator.
//!
//! Each pass over a resource observes Kubernetes and the servers, plans one step in a pure function, and acts.
//! All progress is read from live state, so a pass may be cut short anywhere. The servers choose their own
//! primaries; the operator introduces them to each other, labels them, and asks for handovers.

mod act;
pub mod api;
pub mod controller;
mod credentials;
mod desired;
mod directives;
mod error;
pub mod http;
mod jobs;
mod links;
pub mod logging;
mod manifests;
pub mod metrics;
pub mod names;
mod observe;
mod plan;
mod quantity;
mod reconcile;
mod secrets;
pub mod slots;
pub mod transfer;
