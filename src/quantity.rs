//! Kubernetes quantities of bytes.

const SUFFIXES: [(&str, f64); 13] = [
    ("Ki", (1u64 << 10) as f64),
    ("Mi", (1u64 << 20) as f64),
    ("Gi", (1u64 << 30) as f64),
    ("Ti", (1u64 << 40) as f64),
    ("Pi", (1u64 << 50) as f64),
    ("Ei", (1u64 << 60) as f64),
    ("m", 1e-3),
    ("k", 1e3),
    ("M", 1e6),
    ("G", 1e9),
    ("T", 1e12),
    ("P", 1e15),
    ("E", 1e18),
];

/// The number of bytes in a quantity such as `1.5Gi`, rounded up.
pub fn bytes(quantity: &str) -> Option<u64> {
    let (number, scale) = SUFFIXES
        .iter()
        .find_map(|(suffix, scale)| Some((quantity.strip_suffix(suffix)?, *scale)))
        .unwrap_or((quantity, 1.0));
    let bytes = number.parse::<f64>().ok()? * scale;
    (bytes.is_finite() && bytes >= 0.0).then(|| bytes.ceil() as u64)
}

#[cfg(test)]
mod tests {
    #[test]
    fn quantities_are_read_in_every_notation() {
        for (text, bytes) in [
            ("128", Some(128)),
            ("1.5Gi", Some(3 << 29)),
            ("100M", Some(100_000_000)),
            ("12e3", Some(12_000)),
            ("1500m", Some(2)),
            ("-1Gi", None),
            ("10GB", None),
            ("", None),
        ] {
            assert_eq!(super::bytes(text), bytes, "{text}");
        }
    }
}
