//! A sandboxed Lua 5.1 with Redis's libraries. It knows the server only as a [`Host`].

mod api;
mod binary;
mod bit;
mod calls;
mod debugger;
mod interpreter;
mod json;
mod msgpack;
mod random;
mod registration;
mod replies;
mod sandbox;
mod shared;
mod stack;
#[cfg(test)]
mod tests;
mod value;
mod vm;

use redoubt_resp::{OwnedArgs, Reply};

pub use interpreter::{Callable, Interpreter, Invocation};
pub use registration::Registration;
pub use shared::SharedInterpreter;

/// How deep tables may nest in JSON, MessagePack or a reply. It bounds our own recursion.
const MAX_NESTING: usize = 1000;

/// Lua's own words for a refused allocation.
const OUT_OF_MEMORY: &str = "not enough memory";

/// The server, as Lua code sees it. The defaults are for code that may not call commands.
pub trait Host {
    /// Runs a command, and writes its reply or its error.
    fn call(&mut self, _words: &[&[u8]], reply: &mut Reply) {
        reply.error("ERR commands cannot be called here");
    }

    /// Whether the script's user may run a command; the error says why it is no valid command.
    fn may_call(&mut self, _words: &[&[u8]]) -> Result<bool, &'static str> {
        Ok(false)
    }

    /// Chooses where the effects of later commands go.
    fn set_propagation(&mut self, _to_aof: bool, _to_replicas: bool) {}

    /// Sends `output` to the debugging client, and waits for its next command. `None` ends the session.
    fn converse(&mut self, _output: &[u8]) -> Option<OwnedArgs> {
        None
    }

    /// Asked every so often while Lua runs. An error line ends the script.
    fn interruption(&mut self) -> Option<&'static str>;
}

/// What the functions written in Rust remember between calls.
#[derive(Default)]
struct Locals {
    json: json::Settings,
    random: random::Generator,
    /// Takes each command's reply, in the protocol that the script chose.
    reply: Reply,
    /// Where the error that is ending the script was raised.
    error_position: Option<String>,
    debugger: Option<debugger::Debugger>,
    /// The functions registered so far, while a library loads.
    registered: Option<Vec<Registration<stack::Reference>>>,
}
