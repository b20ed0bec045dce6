//! `redis.register_function`.

use super::stack::{Reference, Stack};
use super::value::Value;
use super::vm::Raise;
use crate::scripting::flags::ScriptFlags;
use crate::scripting::header::check_name;

/// A function as its library registered it. `F` is the handle by which it is called.
#[derive(Clone)]
pub struct Registration<F> {
    pub name: String,
    pub description: Option<Vec<u8>>,
    pub flags: ScriptFlags,
    pub callback: F,
}

/// Why a registration is refused.
enum Refusal {
    Message(&'static str),
    Raised(Raise),
}

impl From<&'static str> for Refusal {
    fn from(message: &'static str) -> Self {
        Self::Message(message)
    }
}

impl From<Raise> for Refusal {
    fn from(raise: Raise) -> Self {
        Self::Raised(raise)
    }
}

pub fn register(stack: &mut Stack) -> Result<usize, Raise> {
    match try_register(stack) {
        Ok(()) => Ok(0),
        Err(Refusal::Message(message)) => Err(stack.error_reply(&format!("ERR {message}"))),
        Err(Refusal::Raised(raise)) => Err(raise),
    }
}

fn try_register(stack: &mut Stack) -> Result<(), Refusal> {
    let mut locals = stack.locals().borrow_mut();
    let registered: &mut Vec<Registration<Reference>> = locals
        .registered
        .as_mut()
        .ok_or("redis.register_function can only be called on FUNCTION LOAD command")?;
    let Registration { name, description, flags, callback } = match stack.len() {
        1 => named_arguments(stack)?,
        2 => positional_arguments(stack)?,
        _ => return Err("wrong number of arguments to redis.register_function".into()),
    };
    if registered.iter().any(|other| other.name.eq_ignore_ascii_case(&name)) {
        return Err("Function already exists in the library".into());
    }
    stack.push_copy(callback)?;
    registered.push(Registration { name, description, flags, callback: stack.store() });
    Ok(())
}

/// The callback is given as its position on the stack.
fn positional_arguments(stack: &Stack) -> Result<Registration<usize>, Refusal> {
    let name =
        stack.values().to_text(1).ok_or("first argument to redis.register_function must be a string")?;
    if stack.get(2) != Value::Function {
        return Err("second argument to redis.register_function must be a function".into());
    }
    Ok(Registration { name: check_name(&name)?, description: None, flags: ScriptFlags::empty(), callback: 2 })
}

fn named_arguments(stack: &mut Stack) -> Result<Registration<usize>, Refusal> {
    const NAMES: [&str; 4] = ["function_name", "callback", "description", "flags"];
    if stack.get(1) != Value::Table {
        return Err(
            "calling redis.register_function with a single argument is only applicable to Lua table \
                    (representing named arguments)."
                .into(),
        );
    }
    let mut all_known = true;
    stack.for_each_pair(1, |stack, key, _| {
        all_known &= NAMES.iter().any(|&name| stack.get(key) == name.into());
        Ok(())
    })?;
    if !all_known {
        return Err("unknown argument given to redis.register_function".into());
    }
    let [name, callback, description, flags] = NAMES.map(|name| stack.push_field(1, name));
    let (name, callback, description, flags) = (name?, callback?, description?, read_flags(stack, flags?)?);
    let text = |at, wrong_type| match stack.values().to_text(at) {
        None if !stack.get(at).is_nil() => Err(wrong_type),
        text => Ok(text.map(Vec::from)),
    };
    let name = text(name, "function_name argument given to redis.register_function must be a string")?
        .ok_or("redis.register_function must get a function name argument")?;
    let description =
        text(description, "description argument given to redis.register_function must be a string")?;
    match stack.get(callback) {
        Value::Function => Ok(Registration { name: check_name(&name)?, description, flags, callback }),
        Value::Nil => Err("redis.register_function must get a callback argument".into()),
        _ => Err("callback argument given to redis.register_function must be a function".into()),
    }
}

fn read_flags(stack: &mut Stack, table: usize) -> Result<ScriptFlags, Refusal> {
    let mut flags = ScriptFlags::empty();
    match stack.get(table) {
        Value::Nil => return Ok(flags),
        Value::Table => {}
        _ => {
            return Err(
                "flags argument to redis.register_function must be a table representing function flags"
                    .into(),
            );
        }
    }
    for item in 1.. {
        stack.push_item(table, item)?;
        flags |= match stack.top() {
            Value::Nil => break,
            Value::String(name) if let Some(flag) = ScriptFlags::named(name) => flag,
            _ => return Err("unknown flag given".into()),
        };
        stack.pop();
    }
    Ok(flags)
}
