//! The hints for cluster clients that several families of commands give.

/// Send it to every node, and succeed only if all do.
pub const EVERY_NODE: &[&str] = &["request_policy:all_nodes", "response_policy:all_succeeded"];
/// Send it to every primary, and succeed only if all do.
pub const EVERY_SHARD: &[&str] = &["request_policy:all_shards", "response_policy:all_succeeded"];
/// The same data may give another reply.
pub const ANY_OUTPUT: &[&str] = &["nondeterministic_output"];
/// The same data may give the same elements in another order.
pub const ANY_ORDER: &[&str] = &["nondeterministic_output_order"];
