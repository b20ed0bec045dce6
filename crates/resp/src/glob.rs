//! Redis's glob patterns: `*`, `?`, `[a-z]`, `[^a]` and `\` escapes.
//!
//! Only the latest `*` is ever retried, so there is no recursion, and each byte of the text costs at most the
//! longest run that follows a `*`. [`check_glob`] bounds that run.

const MAX_PATTERN: usize = 128 * 1024;
const MAX_RUN: usize = 1024;

/// Matching a pattern could hold the server up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the pattern is too long: it may have {MAX_PATTERN} bytes, and {MAX_RUN} between a '*' and the next")]
pub struct GlobTooLong;

/// Refuses a pattern that is not safe to match against long texts, or many.
pub fn check_glob(mut pattern: &[u8]) -> Result<(), GlobTooLong> {
    if pattern.len() > MAX_PATTERN {
        return Err(GlobTooLong);
    }
    let mut after_star = None;
    while let Some((_, rest)) = first_element(pattern, 0, |byte| byte) {
        if pattern[0] == b'*' {
            after_star = Some(rest.len());
        }
        if after_star.is_some_and(|len| len - rest.len() > MAX_RUN) {
            return Err(GlobTooLong);
        }
        pattern = rest;
    }
    Ok(())
}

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
        } else if let Some((true, pattern_rest)) = first_element(pattern, fold(*byte), fold) {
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

/// Whether the first element of `pattern` matches `byte`, and what follows that element.
fn first_element(pattern: &[u8], byte: u8, fold: impl Fn(u8) -> u8) -> Option<(bool, &[u8])> {
    let (negated, mut class) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => return Some((true, rest)),
        [b'[', b'^', class @ ..] => (true, class),
        [b'[', class @ ..] => (false, class),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => {
            return Some((fold(*literal) == byte, rest));
        }
    };
    let mut found = false;
    loop {
        let (low, high, rest) = match class {
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [b']', rest @ ..] | rest @ [] => return Some((found != negated, rest)),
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
    fn only_a_real_star_ends_a_run() {
        let run = "a".repeat(MAX_RUN);
        for (pattern, is_safe) in [
            (format!("{run}{run}*{run}*{run}"), true),
            (format!("*{run}a"), false),
            (format!("*{run}\\*"), false),
            (format!("*[*{run}]"), false),
            ("*".repeat(MAX_PATTERN + 1), false),
        ] {
            assert_eq!(check_glob(pattern.as_bytes()).is_ok(), is_safe, "{pattern}");
        }
    }

    #[test]
    fn many_stars_do_not_take_exponential_time() {
        assert!(!glob_match(&[b"a*".repeat(500), b"b".to_vec()].concat(), &[b'a'; 5000]));
    }
}
