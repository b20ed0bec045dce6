//! Listpacks: a size and a count, then elements that each end in their own length, then 0xFF.

use super::{Element, signed, take};

const HEADER: usize = 6;
const END: u8 = 0xff;
/// The count in the header stops here.
const MANY: u16 = u16::MAX;

pub(crate) fn decode(all: &[u8]) -> Option<Vec<Element<'_>>> {
    let mut rest = all;
    let size = u32::from_le_bytes(take(&mut rest)?) as usize;
    let count = u16::from_le_bytes(take(&mut rest)?);
    let mut elements = Vec::with_capacity(usize::from(count).min(rest.len() / 2));
    while rest != [END] {
        let before = rest.len();
        elements.push(element(&mut rest)?);
        rest.split_off(..trailer_size(before - rest.len()))?;
    }
    (size == all.len() && (count == MANY || usize::from(count) == elements.len())).then_some(elements)
}

fn element<'a>(rest: &mut &'a [u8]) -> Option<Element<'a>> {
    let [tag] = take(rest)?;
    let mut with_next_byte = |high: u8| take(rest).map(|[low]| u16::from_be_bytes([high, low]));
    let length = match tag {
        0x00..=0x7f => return Some(Element::Integer(tag.into())),
        0x80..=0xbf => usize::from(tag & 0x3f),
        0xc0..=0xdf => return Some(Element::Integer((((with_next_byte(tag)? << 3) as i16) >> 3).into())),
        0xe0..=0xef => usize::from(with_next_byte(tag & 0x0f)?),
        0xf0 => u32::from_le_bytes(take(rest)?) as usize,
        0xf1..=0xf4 => {
            let width = [2, 3, 4, 8][usize::from(tag - 0xf1)];
            return Some(Element::Integer(signed(rest.split_off(..width)?)));
        }
        _ => return None,
    };
    rest.split_off(..length).map(Element::Bytes)
}

/// How many bytes state the length of an element, at seven bits each. The format moves to the next
/// size one short of each power of 128 after the first.
fn trailer_size(length: usize) -> usize {
    match length {
        ..=127 => 1,
        128..16_383 => 2,
        16_383..2_097_151 => 3,
        2_097_151..268_435_455 => 4,
        _ => 5,
    }
}

/// Builds a listpack of less than 4 GiB.
pub(crate) struct Builder {
    bytes: Vec<u8>,
    count: u16,
}

impl Builder {
    pub fn new() -> Self {
        Self { bytes: vec![0; HEADER], count: 0 }
    }

    pub fn integer(&mut self, value: i64) {
        let start = self.bytes.len();
        match value {
            0..=127 => self.bytes.push(value as u8),
            -4096..=4095 => self.bytes.extend((value as u16 & 0x1fff | 0xc000).to_be_bytes()),
            _ => {
                let bytes = value.to_le_bytes();
                let (tag, width) = [(0xf1, 2), (0xf2, 3), (0xf3, 4)]
                    .into_iter()
                    .find(|&(_, width)| signed(&bytes[..width]) == value)
                    .unwrap_or((0xf4, 8));
                self.bytes.push(tag);
                self.bytes.extend(&bytes[..width]);
            }
        }
        self.end_element(start);
    }

    pub fn string(&mut self, value: &[u8]) {
        if let Some(number) = redoubt_resp::parse_i64(value) {
            return self.integer(number);
        }
        let start = self.bytes.len();
        match value.len() {
            length @ ..64 => self.bytes.push(0x80 | length as u8),
            length @ ..4096 => self.bytes.extend((0xe000 | length as u16).to_be_bytes()),
            length => {
                self.bytes.push(0xf0);
                self.bytes.extend((length as u32).to_le_bytes());
            }
        }
        self.bytes.extend_from_slice(value);
        self.end_element(start);
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.bytes.push(END);
        let size = self.bytes.len() as u32;
        self.bytes[..4].copy_from_slice(&size.to_le_bytes());
        self.bytes[4..HEADER].copy_from_slice(&self.count.to_le_bytes());
        self.bytes
    }

    fn end_element(&mut self, start: usize) {
        let length = self.bytes.len() - start;
        let size = trailer_size(length);
        for group in (0..size).rev() {
            let continues = if group == size - 1 { 0 } else { 0x80 };
            self.bytes.push((length >> (7 * group)) as u8 & 0x7f | continues);
        }
        self.count = self.count.saturating_add(1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_width_round_trips_and_every_prefix_is_refused() {
        let integers = (0..63).flat_map(|bit| [1 << bit, (1 << bit) - 1, -(1 << bit), -(1 << bit) - 1]);
        let strings = [0, 63, 64, 125, 126, 4095, 4096, 16_377, 16_378].map(|length| vec![b'x'; length]);
        let mut builder = Builder::new();
        integers.clone().for_each(|value| builder.integer(value));
        strings.iter().for_each(|value| builder.string(value));
        let bytes = builder.finish();

        let expected = integers.map(Element::Integer).chain(strings.iter().map(|s| Element::Bytes(s)));
        assert_eq!(decode(&bytes), Some(expected.collect()));
        assert!((0..2000).all(|length| decode(&bytes[..length]).is_none()));
    }
}
