//! Which cluster slot a key belongs to.

/// The number of slots in a cluster.
pub const SLOT_COUNT: usize = 16384;

/// CRC-16/XMODEM of one byte followed by 0 to 7 zero bytes, so that eight bytes are folded in at a time.
static TABLES: [[u16; 256]; 8] = {
    let mut tables = [[0; 256]; 8];
    let mut byte = 0;
    while byte < 256 {
        let (mut crc, mut bit) = ((byte as u16) << 8, 0);
        while bit < 64 {
            crc = (crc << 1) ^ if crc & 0x8000 == 0 { 0 } else { 0x1021 };
            tables[bit / 8][byte] = crc;
            bit += 1;
        }
        byte += 1;
    }
    tables
};

/// The slot of `key`: of its hash tag, if it has one.
pub fn key_slot(key: &[u8]) -> u16 {
    crc16(hash_tag(key).unwrap_or(key)) % SLOT_COUNT as u16
}

/// The one slot in which every key that matches the glob `pattern` lies, if there is such a slot.
pub fn pattern_slot(pattern: &[u8]) -> Option<u16> {
    let literal_len = pattern.iter().position(|byte| b"*?[\\".contains(byte));
    match literal_len {
        Some(len) => hash_tag(&pattern[..len]).map(|_| key_slot(&pattern[..len])),
        None => Some(key_slot(pattern)),
    }
}

fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    let after_brace = &key[memchr::memchr(b'{', key)? + 1..];
    Some(&after_brace[..memchr::memchr(b'}', after_brace)?]).filter(|tag| !tag.is_empty())
}

fn crc16(bytes: &[u8]) -> u16 {
    let (words, tail) = bytes.as_chunks::<8>();
    let crc = words.iter().fold(0, |crc: u16, word| {
        let word = (u64::from_be_bytes(*word) ^ (u64::from(crc) << 48)).to_le_bytes();
        word.iter().zip(&TABLES).fold(0, |sum, (&byte, table)| sum ^ table[usize::from(byte)])
    });
    tail.iter().fold(crc, |crc, &byte| (crc << 8) ^ TABLES[0][usize::from((crc >> 8) as u8 ^ byte)])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_match_the_specification() {
        assert_eq!(crc16(b"123456789"), 0x31C3);
        assert_eq!(key_slot(b"foo"), 12182);
        assert_eq!(key_slot(b"a{foo}b{bar}"), 12182);
        assert_eq!(key_slot(b"{}{foo}"), crc16(b"{}{foo}") % 16384);
    }

    #[test]
    fn a_pattern_has_a_slot_only_when_its_tag_is_literal() {
        assert_eq!(pattern_slot(b"{foo}:*"), Some(12182));
        assert_eq!(pattern_slot(b"*{foo}"), None);
        assert_eq!(pattern_slot(b"{f?o}"), None);
    }
}
