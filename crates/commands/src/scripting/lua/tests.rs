//! Scripts against a host that echoes. The expected replies are those of real Redis, but for our own limits.

use std::collections::VecDeque;
use std::thread;

use redoubt_resp::{Frame, OwnedArgs, Reply};

use super::{Host, Interpreter, Invocation};

#[derive(Default)]
struct Echo {
    interrupts: bool,
    /// What a debugging client sends before it leaves. With none, scripts run without the debugger.
    debugger_commands: VecDeque<&'static str>,
}

impl Host for Echo {
    fn call(&mut self, words: &[&[u8]], reply: &mut Reply) {
        if words[0] == b"fail" { reply.error("WRONGTYPE no") } else { reply.bulks(words) }
    }

    fn converse(&mut self, _output: &[u8]) -> Option<OwnedArgs> {
        Some(self.debugger_commands.pop_front()?.split(' ').map(str::as_bytes).collect())
    }

    fn interruption(&mut self) -> Option<&'static str> {
        self.interrupts.then_some("ERR stopped")
    }
}

fn shown(frame: &Frame) -> String {
    match frame {
        Frame::Array(items) => items.iter().map(shown).collect::<Vec<_>>().join(" "),
        Frame::Integer(value) => value.to_string(),
        Frame::Error(line) => format!("-{line}"),
        other => other.as_bytes().map_or("nil".into(), |bytes| bytes.escape_ascii().to_string()),
    }
}

fn run_in(interpreter: &mut Interpreter, host: &mut Echo, code: &str) -> String {
    let callable = interpreter.compile(code.as_bytes()).unwrap();
    let invocation = Invocation {
        callable,
        name: b"x",
        keys: &[b"k"],
        arguments: &[],
        through_globals: true,
        debugged_source: (!host.debugger_commands.is_empty()).then_some(code.as_bytes()),
    };
    let mut reply = Reply::default();
    interpreter.run(&invocation, host, &mut reply);
    shown(&Frame::parse(reply.bytes()).unwrap().unwrap().0)
}

fn run(code: &str) -> String {
    run_in(&mut Interpreter::default(), &mut Echo::default(), code)
}

#[test]
fn numbers_reach_commands_without_losing_digits() {
    assert_eq!(
        run("return redis.call(KEYS[1], 2^53 - 1, 'a b', 0.1, -1e300)"),
        "k 9007199254740991 a b 0.1 -1e+300"
    );
}

#[test]
fn an_error_keeps_its_code_and_says_where_it_arose() {
    assert_eq!(run("\nredis.call('fail')"), "-WRONGTYPE no script: x, on @user_script:2.");
    assert_eq!(run("error('boom')"), "-ERR user_script:1: boom script: x, on @user_script:1.");
    assert_eq!(run("error({})"), "-ERR unknown error script: x, on @user_script:1.");
    assert_eq!(run("return {pcall(redis.call, 'fail')}"), "nil WRONGTYPE no");
}

#[test]
fn no_script_changes_what_the_next_one_sees() {
    let mut interpreter = Interpreter::default();
    for code in [
        "leak = 1",
        "rawset(_G, 'leak', 1)",
        "string.len = nil",
        "setmetatable(string, nil)",
        "table.insert(math, 1)",
        "getmetatable('').__index.len = nil",
        "getmetatable(redis).__index = {}",
        "for _, library in pairs(_G) do if library == string then library.len = nil end end",
    ] {
        let reply = run_in(&mut interpreter, &mut Echo::default(), code);
        assert!(reply.contains("Attempt to modify a readonly table"), "{code}: {reply}");
    }
    let check = "select(2, pairs(string)).len = nil; return {('ab'):len(), rawget(_G, 'leak') == nil}";
    assert_eq!(run_in(&mut interpreter, &mut Echo::default(), check), "2 1");
}

#[test]
fn nothing_outside_the_server_is_in_reach() {
    for name in ["io", "debug", "require", "dofile", "print", "getfenv", "setfenv", "newproxy"] {
        assert!(run(&format!("return {name}")).contains("nonexistent global variable"), "{name}");
    }
    assert_eq!(run("return {next(os)}"), "clock nil");
    assert_eq!(run("return {loadstring(string.dump(function() end)) == nil}"), "1");
}

#[test]
fn an_interruption_cannot_be_caught() {
    let mut interpreter = Interpreter::default();
    for code in [
        "while true do pcall(function() while true do end end) end",
        "while true do coroutine.resume(coroutine.create(function() while true do end end)) end",
    ] {
        assert!(
            run_in(&mut interpreter, &mut Echo { interrupts: true, ..Echo::default() }, code)
                .starts_with("-ERR stopped")
        );
    }
    assert_eq!(run_in(&mut interpreter, &mut Echo::default(), "return 1"), "1");
}

#[test]
fn a_script_finishes_when_its_debugger_leaves_at_a_stop_inside_eval() {
    let code = "KEYS[1] = function() return 1 end\nreturn 2";
    let mut host = Echo { debugger_commands: ["step", "eval KEYS[1]()"].into(), ..Echo::default() };
    assert_eq!(run_in(&mut Interpreter::default(), &mut host, code), "2");
}

#[test]
fn a_script_that_passes_the_memory_limit_fails_and_its_memory_is_freed() {
    let mut interpreter = Interpreter::default();
    interpreter.limited_to(4 << 20);
    for code in [
        "local t = {} for i = 1, 1e9 do t[i] = {} end",
        "return string.rep('x', 1e8)",
        "local t = {'xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx'} for i = 1, 40 do t = {t, t} end return t",
    ] {
        let reply = run_in(&mut interpreter, &mut Echo::default(), code);
        assert!(reply.starts_with("-ERR not enough memory"), "{code}: {reply}");
        assert!(interpreter.used_memory() < 2 << 20);
    }
}

#[test]
fn runaway_nesting_is_an_error() {
    for (code, expected) in [
        ("local function f() return 1 + f() end f()", "stack overflow"),
        ("cjson.decode(('['):rep(5000))", "too many nested"),
        ("cmsgpack.unpack(('\\145'):rep(5000))", "nested more than"),
        ("local t = {} t[1] = t cjson.encode(t)", "excessive nesting"),
        ("('a'):rep(5000):find(('a?'):rep(5000))", "pattern too complex"),
    ] {
        // The server runs scripts on its main thread, whose stack is larger than a test's.
        let reply = thread::Builder::new().stack_size(8 << 20).spawn(|| run(code)).unwrap().join().unwrap();
        assert!(reply.starts_with("-ERR") && reply.contains(expected), "{code}: {reply}");
    }
}
