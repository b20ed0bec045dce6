//! Ziplists, which listpacks replaced: each element starts with the length of the one before it.

use super::{Element, signed, take};

pub(crate) fn decode(all: &[u8]) -> Option<Vec<Element<'_>>> {
    let mut rest = all;
    let size = u32::from_le_bytes(take(&mut rest)?) as usize;
    let _offset_of_last: [u8; 4] = take(&mut rest)?;
    let count = u16::from_le_bytes(take(&mut rest)?);
    let mut elements = Vec::new();
    let mut previous = 0;
    while rest != [0xff] {
        let before = rest.len();
        let stated = match take(&mut rest)? {
            [0xfe] => u32::from_le_bytes(take(&mut rest)?) as usize,
            [short] => usize::from(short),
        };
        if stated != previous {
            return None;
        }
        elements.push(element(&mut rest)?);
        previous = before - rest.len();
    }
    (size == all.len() && (count == u16::MAX || usize::from(count) == elements.len())).then_some(elements)
}

fn element<'a>(rest: &mut &'a [u8]) -> Option<Element<'a>> {
    let [tag] = take(rest)?;
    let mut integer = |width| rest.split_off(..width).map(|bytes| Element::Integer(signed(bytes)));
    let length = match tag {
        0xfe => return integer(1),
        0xc0 => return integer(2),
        0xf0 => return integer(3),
        0xd0 => return integer(4),
        0xe0 => return integer(8),
        0xf1..=0xfd => return Some(Element::Integer(i64::from(tag - 0xf1))),
        0x00..=0x3f => usize::from(tag),
        0x40..=0x7f => usize::from(u16::from_be_bytes([tag & 0x3f, *rest.split_off_first()?])),
        0x80..=0xbf => u32::from_be_bytes(take(rest)?) as usize,
        _ => return None,
    };
    rest.split_off(..length).map(Element::Bytes)
}
