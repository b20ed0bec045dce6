//! An interpreter that a running script holds on to, while the engine around it stays in use.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use super::Interpreter;

/// A handle on an interpreter.
#[derive(Clone)]
pub struct SharedInterpreter(Rc<Inner>);

struct Inner {
    interpreter: RefCell<Interpreter>,
    /// Kept apart, so that it can be read while a script has the interpreter.
    used: Cell<usize>,
}

impl Default for SharedInterpreter {
    fn default() -> Self {
        let interpreter = Interpreter::default();
        let used = interpreter.used_memory();
        Self(Rc::new(Inner { interpreter: interpreter.into(), used: used.into() }))
    }
}

impl SharedInterpreter {
    /// Works with the interpreter, which must not be running a script.
    pub fn with<T>(&self, work: impl FnOnce(&mut Interpreter) -> T) -> T {
        let Inner { interpreter, used } = &*self.0;
        let outcome = work(&mut interpreter.borrow_mut());
        used.set(interpreter.borrow().used_memory());
        outcome
    }

    /// Whether a script is running in it.
    pub fn is_running(&self) -> bool {
        self.0.interpreter.try_borrow().is_err()
    }

    /// The bytes that Lua held when it was last idle.
    pub fn used_memory(&self) -> usize {
        self.0.used.get()
    }
}
