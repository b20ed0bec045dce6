//! Configuration directives and the files that hold them.
//!
//! [`Config`] is a plain struct with one typed field per directive. The table in `table.rs` declares
//! each directive once; loading, `CONFIG GET`, `CONFIG SET` and `CONFIG REWRITE` all read that table.

mod applications;
mod command_line;
mod credentials;
mod directive;
mod external;
mod kinds;
mod lines;
mod load;
mod no_effect;
mod peers;
mod rewrite;
mod table;
mod values;

pub use credentials::{CredentialFiles, Credentials, SystemUser};
pub use directive::{Directive, SetError};
pub use external::ExternalAddresses;
pub use lines::{Line, Origin, quote, read_text};
pub use load::{LoadError, Sources};
pub use rewrite::{ExtraLines, RewriteError, replace_file};
pub use table::Config;
pub use values::*;
