//! The kinds of value that a directive can take: how each is parsed, bounded and shown.

use std::fmt::Display;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use redoubt_resp::{parse_f64, parse_i64};

use crate::lines::quote;
use crate::values::{Endpoint, Named, SavePoint};

pub(crate) const WRONG_COUNT: &str = "wrong number of arguments";

/// Converts between the words of a directive and a field of type `T`.
pub(crate) trait Kind<T> {
    /// Parses `words` into `field`, which an error leaves unchanged.
    fn set(&self, field: &mut T, words: &[Vec<u8>]) -> Result<(), String>;

    /// The value as `CONFIG GET` shows it.
    fn show(&self, field: &T) -> Vec<u8>;

    /// What follows the directive's name on each of its lines in a file.
    fn lines(&self, field: &T) -> Vec<String> {
        vec![quote(&self.show(field))]
    }
}

pub(crate) fn one(words: &[Vec<u8>]) -> Result<&[u8], String> {
    match words {
        [word] => Ok(word),
        _ => Err(WRONG_COUNT.into()),
    }
}

fn utf8(word: &[u8]) -> Result<&str, String> {
    std::str::from_utf8(word).map_err(|_| "argument must be UTF-8 text".into())
}

/// The items of a list, which may come as separate words or as one word with spaces in it.
pub(crate) fn items(words: &[Vec<u8>]) -> Result<Vec<&str>, String> {
    let words = words.iter().map(|word| utf8(word)).collect::<Result<Vec<_>, _>>()?;
    Ok(words.into_iter().flat_map(str::split_ascii_whitespace).collect())
}

fn list_line(shown: &[u8]) -> Vec<String> {
    vec![shown.split(|&byte| byte == b' ').map(quote).collect::<Vec<_>>().join(" ")]
}

fn joined(items: impl IntoIterator<Item = impl Display>) -> Vec<u8> {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(" ").into_bytes()
}

/// Parses a size such as `100`, `1k` (1000) or `512MB` (512 × 2²⁰).
pub(crate) fn parse_memory(text: &[u8]) -> Option<u64> {
    let (digits, unit) = text.split_at(text.iter().take_while(|byte| byte.is_ascii_digit()).count());
    let scale = match unit.to_ascii_lowercase().as_slice() {
        b"" | b"b" => 1,
        b"k" => 1_000,
        b"kb" => 1 << 10,
        b"m" => 1_000_000,
        b"mb" => 1 << 20,
        b"g" => 1_000_000_000,
        b"gb" => 1 << 30,
        _ => return None,
    };
    std::str::from_utf8(digits).ok()?.parse::<u64>().ok()?.checked_mul(scale)
}

fn bounded<N: PartialOrd + Display + Copy, T: TryFrom<N>>(value: N, min: N, max: N) -> Result<T, String> {
    let field = (min..=max).contains(&value).then(|| T::try_from(value).ok()).flatten();
    field.ok_or_else(|| format!("argument must be between {min} and {max} inclusive"))
}

fn integer(words: &[Vec<u8>]) -> Result<i64, String> {
    parse_i64(one(words)?).ok_or_else(|| "argument couldn't be parsed into an integer".into())
}

/// Declares a kind whose value is shown with `Display`.
macro_rules! displayed {
    ($kind:ty, $type:ty $(where $generic:ident: $bound:path)?, |$self:ident, $words:ident| $parse:expr) => {
        impl$(<$generic: Display + $bound>)? Kind<$type> for $kind {
            fn set(&$self, field: &mut $type, $words: &[Vec<u8>]) -> Result<(), String> {
                *field = $parse;
                Ok(())
            }

            fn show(&self, field: &$type) -> Vec<u8> {
                field.to_string().into_bytes()
            }
        }
    };
}

/// An integer between two bounds.
pub(crate) struct Int(pub i64, pub i64);
displayed!(Int, T where T: TryFrom<i64>, |self, words| bounded(integer(words)?, self.0, self.1)?);

/// An integer, not negative, that is moved to the nearer bound when it lies outside them.
pub(crate) struct Clamped(pub u32, pub u32);
displayed!(Clamped, u32, |self, words| {
    bounded::<i64, u32>(integer(words)?, 0, i32::MAX.into())?.clamp(self.0, self.1)
});

/// A size between two bounds, with an optional unit.
pub(crate) struct Memory(pub u64, pub u64);
displayed!(Memory, T where T: TryFrom<u64>, |self, words| {
    bounded(parse_memory(one(words)?).ok_or("argument must be a memory value")?, self.0, self.1)?
});

/// Any text.
pub(crate) struct Text;
displayed!(Text, String, |self, words| utf8(one(words)?)?.to_owned());

/// Text that goes into line- and comma-separated formats, and so must not hold their separators.
pub(crate) struct Word;
displayed!(Word, String, |self, words| {
    let word = utf8(one(words)?)?;
    if word.len() > 255
        || word.contains(|c: char| c.is_whitespace() || c.is_control() || ",=\"'\\".contains(c))
    {
        return Err("argument must be at most 255 characters, with no spaces, commas, quotes or '='".into());
    }
    word.to_owned()
});

/// A DNS name, or nothing.
pub(crate) struct Hostname;
displayed!(Hostname, String, |self, words| {
    let name = utf8(one(words)?)?;
    if name.len() > 255 {
        return Err("Hostnames must be less than 256 characters".into());
    }
    if !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-.".contains(&byte)) {
        return Err("Hostnames may only contain alphanumeric characters, hyphens or dots".into());
    }
    name.to_owned()
});

/// A name inside `dir`. It holds the directive's name, for its messages.
pub(crate) struct FileName(pub &'static str);
displayed!(FileName, String, |self, words| {
    let name = utf8(one(words)?)?;
    if name.is_empty() {
        return Err(format!("{} can't be empty", self.0));
    }
    if name.contains(['/', '\\', '\0']) || name == "." || name == ".." {
        let what = if self.0.contains("dirname") { "dirname" } else { "filename" };
        return Err(format!("{} can't be a path, just a {what}", self.0));
    }
    name.to_owned()
});

/// `yes` or `no`.
pub(crate) struct Bool;

impl Kind<bool> for Bool {
    fn set(&self, field: &mut bool, words: &[Vec<u8>]) -> Result<(), String> {
        *field = match one(words)?.to_ascii_lowercase().as_slice() {
            b"yes" => true,
            b"no" => false,
            _ => return Err("argument must be 'yes' or 'no'".into()),
        };
        Ok(())
    }

    fn show(&self, field: &bool) -> Vec<u8> {
        if *field { "yes" } else { "no" }.into()
    }
}

/// File permissions.
pub(crate) struct Octal;

impl Kind<u32> for Octal {
    fn set(&self, field: &mut u32, words: &[Vec<u8>]) -> Result<(), String> {
        let mode = u32::from_str_radix(utf8(one(words)?)?, 8).ok().filter(|&mode| mode <= 0o777);
        *field = mode.ok_or("argument must be an octal number between 0 and 777")?;
        Ok(())
    }

    fn show(&self, field: &u32) -> Vec<u8> {
        format!("{field:o}").into_bytes()
    }
}

/// Any bytes.
pub(crate) struct Bytes;

impl Kind<Vec<u8>> for Bytes {
    fn set(&self, field: &mut Vec<u8>, words: &[Vec<u8>]) -> Result<(), String> {
        *field = one(words)?.to_vec();
        Ok(())
    }

    fn show(&self, field: &Vec<u8>) -> Vec<u8> {
        field.clone()
    }
}

/// One of an enum's names.
pub(crate) struct Choice;

impl<T: Named> Kind<T> for Choice {
    fn set(&self, field: &mut T, words: &[Vec<u8>]) -> Result<(), String> {
        let word = one(words)?;
        let found = T::ALL.iter().find(|choice| word.eq_ignore_ascii_case(choice.name().as_bytes()));
        *field = *found.ok_or_else(|| not_one_of(T::ALL.iter().map(|choice| choice.name())))?;
        Ok(())
    }

    fn show(&self, field: &T) -> Vec<u8> {
        field.name().into()
    }
}

pub(crate) fn not_one_of<'a>(names: impl IntoIterator<Item = &'a str>) -> String {
    format!("argument(s) must be one of the following: {}", names.into_iter().collect::<Vec<_>>().join(", "))
}

/// A type with a syntax of its own, which it shows with `Display`.
pub(crate) struct Compound;

/// The parsing half of [`Compound`].
pub(crate) trait Syntax: Display + Sized {
    /// The value that results from applying `words` to this one.
    fn updated(&self, words: &[Vec<u8>]) -> Result<Self, String>;

    /// What follows the directive's name on each of its lines in a file.
    fn lines(&self) -> Vec<String> {
        list_line(self.to_string().as_bytes())
    }
}

impl<T: Syntax> Kind<T> for Compound {
    fn set(&self, field: &mut T, words: &[Vec<u8>]) -> Result<(), String> {
        *field = field.updated(words)?;
        Ok(())
    }

    fn show(&self, field: &T) -> Vec<u8> {
        field.to_string().into_bytes()
    }

    fn lines(&self, field: &T) -> Vec<String> {
        field.lines()
    }
}

/// A folder that exists. A relative path starts from the current value, as `cd` would.
pub(crate) struct Folder;

impl Kind<PathBuf> for Folder {
    fn set(&self, field: &mut PathBuf, words: &[Vec<u8>]) -> Result<(), String> {
        let path = field.join(Path::new(std::ffi::OsStr::from_bytes(one(words)?)));
        // The trailing dot makes the system refuse anything but a folder.
        *field = path.join(".").canonicalize().map_err(|error| error.to_string())?;
        Ok(())
    }

    fn show(&self, field: &PathBuf) -> Vec<u8> {
        field.as_os_str().as_bytes().to_vec()
    }
}

/// The addresses of `bind`.
pub(crate) struct Addresses;

impl Kind<Vec<String>> for Addresses {
    fn set(&self, field: &mut Vec<String>, words: &[Vec<u8>]) -> Result<(), String> {
        let addresses = items(words)?;
        if words.is_empty() {
            return Err(WRONG_COUNT.into());
        }
        if addresses.len() > 16 {
            return Err("Too many bind addresses specified.".into());
        }
        if addresses.iter().any(|address| address.contains(['#', ','])) {
            return Err("addresses are separated by spaces, with nothing after them".into());
        }
        *field = addresses.into_iter().map(String::from).collect();
        Ok(())
    }

    fn show(&self, field: &Vec<String>) -> Vec<u8> {
        joined(field)
    }

    fn lines(&self, field: &Vec<String>) -> Vec<String> {
        list_line(&self.show(field))
    }
}

/// Numbers from 0 to 100.
pub(crate) struct Percentiles;

impl Kind<Vec<f64>> for Percentiles {
    fn set(&self, field: &mut Vec<f64>, words: &[Vec<u8>]) -> Result<(), String> {
        let parse = |item: &str| match parse_f64(item.as_bytes()) {
            Some(percentile) if (0.0..=100.0).contains(&percentile) => Ok(percentile),
            Some(_) => Err("latency-tracking-info-percentiles parameters should sit between [0.0,100.0]"),
            None => Err("Invalid latency-tracking-info-percentiles parameters"),
        };
        *field = items(words)?.into_iter().map(parse).collect::<Result<_, _>>()?;
        Ok(())
    }

    fn show(&self, field: &Vec<f64>) -> Vec<u8> {
        joined(field)
    }

    fn lines(&self, field: &Vec<f64>) -> Vec<String> {
        list_line(&self.show(field))
    }
}

/// Pairs of seconds and changes.
pub(crate) struct SavePoints;

impl Kind<Vec<SavePoint>> for SavePoints {
    fn set(&self, field: &mut Vec<SavePoint>, words: &[Vec<u8>]) -> Result<(), String> {
        let parse = |pair: &[&str]| {
            let number = |index: usize| u64::try_from(pair.get(index)?.parse::<i64>().ok()?).ok();
            Some(SavePoint { seconds: number(0).filter(|&seconds| seconds > 0)?, changes: number(1)? })
        };
        *field =
            items(words)?.chunks(2).map(parse).collect::<Option<_>>().ok_or("Invalid save parameters")?;
        Ok(())
    }

    fn show(&self, field: &Vec<SavePoint>) -> Vec<u8> {
        joined(field)
    }

    fn lines(&self, field: &Vec<SavePoint>) -> Vec<String> {
        if field.is_empty() { vec![quote(b"")] } else { field.iter().map(SavePoint::to_string).collect() }
    }
}

/// A host and a port, or `no one`.
pub(crate) struct Primary;

impl Kind<Option<Endpoint>> for Primary {
    fn set(&self, field: &mut Option<Endpoint>, words: &[Vec<u8>]) -> Result<(), String> {
        *field = match items(words)?[..] {
            [] if !words.is_empty() => None,
            [no, one] if no.eq_ignore_ascii_case("no") && one.eq_ignore_ascii_case("one") => None,
            [host, port] => {
                Some(Endpoint { host: host.into(), port: port.parse().or(Err("Invalid master port"))? })
            }
            _ => return Err(WRONG_COUNT.into()),
        };
        Ok(())
    }

    fn show(&self, field: &Option<Endpoint>) -> Vec<u8> {
        field
            .as_ref()
            .map_or_else(Vec::new, |primary| format!("{} {}", primary.host, primary.port).into_bytes())
    }

    fn lines(&self, field: &Option<Endpoint>) -> Vec<String> {
        if field.is_some() { list_line(&self.show(field)) } else { vec!["no one".into()] }
    }
}
