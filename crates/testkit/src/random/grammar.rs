//! Expands a command template into words.
//!
//! | Form | Gives |
//! |---|---|
//! | `$name` | a random word of that kind |
//! | `(a\|b c)` | one of the choices |
//! | `[a\|b c]` | one of the choices, or nothing |
//! | `{a b}` | the words, repeated a few times |
//! | `#{a b}` | the same, after the number of repeats |

use super::words::Words;

pub(super) fn expand(template: &str, words: &mut Words) -> Vec<Vec<u8>> {
    let mut out = Vec::new();
    expand_into(template, words, &mut out);
    out
}

fn expand_into(template: &str, words: &mut Words, out: &mut Vec<Vec<u8>>) {
    for item in split_outside_brackets(template, ' ') {
        let inner = || item[..item.len() - 1].trim_start_matches('#').split_at(1).1;
        match item.as_bytes() {
            [b'$', _, ..] => out.push(words.of_kind(&item[1..])),
            [b'[', ..] if words.rng.bool() => {}
            [b'[' | b'(', ..] => {
                let choices = split_outside_brackets(inner(), '|');
                expand_into(choices[words.rng.usize(..choices.len())], words, out);
            }
            [b'{', ..] | [b'#', b'{', ..] => {
                let most = if words.rng.u8(..8) == 0 { 12 } else { 3 };
                let repeats = words.rng.usize(1..=most);
                out.extend(item.starts_with('#').then(|| repeats.to_string().into_bytes()));
                (0..repeats).for_each(|_| expand_into(inner(), words, out));
            }
            literal => out.push(literal.to_vec()),
        }
    }
}

fn split_outside_brackets(text: &str, separator: char) -> Vec<&str> {
    let mut depth = 0;
    let is_cut = |letter| {
        depth += i32::from("([{".contains(letter)) - i32::from(")]}".contains(letter));
        depth == 0 && letter == separator
    };
    text.split(is_cut).collect()
}
