//! The `#!` line that opens a library, and may open a script. Errors are messages for the client.

use super::flags::ScriptFlags;

/// A script's flags, if it has such a line, and its code.
pub fn parse_script(text: &[u8]) -> Result<(Option<ScriptFlags>, &[u8]), String> {
    if !text.starts_with(b"#!") {
        return Ok((None, text));
    }
    let (engine, options, code) = split(text).ok_or("Invalid script shebang")?;
    if engine != "lua" {
        return Err(format!("Unexpected engine in script shebang: #!{engine}"));
    }
    let mut flags = ScriptFlags::empty();
    for option in options {
        let names =
            option.strip_prefix("flags=").ok_or_else(|| format!("Unknown lua shebang option: {option}"))?;
        for name in names.split_terminator(',') {
            flags |= ScriptFlags::named(name.as_bytes())
                .ok_or_else(|| format!("Unexpected flag in script shebang: {name}"))?;
        }
    }
    Ok((Some(flags), code))
}

/// A library's name and its code.
pub fn parse_library(text: &[u8]) -> Result<(String, &[u8]), String> {
    if !text.starts_with(b"#!") {
        return Err("Missing library metadata".into());
    }
    let (engine, options, code) = split(text).ok_or("Invalid library metadata")?;
    let mut name = None;
    for option in &options {
        let (_, value) = option
            .split_once('=')
            .filter(|(key, _)| key.eq_ignore_ascii_case("name"))
            .ok_or_else(|| format!("Invalid metadata value given: {option}"))?;
        if name.replace(value).is_some() {
            return Err("Invalid metadata value, name argument was given multiple times".into());
        }
    }
    let name = check_name(name.ok_or("Library name was not given")?.as_bytes())?;
    if engine.eq_ignore_ascii_case("lua") {
        Ok((name, code))
    } else {
        Err(format!("Engine '{engine}' not found"))
    }
}

/// Accepts the name of a library or a function.
pub fn check_name(name: &[u8]) -> Result<String, &'static str> {
    if name.is_empty() || !name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_') {
        return Err("Library names can only contain letters, numbers, or underscores(_) \
                    and must be at least one character long");
    }
    Ok(name.iter().copied().map(char::from).collect())
}

/// The engine, the options and the code. The code keeps the line break, so that line numbers stay right.
fn split(text: &[u8]) -> Option<(String, Vec<String>, &[u8])> {
    let (line, code) = text.split_at(text.iter().position(|&byte| byte == b'\n')?);
    let words = redoubt_resp::split_args(line).ok()?;
    let mut words = words.iter().map(|word| String::from_utf8_lossy(word).into_owned());
    Some((words.next()?.strip_prefix("#!")?.into(), words.collect(), code))
}
