//! Stepping through a script, in the protocol of `redis-cli --ldb-sync-mode`.
//!
//! The client sends a command as an array of words, and gets an array of status lines. Some lines start
//! with a tag such as `<value>`, by which the client colours them.

use std::cell::RefMut;
use std::collections::BTreeSet;

use redoubt_resp::{Frame, OwnedArgs, Reply, parse_i64, quote};

use super::api;
use super::interpreter::{SCRIPT_CHUNK, error_line};
use super::stack::Stack;
use super::value::Value;
use super::vm::Raise;

const HELP: &[&str] = &[
    "[s]tep, [n]ext       Run to the next line.",
    "[c]ontinue           Run to the next breakpoint.",
    "[a]bort              End the script. What it has written stays.",
    "[b]reak [line]...    Add breakpoints, or list them. -line removes one, and 0 all.",
    "[l]ist [line] [n]    Show n lines on either side of a line.",
    "[w]hole              Show the whole script.",
    "[p]rint [name]       Show a variable, or all local ones.",
    "[t]race              Show the calls that led here.",
    "[e]val code          Run Lua, which sees the globals but no local variable.",
    "[r]edis command      Run a command.",
    "[m]axlen [n]         Cut values to n characters; 0 shows them whole.",
    "In the script, redis.debug(...) shows values, and redis.breakpoint() stops at the next line.",
];

/// A script that logs in a loop must not fill memory before its next stop.
const MAX_LOG_LINES: usize = 10_000;
/// Tables may refer to themselves, or to one another many times over.
const MAX_SHOWN_DEPTH: usize = 8;
const MAX_SHOWN_BYTES: usize = 1 << 20;

/// The state of one debugging session.
pub(super) struct Debugger {
    source: Vec<String>,
    line: usize,
    breakpoints: BTreeSet<usize>,
    /// Why the script will stop at its next line, if it will.
    stop_reason: Option<&'static str>,
    max_len: usize,
    /// What the client has yet to be sent.
    log: Vec<String>,
}

impl Debugger {
    pub fn new(source: &[u8]) -> Self {
        let source = String::from_utf8_lossy(source).lines().map(String::from).collect();
        Self {
            source,
            line: 0,
            breakpoints: BTreeSet::new(),
            stop_reason: Some("step over"),
            max_len: 256,
            log: Vec::new(),
        }
    }

    /// Writes the last lines, which the script's own reply follows.
    pub fn finish(mut self, reply: &mut Reply) {
        self.log.push("<endsession>".into());
        self.flush(reply);
    }

    /// Shows a command and its encoded reply, unless the script is running freely.
    pub fn note_command(&mut self, words: &[&[u8]], reply: &[u8]) {
        if self.stop_reason.is_some() {
            self.say_value("<redis>", &String::from_utf8_lossy(&words.join(&b' ')));
            let frame = Frame::parse(reply).ok().flatten();
            self.say_value("<reply>", &frame.map_or_else(String::new, |(frame, _)| show_reply(&frame)));
        }
    }

    fn say(&mut self, line: impl Into<String>) {
        if self.log.len() < MAX_LOG_LINES {
            self.log.push(line.into());
        }
    }

    fn say_value(&mut self, label: &str, value: &str) {
        let end = if self.max_len == 0 { value.len() } else { value.floor_char_boundary(self.max_len) };
        self.say(format!("{label} {}{}", &value[..end], if end < value.len() { " ..." } else { "" }));
    }

    fn flush(&mut self, reply: &mut Reply) {
        reply.array(self.log.len());
        self.log.drain(..).for_each(|line| reply.simple(line));
    }

    fn list(&mut self, around: usize, context: usize) {
        for line in
            around.saturating_sub(context).max(1)..=around.saturating_add(context).min(self.source.len())
        {
            let arrow = if line == self.line { "->" } else { "  " };
            let mark = if self.breakpoints.contains(&line) { '#' } else { ' ' };
            self.say(format!("{arrow}{mark}{line:<3} {}", self.source[line - 1]));
        }
    }

    fn change_breakpoints(&mut self, words: &[&[u8]]) {
        for word in words {
            match parse_i64(word) {
                Some(0) => self.breakpoints.clear(),
                Some(line @ ..0) => _ = self.breakpoints.remove(&(line.unsigned_abs() as usize)),
                Some(line) if line as usize <= self.source.len() => {
                    _ = self.breakpoints.insert(line as usize)
                }
                _ => self.say(format!("<error> The script has no line {}.", quote(word))),
            }
        }
        self.say(format!("{} breakpoints set.", self.breakpoints.len()));
        self.breakpoints.clone().into_iter().for_each(|line| self.list(line, 0));
    }
}

fn debugger<'a>(stack: &Stack<'a>) -> Option<RefMut<'a, Debugger>> {
    RefMut::filter_map(stack.locals().borrow_mut(), |locals| locals.debugger.as_mut()).ok()
}

fn session<'a>(stack: &Stack<'a>) -> RefMut<'a, Debugger> {
    debugger(stack).expect("only a debugging session stops a script")
}

/// Runs before each line, and takes the client's commands for as long as the script is stopped.
pub fn before_line(stack: &mut Stack) -> Result<(), Raise> {
    let Some(call) = stack.calls().next().filter(|call| call.chunk == SCRIPT_CHUNK) else { return Ok(()) };
    let Some(mut debugger) = debugger(stack) else { return Ok(()) };
    debugger.line = call.line;
    let at_breakpoint = debugger.breakpoints.contains(&call.line).then_some("break point");
    let Some(reason) = at_breakpoint.or(debugger.stop_reason) else { return Ok(()) };
    debugger.stop_reason = Some("step over");
    debugger.say(format!("* Stopped at {}, stop reason = {reason}", call.line));
    debugger.list(call.line, 0);
    drop(debugger);
    loop {
        let Some(command) = next_command(stack) else {
            // The client has gone, or another has killed the script.
            stack.locals().borrow_mut().debugger = None;
            return stack.host().interruption().map_or(Ok(()), |reason| Err(stack.error_reply(reason)));
        };
        let len = stack.len();
        if obey(stack, &command.words())? {
            return Ok(());
        }
        stack.truncate(len);
    }
}

/// Sends the log, and waits for the client's next command, unless the session has ended.
fn next_command(stack: &mut Stack) -> Option<OwnedArgs> {
    let mut output = Reply::default();
    debugger(stack)?.flush(&mut output);
    stack.host().converse(output.bytes())
}

/// Carries out a command, and says whether the script goes on.
fn obey(stack: &mut Stack, words: &[&[u8]]) -> Result<bool, Raise> {
    let name = words.first().map(|name| name.to_ascii_lowercase()).unwrap_or_default();
    let number = |at: usize| words.get(at).and_then(|word| usize::try_from(parse_i64(word)?).ok());
    match (name.as_slice(), words.get(1..).unwrap_or_default()) {
        (b"s" | b"step" | b"n" | b"next", []) => return Ok(true),
        (b"c" | b"continue", []) => {
            session(stack).stop_reason = None;
            return Ok(true);
        }
        (b"a" | b"abort", []) => return Err(stack.error_reply("ERR script aborted for user request")),
        (b"h" | b"help", _) => HELP.iter().for_each(|&line| session(stack).say(line)),
        (b"b" | b"break", lines) => session(stack).change_breakpoints(lines),
        (b"l" | b"list", _) => {
            let mut debugger = session(stack);
            let around = number(1).filter(|&line| line > 0).unwrap_or(debugger.line);
            debugger.list(around, number(2).unwrap_or(5));
        }
        (b"w" | b"whole", []) => session(stack).list(1, usize::MAX),
        (b"m" | b"maxlen", [] | [_]) => {
            let mut debugger = session(stack);
            debugger.max_len = number(1).unwrap_or(debugger.max_len);
            let max_len = debugger.max_len;
            debugger.say(format!("<value> maxlen is {max_len}"));
        }
        (b"t" | b"trace", []) => trace(stack),
        (b"p" | b"print", []) => print_locals(stack)?,
        (b"p" | b"print", [name]) => print_variable(stack, name)?,
        (b"e" | b"eval", code @ [_, ..]) => evaluate(stack, &code.join(&b' '))?,
        (b"r" | b"redis", command @ [_, ..]) => {
            stack.push_native(api::protected_call)?;
            let function = stack.len();
            command.iter().try_for_each(|&word| stack.push(word))?;
            stack.call(function, None);
        }
        _ => session(stack).say("<error> Unknown Redis Lua debugger command or wrong number of arguments."),
    }
    Ok(false)
}

fn trace(stack: &Stack) {
    let mut debugger = session(stack);
    for (depth, call) in stack.calls().filter(|call| call.chunk == SCRIPT_CHUNK).enumerate() {
        debugger.say(format!(
            "{} {}:",
            if depth == 0 { "In" } else { "From" },
            call.name.as_deref().unwrap_or("top level")
        ));
        debugger.list(call.line, 0);
    }
}

fn say_top(stack: &mut Stack, label: &str) -> Result<(), Raise> {
    let mut text = String::new();
    show(stack, stack.len(), 0, &mut text)?;
    session(stack).say_value(label, &text);
    Ok(())
}

fn print_locals(stack: &mut Stack) -> Result<(), Raise> {
    let locals = stack.push_locals(0)?;
    if locals.is_empty() {
        session(stack).say("No local variables in the current context.");
    }
    for (name, at) in locals {
        stack.push_copy(at)?;
        say_top(stack, &format!("<value> {name} ="))?;
    }
    Ok(())
}

/// Looks in the running function, then in its callers, then at `KEYS` and `ARGV`.
fn print_variable(stack: &mut Stack, wanted: &[u8]) -> Result<(), Raise> {
    let len = stack.len();
    for level in stack.calls().map(|call| call.level).collect::<Vec<_>>() {
        if let Some((_, at)) =
            stack.push_locals(level)?.into_iter().rfind(|(name, _)| name.as_bytes() == wanted)
        {
            stack.truncate(at);
            return say_top(stack, "<value>");
        }
        stack.truncate(len);
    }
    if matches!(wanted, b"KEYS" | b"ARGV") && run(stack, wanted)? {
        return say_top(stack, "<value>");
    }
    session(stack).say("No such variable.");
    Ok(())
}

fn evaluate(stack: &mut Stack, code: &[u8]) -> Result<(), Raise> {
    let succeeded = run(stack, code)?;
    // The code may have called into the script and stopped there, and the session may have ended at that stop.
    if debugger(stack).is_none() {
        return Ok(());
    }
    if succeeded {
        return say_top(stack, "<retval>");
    }
    let line = error_line(stack, Raise::Top);
    session(stack).say_value("<error>", &String::from_utf8_lossy(&line));
    Ok(())
}

/// Runs an expression or a statement, and leaves its value or its error on top.
fn run(stack: &mut Stack, code: &[u8]) -> Result<bool, Raise> {
    for start in ["return ", ""] {
        // Hooks are off inside a hook, but not in another coroutine, so an endless loop there can be killed.
        let wrapped =
            [b"return coroutine.resume(coroutine.create(function() ", start.as_bytes(), code, b"\nend))"]
                .concat();
        if stack.load(&wrapped, b"@ldb_eval")? {
            let status = stack.len();
            if !stack.call(status, None) {
                return Ok(false);
            }
            stack.push(Value::Nil)?;
            stack.truncate(status + 1);
            return Ok(stack.get(status).is_true());
        }
    }
    Ok(false)
}

/// `redis.breakpoint`
pub fn stop_at_next_line(stack: &mut Stack) -> Result<usize, Raise> {
    let stops = debugger(stack).map(|mut debugger| debugger.stop_reason = Some("redis.breakpoint() called"));
    stack.result(stops.is_some())
}

/// `redis.debug`
pub fn log_values(stack: &mut Stack) -> Result<usize, Raise> {
    let Some(line) = debugger(stack).map(|debugger| debugger.line) else { return Ok(0) };
    let mut text = String::new();
    for at in 1..=stack.len() {
        text += if at > 1 { ", " } else { "" };
        show(stack, at, 0, &mut text)?;
    }
    session(stack).say_value(&format!("<debug> line {line}:"), &text);
    Ok(0)
}

fn show(stack: &mut Stack, at: usize, depth: usize, out: &mut String) -> Result<(), Raise> {
    match stack.get(at) {
        _ if depth > MAX_SHOWN_DEPTH || out.len() > MAX_SHOWN_BYTES => *out += "...",
        Value::String(bytes) => *out += &quote(bytes),
        Value::Number(_) => *out += &String::from_utf8_lossy(&stack.values().text(at)?),
        Value::Boolean(value) => *out += &value.to_string(),
        Value::Table => {
            let mut count = 0;
            out.push('{');
            stack.for_each_pair(at, |stack, key, value| {
                count += 1;
                *out += if count > 1 { "; " } else { "" };
                if stack.get(key).as_item() != Some(count) {
                    out.push('[');
                    show(stack, key, depth + 1, out)?;
                    *out += "]=";
                }
                show(stack, value, depth + 1, out)
            })?;
            out.push('}');
        }
        other => *out += other.type_name(),
    }
    Ok(())
}

fn show_reply(frame: &Frame) -> String {
    let joined = |parts: Vec<String>| parts.join(",");
    match frame {
        Frame::Simple(line) => format!("\"+{line}\""),
        Frame::Error(line) => format!("\"-{line}\""),
        Frame::Integer(number) => number.to_string(),
        Frame::Double(number) => format!("(double) {number}"),
        Frame::Boolean(value) => format!("#{value}"),
        Frame::Map(pairs) => {
            let show_pair =
                |(key, value): &(Frame, Frame)| format!("{} => {}", show_reply(key), show_reply(value));
            format!("{{{}}}", joined(pairs.iter().map(show_pair).collect()))
        }
        _ => match frame.as_array() {
            Some(items) => format!("[{}]", joined(items.iter().map(show_reply).collect())),
            None => frame.as_bytes().map_or("NULL".into(), quote),
        },
    }
}
