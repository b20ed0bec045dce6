//! Compiling and running scripts and libraries.

use redoubt_resp::{Protocol, Reply};
use slab::Slab;

use super::debugger::Debugger;
use super::replies::ReplyWriter;
use super::stack::{Reference, Stack};
use super::value::Value;
use super::vm::{Raise, Vm};
use super::{Host, Registration, api, sandbox};

/// The garbage that may stay behind after a run, beyond as much again as is in use.
const SLACK_BYTES: usize = 1 << 20;

/// What error messages call a script's source.
pub(super) const SCRIPT_CHUNK: &str = "user_script";

/// One Lua state, and the functions compiled in it.
pub struct Interpreter {
    vm: Vm,
    environment: Environment,
    functions: Slab<Reference>,
    memory_after_collection: usize,
}

/// A script or a registered function, valid in its interpreter until it is released.
#[derive(Clone, Copy)]
pub struct Callable(usize);

/// One run of a script or a function.
pub struct Invocation<'a> {
    pub callable: Callable,
    /// What error messages call it: its digest, or its name.
    pub name: &'a [u8],
    pub keys: &'a [&'a [u8]],
    pub arguments: &'a [&'a [u8]],
    /// Whether the keys and arguments go into `KEYS` and `ARGV`, rather than being passed.
    pub through_globals: bool,
    /// The script's text, if its client wants to step through it.
    pub debugged_source: Option<&'a [u8]>,
}

/// The globals that code sees are a read-only stand-in, for one of two tables.
struct Environment {
    running: Reference,
    loading: Reference,
    error_handler: Reference,
}

impl Default for Interpreter {
    fn default() -> Self {
        let mut vm = Vm::new();
        let environment = Environment::install(&mut vm.stack()).expect("no memory limit applies yet");
        vm.collect_garbage();
        Self { memory_after_collection: vm.used_memory(), vm, environment, functions: Slab::new() }
    }
}

impl Interpreter {
    /// The bytes that Lua holds.
    pub fn used_memory(&self) -> usize {
        self.vm.used_memory()
    }

    /// Sets the most that Lua may hold; 0 is no limit.
    pub fn limited_to(&mut self, bytes: u64) -> &mut Self {
        // Lua counts a table's items in a C int, which this much memory cannot overflow.
        const HIGHEST: u64 = 16 << 30;
        self.vm.set_memory_limit(if bytes == 0 { HIGHEST } else { bytes.min(HIGHEST) } as usize);
        self
    }

    /// Compiles a script. The error is Lua's message.
    pub fn compile(&mut self, code: &[u8]) -> Result<Callable, String> {
        let mut stack = self.vm.stack();
        let compiled = load(&mut stack, code, SCRIPT_CHUNK).map(|()| stack.store());
        self.tidy();
        Ok(Callable(self.functions.insert(compiled?)))
    }

    /// Runs a library's code, and returns what it registered. The error is a message for the client.
    pub fn load_library(
        &mut self,
        code: &[u8],
        host: &mut dyn Host,
    ) -> Result<Vec<Registration<Callable>>, String> {
        let mut stack = self.vm.stack();
        stack.locals().borrow_mut().registered = Some(Vec::new());
        let outcome = self.environment.run_library(&mut stack, code, host);
        let registered = stack.locals().borrow_mut().registered.take().unwrap_or_default();
        let keep = |Registration { name, description, flags, callback }| Registration {
            name,
            description,
            flags,
            callback: Callable(self.functions.insert(callback)),
        };
        let registered: Vec<_> = registered.into_iter().map(keep).collect();
        if outcome.is_err() {
            registered.iter().for_each(|function| self.release(function.callback));
        }
        self.tidy();
        outcome.map(|()| registered)
    }

    /// Forgets a script or a function.
    pub fn release(&mut self, callable: Callable) {
        self.vm.stack().release(self.functions.remove(callable.0));
    }

    /// Runs a script or a function, and writes its result or its error.
    pub fn run(&mut self, invocation: &Invocation, host: &mut dyn Host, reply: &mut Reply) {
        let mut stack = self.vm.stack();
        let function = &self.functions[invocation.callable.0];
        if let Some(source) = invocation.debugged_source {
            stack.locals().borrow_mut().debugger = Some(Debugger::new(source));
            stack.watch_lines();
        }
        let outcome = self.environment.call(&mut stack, function, invocation, host);
        if let Some(debugger) = stack.locals().borrow_mut().debugger.take() {
            debugger.finish(reply);
        }
        let outcome = outcome.and_then(|result| {
            let native_booleans = stack.locals().borrow().reply.is_resp3();
            ReplyWriter::write(&mut stack, result, native_booleans, reply)
        });
        if let Err(raise) = outcome {
            let mut line = error_line(&mut stack, raise);
            if let Some(position) = stack.locals().borrow_mut().error_position.take() {
                line.extend([b" script: ", invocation.name, b", on ", position.as_bytes(), b"."].concat());
            }
            reply.error(line);
        }
        stack.locals().borrow_mut().reply.set_protocol(Protocol::Resp2);
        self.tidy();
    }

    /// Lua collects only while it allocates, so what a large run left behind would otherwise stay.
    fn tidy(&mut self) {
        if self.vm.used_memory() > 2 * self.memory_after_collection + SLACK_BYTES || self.vm.is_nearly_full()
        {
            self.environment.clear_inputs(&mut self.vm.stack());
            self.vm.collect_garbage();
            self.memory_after_collection = self.vm.used_memory();
        }
    }
}

impl Environment {
    fn install(stack: &mut Stack) -> Result<Self, Raise> {
        let running = sandbox::push_library(stack)?;
        api::push_for_running(stack)?;
        install_api(stack, running)?;
        let loading = stack.push_table(0)?;
        let api = api::push_for_loading(stack)?;
        sandbox::forbid_missing(stack, api)?;
        install_api(stack, loading)?;

        stack.push_copy(running)?;
        sandbox::freeze(stack)?;
        stack.push_copy(stack.len())?;
        stack.set_field(running, "_G")?;
        stack.set_globals();
        [running, loading].into_iter().try_for_each(|table| sandbox::forbid_missing(stack, table))?;
        stack.push_native(note_error_position)?;
        Ok(Self { error_handler: stack.store(), loading: stack.store(), running: stack.store() })
    }

    /// Leaves the result on the stack, and gives its position.
    fn call(
        &self,
        stack: &mut Stack,
        function: &Reference,
        invocation: &Invocation,
        host: &mut dyn Host,
    ) -> Result<usize, Raise> {
        let globals = stack.push_stored(&self.running)?;
        let handler = stack.push_stored(&self.error_handler)?;
        let function = stack.push_stored(function)?;
        for (name, words) in [("KEYS", invocation.keys), ("ARGV", invocation.arguments)] {
            let table = stack.push_table(words.len())?;
            for (index, &word) in words.iter().enumerate() {
                stack.push(word)?;
                stack.set_item(table, index + 1)?;
            }
            if invocation.through_globals {
                stack.set_field(globals, name)?;
            }
        }
        if stack.call_with(host, function, Some(handler)) { Ok(function) } else { Err(Raise::Top) }
    }

    /// Lets go of the last script's `KEYS` and `ARGV`.
    fn clear_inputs(&self, stack: &mut Stack) {
        stack.without_memory_limit(|stack| {
            let globals = stack.push_stored(&self.running)?;
            ["KEYS", "ARGV"].iter().try_for_each(|name| stack.set(globals, name, Value::Nil))
        });
    }

    fn run_library(&self, stack: &mut Stack, code: &[u8], host: &mut dyn Host) -> Result<(), String> {
        load(stack, code, "user_function")
            .map_err(|message| format!("Error compiling function: {message}"))?;
        let function = stack.len();
        stack.without_memory_limit(|stack| sandbox::redirect_globals(stack, &self.loading));
        let succeeded = stack.call_with(host, function, None);
        let error = (!succeeded).then(|| error_line(stack, Raise::Top));
        stack.truncate(0);
        stack.without_memory_limit(|stack| sandbox::redirect_globals(stack, &self.running));
        error.map_or(Ok(()), |line| {
            Err(format!("Error registering functions: {}", String::from_utf8_lossy(&line)))
        })
    }
}

/// Pops a table, and makes it the global `redis`, and also `server`, as Valkey names it.
fn install_api(stack: &mut Stack, globals: usize) -> Result<(), Raise> {
    sandbox::install(stack, globals, "redis")?;
    stack.push_field(globals, "redis")?;
    stack.set_field(globals, "server")
}

/// Pushes the function that `code` compiles to.
fn load(stack: &mut Stack, code: &[u8], chunk: &str) -> Result<(), String> {
    match stack.load(code, format!("@{chunk}").as_bytes()) {
        Ok(true) => Ok(()),
        Ok(false) => Err(String::from_utf8_lossy(&message(stack, Raise::Top)).into_owned()),
        Err(raise) => Err(String::from_utf8_lossy(&message(stack, raise)).into_owned()),
    }
}

/// Runs where an error is raised, while the script's frames are still there to be seen.
fn note_error_position(stack: &mut Stack) -> Result<usize, Raise> {
    stack.locals().borrow_mut().error_position =
        stack.calls().next().map(|call| format!("@{}:{}", call.chunk, call.line));
    Ok(1)
}

/// The error line for a failed run. A table with an `err` field brings its own code.
pub(super) fn error_line(stack: &mut Stack, raise: Raise) -> Vec<u8> {
    if matches!(raise, Raise::Top) && stack.top() == Value::Table {
        stack.without_memory_limit(|stack| stack.push_field(stack.len(), "err").map(drop));
        return stack.values().to_text(stack.len()).map_or_else(|| b"ERR unknown error".into(), Vec::from);
    }
    [b"ERR ", message(stack, raise).as_slice()].concat()
}

fn message(stack: &Stack, raise: Raise) -> Vec<u8> {
    match (raise, stack.top()) {
        (Raise::Message(message) | Raise::Argument(_, message), _) => message.into(),
        (Raise::Top, Value::Boolean(value)) => value.to_string().into(),
        (Raise::Top, other) => {
            stack.values().to_text(stack.len()).map_or_else(|| other.type_name().into(), Vec::from)
        }
    }
}
