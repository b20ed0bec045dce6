//! A small client, and the RDB and AOF checkers.
