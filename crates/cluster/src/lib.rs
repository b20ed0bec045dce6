//! Redis Cluster's slots, bus, gossip, election and migration, as state machines.
