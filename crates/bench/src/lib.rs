//! Benchmarks beside Redis and Valkey.
