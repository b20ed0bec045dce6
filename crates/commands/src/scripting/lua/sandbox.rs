//! What a script can reach.
//!
//! Invariant: no script can change what another one sees, or reach anything outside the server.
//!
//! Stock Lua has no read-only tables, so each shared table is hidden behind an empty stand-in whose
//! metatable forwards reads and refuses writes. The few functions that bypass metatables are guarded.

use super::stack::{Reference, Stack};
use super::value::Value;
use super::vm::{Guard, Native, Raise};
use super::{binary, bit, json, msgpack, random};

/// Lua's own globals that scripts keep. Those that reach files or other functions' environments are left out.
const KEPT: &[&str] = &[
    "_VERSION",
    "assert",
    "collectgarbage",
    "error",
    "gcinfo",
    "getmetatable",
    "ipairs",
    "next",
    "pairs",
    "rawequal",
    "rawget",
    "rawset",
    "select",
    "setmetatable",
    "tonumber",
    "tostring",
    "type",
    "unpack",
    "xpcall",
];

const REPLACED: &[(&str, Native)] =
    &[("pcall", protected_call), ("loadstring", load_string), ("load", load_pieces)];

const GUARDED: &[(&str, Guard)] = &[
    ("rawset", refuse_frozen),
    ("setmetatable", refuse_frozen),
    ("rawget", read_through),
    ("next", read_through),
    ("pairs", iterate_copy),
    ("unpack", bound_unpack),
];

/// Lua's matcher recurses once per repeat or capture, with no limit of its own.
const MAX_PATTERN_DEPTH: usize = 2000;

/// Pushes a table of every global but `redis`, and gives its position.
pub fn push_library(stack: &mut Stack) -> Result<usize, Raise> {
    let library = stack.push_table(0)?;
    let stock = stack.push_globals()?;
    for name in KEPT {
        stack.push_field(stock, name)?;
        stack.set_field(library, name)?;
    }
    stack.set_natives(library, REPLACED)?;
    GUARDED.iter().try_for_each(|&(name, guard)| stack.guard(library, name, guard))?;

    for name in ["coroutine", "math", "string", "table"] {
        let table = stack.push_field(stock, name)?;
        match name {
            "string" => restrict_strings(stack, table)?,
            "math" => stack.set_natives(table, random::FUNCTIONS)?,
            "table" => stack.guard(table, "insert", refuse_frozen)?,
            _ => {}
        }
        install(stack, library, name)?;
    }
    let stock_os = stack.push_field(stock, "os")?;
    let os = stack.push_table(0)?;
    stack.push_field(stock_os, "clock")?;
    stack.set_field(os, "clock")?;
    install(stack, library, "os")?;

    json::push_library(stack)?;
    install(stack, library, "cjson")?;
    for (name, functions) in
        [("bit", bit::FUNCTIONS), ("cmsgpack", msgpack::FUNCTIONS), ("struct", binary::FUNCTIONS)]
    {
        let table = stack.push_table(0)?;
        stack.set_natives(table, functions)?;
        install(stack, library, name)?;
    }
    stack.truncate(library);
    Ok(library)
}

/// Pops a table, and makes a read-only stand-in for it `globals[name]`.
pub fn install(stack: &mut Stack, globals: usize, name: &str) -> Result<(), Raise> {
    freeze(stack)?;
    stack.set_field(globals, name)
}

/// Replaces the table on top with a read-only stand-in.
pub fn freeze(stack: &mut Stack) -> Result<(), Raise> {
    let real = stack.len();
    let stand_in = push_stand_in(stack, real)?;
    let metatable = stack.push_metatable(stand_in)?.expect("a stand-in has a metatable");
    // What `getmetatable` shows in place of the real one: a table that is read-only too.
    let empty = stack.push_table(0)?;
    push_stand_in(stack, empty)?;
    stack.set_field(metatable, "__metatable")?;
    stack.truncate(stand_in);
    stack.replace(real);
    Ok(())
}

/// Makes the globals, which must be a stand-in, stand for another table.
pub fn redirect_globals(stack: &mut Stack, real: &Reference) -> Result<(), Raise> {
    let globals = stack.push_globals()?;
    let metatable = stack.push_metatable(globals)?.expect("a stand-in has a metatable");
    stack.push_stored(real)?;
    stack.set_field(metatable, "__index")?;
    stack.truncate(globals - 1);
    Ok(())
}

fn push_stand_in(stack: &mut Stack, real: usize) -> Result<usize, Raise> {
    let stand_in = stack.push_table(0)?;
    let metatable = stack.push_table(0)?;
    stack.push_copy(real)?;
    stack.set_field(metatable, "__index")?;
    stack.set_natives(metatable, &[("__newindex", refuse_write)])?;
    stack.set(metatable, "__metatable", false)?;
    stack.push(Value::Null)?;
    stack.push(true)?;
    stack.set_pair(metatable)?;
    stack.set_metatable(stand_in);
    Ok(stand_in)
}

/// Makes reading a missing field of a table an error, which catches misspelt names.
pub fn forbid_missing(stack: &mut Stack, table: usize) -> Result<(), Raise> {
    let metatable = stack.push_table(0)?;
    stack.set_natives(metatable, &[("__index", refuse_read)])?;
    stack.set_metatable(table);
    Ok(())
}

fn restrict_strings(stack: &mut Stack, string: usize) -> Result<(), Raise> {
    stack.guard(
        string,
        "find",
        |stack| if stack.get(4).is_true() { Ok(()) } else { bound_pattern(stack) },
    )?;
    ["match", "gmatch", "gfind", "gsub"]
        .iter()
        .try_for_each(|name| stack.guard(string, name, bound_pattern))?;
    // The metatable that all strings share leads to the real `string` table.
    stack.push("")?;
    let metatable = stack.push_metatable(stack.len())?.expect("strings have a metatable");
    let shown = stack.push_table(0)?;
    stack.push_copy(string)?;
    install(stack, shown, "__index")?;
    install(stack, metatable, "__metatable")?;
    stack.truncate(string);
    Ok(())
}

fn refuse_write(_: &mut Stack) -> Result<usize, Raise> {
    Err("Attempt to modify a readonly table".into())
}

fn refuse_read(stack: &mut Stack) -> Result<usize, Raise> {
    let name = stack.values().text(2)?;
    Err(format!(
        "Script attempted to access nonexistent global variable '{}'",
        String::from_utf8_lossy(&name)
    )
    .into())
}

/// If the first argument is a stand-in, pushes the table behind it and gives its position.
///
/// A stand-in's metatable has `cjson.null` as a key. A script may forge that, but learns only the
/// `__index` of its own metatable.
fn push_real(stack: &mut Stack) -> Result<Option<usize>, Raise> {
    let arguments = stack.len();
    if stack.get(1) == Value::Table
        && let Some(metatable) = stack.push_metatable(1)?
    {
        stack.push(Value::Null)?;
        let mark = stack.look_up(metatable);
        let real = stack.push_field(metatable, "__index")?;
        if stack.get(mark).is_true() && stack.get(real) == Value::Table {
            stack.replace(metatable);
            stack.truncate(metatable);
            return Ok(Some(metatable));
        }
        stack.truncate(arguments);
    }
    Ok(None)
}

fn refuse_frozen(stack: &mut Stack) -> Result<(), Raise> {
    if push_real(stack)?.is_some() { refuse_write(stack).map(drop) } else { Ok(()) }
}

fn read_through(stack: &mut Stack) -> Result<(), Raise> {
    if push_real(stack)?.is_some() {
        stack.replace(1);
    }
    Ok(())
}

/// `pairs` hands its table back to the script, so it must get a copy.
fn iterate_copy(stack: &mut Stack) -> Result<(), Raise> {
    if let Some(real) = push_real(stack)? {
        let copy = stack.push_table(0)?;
        stack.for_each_pair(real, |stack, key, value| {
            stack.push_copy(key)?;
            stack.push_copy(value)?;
            stack.set_pair(copy)
        })?;
        stack.replace(1);
    }
    Ok(())
}

/// Lua 5.1 counts the results in a C int, which a wide range overflows.
fn bound_unpack(stack: &mut Stack) -> Result<(), Raise> {
    let is_modest = |at| stack.values().to_number(at).is_none_or(|bound| bound.abs() < f64::from(1 << 29));
    if is_modest(2) && is_modest(3) { Ok(()) } else { Err("too many results to unpack".into()) }
}

fn bound_pattern(stack: &mut Stack) -> Result<(), Raise> {
    match stack.get(2) {
        Value::String(pattern)
            if pattern.iter().filter(|byte| b"?*+-()".contains(byte)).count() > MAX_PATTERN_DEPTH =>
        {
            Err(format!("pattern too complex: it has more than {MAX_PATTERN_DEPTH} repeats and captures")
                .into())
        }
        _ => Ok(()),
    }
}

/// `pcall`, except that a command's error arrives as its text, as scripts written before Redis 7 expect.
fn protected_call(stack: &mut Stack) -> Result<usize, Raise> {
    if stack.len() == 0 {
        return Err(Raise::Argument(1, "value expected".into()));
    }
    let succeeded = stack.call(1, None);
    if !succeeded && stack.get(1) == Value::Table {
        stack.push_field(1, "err")?;
        if matches!(stack.top(), Value::String(_)) { stack.replace(1) } else { stack.pop() }
    }
    stack.push(succeeded)?;
    stack.insert(1);
    Ok(stack.len())
}

fn load_string(stack: &mut Stack) -> Result<usize, Raise> {
    let (arguments, mut stack) = stack.split();
    let code = arguments.text(1)?;
    load(&mut stack, &code, &arguments.to_text(2).unwrap_or_else(|| code.clone()))
}

/// `load`: compiles the pieces that a function returns, until it returns nothing.
fn load_pieces(stack: &mut Stack) -> Result<usize, Raise> {
    let (arguments, mut stack) = stack.split();
    if arguments.get(1) != Value::Function {
        return Err(arguments.expected(1, "function"));
    }
    let (mut code, piece) = (Vec::new(), arguments.len() + 1);
    loop {
        stack.truncate(arguments.len());
        stack.push_copy(1)?;
        if !stack.call(piece, None) {
            return Err(Raise::Top);
        }
        match stack.values().to_text(piece) {
            Some(text) if !text.is_empty() => code.extend(&*text),
            _ => return load(&mut stack, &code, &arguments.to_text(2).unwrap_or(b"=(load)".into())),
        }
        stack.check_memory(code.len())?;
    }
}

fn load(stack: &mut Stack, code: &[u8], name: &[u8]) -> Result<usize, Raise> {
    if stack.load(code, name)? {
        return Ok(1);
    }
    stack.push(Value::Nil)?;
    stack.insert(stack.len() - 1);
    Ok(2)
}
