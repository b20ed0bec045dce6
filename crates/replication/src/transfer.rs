//! Finding the end of a snapshot in the bytes from a primary, in either of Redis's framings.

use crate::number;

/// How much of a snapshot is still to come.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Transfer {
    /// `$<length>`, then that many bytes.
    Sized { length: u64, left: u64 },
    /// `$EOF:<mark>`, then bytes up to the mark's next appearance.
    Marked([u8; 40]),
}

/// What the front of the input holds.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Piece {
    /// This many bytes of the snapshot.
    pub payload: usize,
    /// If the snapshot ends there, the length of the framing that follows it.
    pub trailer: Option<usize>,
}

impl Transfer {
    pub fn parse(header: &[u8]) -> Option<Self> {
        let header = header.strip_prefix(b"$")?;
        match header.strip_prefix(b"EOF:") {
            Some(mark) => mark.try_into().ok().map(Self::Marked),
            None => number(header).map(|length| Self::Sized { length, left: length }),
        }
    }

    /// The caller must consume the piece, and present the rest of `input` again.
    pub fn take(&mut self, input: &[u8]) -> Piece {
        match self {
            Self::Sized { left, .. } => {
                let payload = input.len().min(usize::try_from(*left).unwrap_or(usize::MAX));
                *left -= payload as u64;
                Piece { payload, trailer: (*left == 0).then_some(0) }
            }
            Self::Marked(mark) => match memchr::memmem::find(input, mark) {
                Some(payload) => Piece { payload, trailer: Some(mark.len()) },
                // The last bytes may be the start of the mark.
                None => Piece { payload: input.len().saturating_sub(mark.len() - 1), trailer: None },
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_end_is_found_however_the_bytes_are_split() {
        let (snapshot, mark) = ("m".repeat(39) + &"x".repeat(61), "m".repeat(40));
        for (header, trailer) in [("$100".to_owned(), ""), (format!("$EOF:{mark}"), mark.as_str())] {
            let wire = format!("{snapshot}{trailer}stream").into_bytes();
            for step in 1..wire.len() {
                let mut transfer = Transfer::parse(header.as_bytes()).unwrap();
                let (mut read, mut arrived) = (0, 0);
                let trailer = loop {
                    arrived = wire.len().min(arrived + step);
                    let piece = transfer.take(&wire[read..arrived]);
                    read += piece.payload;
                    if let Some(trailer) = piece.trailer {
                        break trailer;
                    }
                };
                assert_eq!(&wire[..read], snapshot.as_bytes());
                assert_eq!(&wire[read + trailer..], b"stream");
            }
        }
    }

    #[test]
    fn a_malformed_header_is_rejected() {
        for header in ["", "100", "$", "$-1", "$99999999999999999999999", "$EOF:short"] {
            assert_eq!(Transfer::parse(header.as_bytes()), None, "{header}");
        }
    }
}
