//! The command table, its handlers and the engine that runs them.
