//! Replication and handover, as state machines.
