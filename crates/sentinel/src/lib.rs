//! Sentinel monitoring, election and failover, as state machines.
