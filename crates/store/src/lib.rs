//! The keyspace, its data types and its snapshots.
