//! Commands on keys of any type, and on whole databases.

pub mod basic;
pub mod databases;
pub mod expire;
pub mod listing;
pub mod object;
pub mod scan;
