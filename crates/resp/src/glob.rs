//! Redis's glob patterns: `*`, `?`, `[a-z]`, `[^a]` and `\` escapes.
//!
//! Only the latest `*` is ever retried, so matching takes at most pattern × text steps and no recursion.

/// Whether `pattern` matches all of `text`.
pub fn glob_match(pattern: &[u8], text: &[u8]) -> bool {
    matches(pattern, text, |byte| byte)
}

/// Whether `pattern` matches all of `text`, whatever the case of ASCII letters.
pub fn glob_match_ignore_case(pattern: &[u8], text: &[u8]) -> bool {
    matches(pattern, text, |byte| byte.to_ascii_lowercase())
}

fn matches(mut pattern: &[u8], mut text: &[u8], fold: impl Fn(u8) -> u8 + Copy) -> bool {
    let mut retry = None;
    while let [byte, text_rest @ ..] = text {
        if let [b'*', pattern_rest @ ..] = pattern {
            if pattern_rest.is_empty() {
                return true;
            }
            pattern = pattern_rest;
            retry = Some((pattern, text));
        } else if let Some(pattern_rest) = match_one(pattern, fold(*byte), fold) {
            (pattern, text) = (pattern_rest, text_rest);
        } else if let Some((after_star, [_, shorter @ ..])) = retry {
            (pattern, text) = (after_star, shorter);
            retry = Some((pattern, text));
        } else {
            return false;
        }
    }
    pattern.iter().all(|&byte| byte == b'*')
}

/// The rest of `pattern`, if its first element matches `byte`.
fn match_one(pattern: &[u8], byte: u8, fold: impl Fn(u8) -> u8) -> Option<&[u8]> {
    let (negated, mut class) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => return Some(rest),
        [b'[', b'^', class @ ..] => (true, class),
        [b'[', class @ ..] => (false, class),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => {
            return (fold(*literal) == byte).then_some(rest);
        }
    };
    let mut found = false;
    loop {
        let (low, high, rest) = match class {
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [b']', rest @ ..] | rest @ [] => return (found != negated).then_some(rest),
            [from, b'-', to, rest @ ..] => (from.min(to), from.max(to), rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        found |= (fold(*low)..=fold(*high)).contains(&byte);
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_element_matches_what_it_should() {
        for (pattern, text, expected) in [
            ("h?llo", "hello", true),
            ("h*o", "ho", true),
            ("*a*b", "aXbab", true),
            ("*a*b", "aXba", false),
            ("h[ae]llo", "hillo", false),
            ("h[^e]llo", "hallo", true),
            ("[z-a]", "m", true),
            ("\\*", "*", true),
            ("\\*", "a", false),
            ("[\\]]", "]", true),
            ("[ab", "b", true),
            ("a", "", false),
        ] {
            assert_eq!(glob_match(pattern.as_bytes(), text.as_bytes()), expected, "{pattern} on {text}");
        }
        assert!(glob_match_ignore_case(b"MAX*[A-Z]", b"maxmemory"));
    }

    #[test]
    fn many_stars_do_not_take_exponential_time() {
        assert!(!glob_match(&[b"a*".repeat(500), b"b".to_vec()].concat(), &[b'a'; 5000]));
    }
}
