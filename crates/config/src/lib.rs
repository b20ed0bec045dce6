//! Configuration directives and the files that hold them.
