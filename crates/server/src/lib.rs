//! The Redoubt server: the shell that does the I/O.
