//! The point in a replication history that a file's data corresponds to.

/// Where saved data stands in the replication stream, so that a restart can resume from there.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Position {
    /// The replication ID: 40 hexadecimal digits.
    pub id: String,
    /// How many bytes of the stream the data reflects.
    pub offset: u64,
    /// The database that the stream has selected.
    pub db: usize,
    /// Whatever else replication wants back, as printable ASCII of at most [`Position::MAX_EXTRA`] bytes.
    pub extra: String,
}

impl Position {
    /// Redis reads at most 1,024 bytes of an AOF annotation, and this has to fit in one with the ID.
    pub const MAX_EXTRA: usize = 900;

    /// Whether `text` has the form of a replication ID.
    pub(crate) fn is_id(text: &str) -> bool {
        text.len() == 40 && text.bytes().all(|byte| byte.is_ascii_hexdigit())
    }
}
