//! Zipmaps, the small hashes of Redis 2.4: fields and values with lengths, and padding after values.

use super::{Element, take};

/// The count in the header stops here, and a length this large takes four more bytes.
const BIG: u8 = 254;

/// Returns fields and values in turn.
pub(crate) fn decode(mut rest: &[u8]) -> Option<Vec<Element<'_>>> {
    let [count] = take(&mut rest)?;
    let mut elements = Vec::new();
    while rest != [0xff] {
        let field = length(&mut rest)?;
        elements.push(Element::Bytes(rest.split_off(..field)?));
        let value = length(&mut rest)?;
        let [padding] = take(&mut rest)?;
        elements.push(Element::Bytes(rest.split_off(..value)?));
        rest.split_off(..usize::from(padding))?;
    }
    (count == BIG || usize::from(count) * 2 == elements.len()).then_some(elements)
}

fn length(rest: &mut &[u8]) -> Option<usize> {
    match take(rest)? {
        [BIG] => Some(u32::from_le_bytes(take(rest)?) as usize),
        [0xff] => None,
        [short] => Some(short.into()),
    }
}
