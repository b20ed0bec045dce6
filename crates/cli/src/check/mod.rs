//! Checks data files with the code that loads them.

pub mod aof;
pub mod rdb;
