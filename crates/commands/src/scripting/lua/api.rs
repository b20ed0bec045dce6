//! The `redis` table.

use redoubt_resp::{Protocol, format_f64};
use smallvec::SmallVec;

use super::stack::{Held, Stack};
use super::value::Value;
use super::vm::{Native, Raise};
use super::{Host, Locals, debugger, registration, replies};
use crate::REDIS_VERSION;
use crate::scripting::Digest;

const LOG_LEVELS: [(&str, log::Level); 4] = [
    ("LOG_DEBUG", log::Level::Trace),
    ("LOG_VERBOSE", log::Level::Debug),
    ("LOG_NOTICE", log::Level::Info),
    ("LOG_WARNING", log::Level::Warn),
];
const TO_AOF: u8 = 1;
const TO_REPLICAS: u8 = 2;
const PROPAGATIONS: [(&str, u8); 5] = [
    ("REPL_NONE", 0),
    ("REPL_AOF", TO_AOF),
    ("REPL_REPLICA", TO_REPLICAS),
    ("REPL_SLAVE", TO_REPLICAS),
    ("REPL_ALL", TO_AOF | TO_REPLICAS),
];

/// A reply buffer that has grown past this is not kept for the next command.
const KEPT_REPLY_BYTES: usize = 64 << 10;

const FUNCTIONS: &[(&str, Native)] = &[
    ("call", |stack| if call(stack)? { Ok(1) } else { Err(Raise::Top) }),
    ("pcall", protected_call),
    ("acl_check_cmd", check_command),
    ("setresp", set_protocol),
    ("set_repl", set_propagation),
    ("sha1hex", sha1_hex),
    ("error_reply", error_reply),
    ("status_reply", status_reply),
    // Effects are always what is replicated.
    ("replicate_commands", |stack| stack.result(true)),
    ("breakpoint", debugger::stop_at_next_line),
    ("debug", debugger::log_values),
];

/// Pushes the table that running scripts and functions get.
pub fn push_for_running(stack: &mut Stack) -> Result<usize, Raise> {
    let table = push_common(stack)?;
    stack.set_natives(table, FUNCTIONS)?;
    PROPAGATIONS.iter().try_for_each(|&(name, bits)| stack.set(table, name, f64::from(bits)))?;
    Ok(table)
}

/// Pushes the table that a library gets while it loads.
pub fn push_for_loading(stack: &mut Stack) -> Result<usize, Raise> {
    let table = push_common(stack)?;
    stack.set_natives(table, &[("register_function", registration::register)])?;
    Ok(table)
}

fn push_common(stack: &mut Stack) -> Result<usize, Raise> {
    let table = stack.push_tagged("REDIS_VERSION", REDIS_VERSION)?;
    let parts = REDIS_VERSION.split('.').filter_map(|part| part.parse::<f64>().ok());
    stack.set(table, "REDIS_VERSION_NUM", parts.fold(0.0, |number, part| number * 256.0 + part))?;
    stack.set_natives(table, &[("log", write_log)])?;
    for (number, (name, _)) in LOG_LEVELS.iter().enumerate() {
        stack.set(table, name, number as f64)?;
    }
    Ok(table)
}

/// Hands the arguments to `visit` as a command's words. Strings are not copied.
fn with_words<T>(arguments: Held, visit: impl FnOnce(&[&[u8]]) -> T) -> Result<T, &'static str> {
    if arguments.len() == 0 {
        return Err("ERR Please specify at least one argument for this redis lib call");
    }
    // Each number is spelt here and followed by a space, since the words can only borrow a finished buffer.
    let mut digits = SmallVec::<[u8; 256]>::new();
    for at in 1..=arguments.len() {
        match arguments.get(at) {
            Value::String(_) => continue,
            Value::Number(number) if number.fract() == 0.0 && number.abs() < i64::MAX as f64 => {
                digits.extend_from_slice(itoa::Buffer::new().format(number as i64).as_bytes());
            }
            Value::Number(number) => digits.extend_from_slice(format_f64(number).as_ref()),
            _ => return Err("ERR Lua redis lib command arguments must be strings or integers"),
        }
        digits.push(b' ');
    }
    let mut numbers = digits.split(|&byte| byte == b' ');
    let word = |at| match arguments.get(at) {
        Value::String(bytes) => bytes,
        _ => numbers.next().unwrap_or_default(),
    };
    Ok(visit(&(1..=arguments.len()).map(word).collect::<SmallVec<[_; 16]>>()))
}

/// Runs the arguments as a command, pushes its reply, and says whether it succeeded.
fn call(stack: &mut Stack) -> Result<bool, Raise> {
    let Locals { reply, debugger, .. } = &mut *stack.locals().borrow_mut();
    let (arguments, mut above) = stack.split();
    let run = |words: &[&[u8]]| {
        above.host().call(words, reply);
        if let Some(debugger) = debugger {
            debugger.note_command(words, reply.bytes());
        }
    };
    if let Err(line) = with_words(arguments, run) {
        reply.error(line);
    }
    // The arguments may fill the stack.
    stack.truncate(0);
    let succeeded = !reply.bytes().starts_with(b"-");
    let pushed = replies::push_reply(stack, &mut reply.bytes());
    reply.buffer().clear();
    reply.buffer().shrink_to(KEPT_REPLY_BYTES);
    pushed.map(|()| succeeded)
}

/// `redis.pcall`, which returns a command's error rather than raise it.
pub fn protected_call(stack: &mut Stack) -> Result<usize, Raise> {
    call(stack).map(|_| 1)
}

fn check_command(stack: &mut Stack) -> Result<usize, Raise> {
    let (arguments, mut stack) = stack.split();
    let host: &mut dyn Host = stack.host();
    match with_words(arguments, |words| host.may_call(words)).flatten() {
        Ok(allowed) => stack.result(allowed),
        Err(line) => Err(stack.error_reply(line)),
    }
}

fn set_protocol(stack: &mut Stack) -> Result<usize, Raise> {
    let protocol = match (stack.len(), stack.values().to_number(1)) {
        (1, Some(2.0)) => Protocol::Resp2,
        (1, Some(3.0)) => Protocol::Resp3,
        (1, _) => return Err(stack.error_reply("ERR RESP version must be 2 or 3.")),
        _ => return Err(stack.error_reply("ERR redis.setresp() requires one argument.")),
    };
    stack.locals().borrow_mut().reply.set_protocol(protocol);
    Ok(0)
}

fn set_propagation(stack: &mut Stack) -> Result<usize, Raise> {
    if stack.len() != 1 {
        return Err(stack.error_reply("ERR redis.set_repl() requires one argument."));
    }
    let given = stack.values().to_number(1);
    let Some((_, bits)) = PROPAGATIONS.iter().find(|(_, bits)| given == Some(f64::from(*bits))) else {
        return Err(stack.error_reply(
            "ERR Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.",
        ));
    };
    stack.host().set_propagation(bits & TO_AOF != 0, bits & TO_REPLICAS != 0);
    Ok(0)
}

fn sha1_hex(stack: &mut Stack) -> Result<usize, Raise> {
    if stack.len() != 1 {
        return Err(stack.error_reply("ERR wrong number of arguments"));
    }
    let digest = Digest::of(&stack.values().to_text(1).unwrap_or_default());
    stack.result(digest.as_bytes())
}

/// `{err = line}`. A single word is a message without a code, and gets the general one.
fn error_reply(stack: &mut Stack) -> Result<usize, Raise> {
    let line = match (stack.len(), stack.get(1)) {
        (1, Value::String(line)) => {
            let line = line.strip_prefix(b"-").unwrap_or(line);
            if line.contains(&b' ') { line.to_vec() } else { [b"ERR ", line].concat() }
        }
        _ => b"ERR wrong number or type of arguments".to_vec(),
    };
    stack.push_tagged("err", line.as_slice()).map(|_| 1)
}

fn status_reply(stack: &mut Stack) -> Result<usize, Raise> {
    let (arguments, mut stack) = stack.split();
    match (arguments.len(), arguments.get(1)) {
        (1, line @ Value::String(_)) => stack.push_tagged("ok", line)?,
        _ => stack.push_tagged("err", "ERR wrong number or type of arguments")?,
    };
    Ok(1)
}

fn write_log(stack: &mut Stack) -> Result<usize, Raise> {
    let level = match (stack.len(), stack.values().to_number(1)) {
        (..2, _) => Err("ERR redis.log() requires two arguments or more."),
        (_, None) => Err("ERR First argument must be a number (log level)."),
        (_, Some(number)) => LOG_LEVELS.get(number as i64 as usize).ok_or("ERR Invalid log level."),
    };
    let &(_, level) = level.map_err(|line| stack.error_reply(line))?;
    let words: Vec<_> = (2..=stack.len()).filter_map(|at| stack.values().to_text(at)).collect();
    // A line break would let a script forge lines of the log.
    log::log!(level, "{}", String::from_utf8_lossy(&words.join(&b' ')).replace(['\r', '\n'], " "));
    Ok(0)
}
