//! Replies as text, in redis-cli's two layouts.

use redoubt_resp::{Frame, format_f64, quote};

/// For scripts: each string bare, on a line of its own.
pub fn raw(frame: &Frame) -> Vec<u8> {
    match frame {
        Frame::Array(items) | Frame::Set(items) | Frame::Push(items) => {
            items.iter().map(raw).collect::<Vec<_>>().join(&b'\n')
        }
        Frame::Map(pairs) => pairs
            .iter()
            .map(|(key, value)| [raw(key), raw(value)].join(&b' '))
            .collect::<Vec<_>>()
            .join(&b'\n'),
        Frame::Simple(text) | Frame::Error(text) | Frame::BigNumber(text) => text.clone().into_bytes(),
        Frame::Bulk(bytes) | Frame::Verbatim { text: bytes, .. } => bytes.clone(),
        Frame::Integer(number) => number.to_string().into_bytes(),
        Frame::Double(number) => format_f64(*number).as_bytes().into(),
        Frame::Boolean(truth) => format!("({truth})").into_bytes(),
        Frame::Null | Frame::NullArray => Vec::new(),
    }
}

/// For people: typed, quoted, numbered and indented.
pub fn formatted(frame: &Frame) -> String {
    match frame {
        Frame::Array(items) | Frame::Push(items) => numbered(items.iter().map(formatted), ')', "array"),
        Frame::Set(items) => numbered(items.iter().map(formatted), '~', "set"),
        Frame::Map(pairs) => {
            let pair = |(key, value): &(Frame, Frame)| match formatted(value) {
                value if value.contains('\n') => format!("{} =>\n{value}", formatted(key)),
                value => format!("{} => {value}", formatted(key)),
            };
            numbered(pairs.iter().map(pair), '#', "hash")
        }
        Frame::Simple(text) => text.clone(),
        Frame::Error(text) => format!("(error) {text}"),
        Frame::Bulk(bytes) => quote(bytes),
        Frame::Verbatim { text, .. } => String::from_utf8_lossy(text).into_owned(),
        Frame::Integer(number) => format!("(integer) {number}"),
        Frame::Double(number) => format!("(double) {}", &*format_f64(*number)),
        Frame::BigNumber(digits) => format!("(big number) {digits}"),
        Frame::Boolean(truth) => format!("({truth})"),
        Frame::Null | Frame::NullArray => "(nil)".into(),
    }
}

fn numbered(items: impl ExactSizeIterator<Item = String>, mark: char, kind: &str) -> String {
    if items.len() == 0 {
        return format!("(empty {kind})");
    }
    let width = items.len().to_string().len();
    let indent = format!("\n{}", " ".repeat(width + 2));
    let lines =
        items.zip(1..).map(|(item, number)| format!("{number:width$}{mark} {}", item.replace('\n', &indent)));
    lines.collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nested_replies_are_indented_or_flattened() {
        let reply = b"*3\r\n*2\r\n$3\r\na\nb\r\n:7\r\n*0\r\n%1\r\n+k\r\n_\r\n";
        let (frame, _) = Frame::parse(reply).unwrap().unwrap();
        assert_eq!(
            formatted(&frame),
            "1) 1) \"a\\nb\"\n   2) (integer) 7\n2) (empty array)\n3) 1# k => (nil)"
        );
        assert_eq!(raw(&frame), b"a\nb\n7\n\nk ");
    }
}
