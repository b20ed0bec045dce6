//! The RDB format: a whole data set as one sequence of bytes, in a file or a full sync.

mod decode;
mod encode;
mod error;
pub(crate) mod format;
pub(crate) mod input;
mod load;
mod lzf;
pub(crate) mod output;
mod packed;
mod reader;
pub(crate) mod stream;
mod writer;

pub(crate) use decode::Decoder;
pub(crate) use encode::{encode_value, kind_of};
pub use error::{Cause, Error};
pub(crate) use format::has_magic;
pub use format::{Dialect, Version};
pub use load::{Loaded, load};
pub use reader::{Item, ReadOptions, Reader};
pub(crate) use writer::write;
