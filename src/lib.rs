//! The Redoubt operator.
