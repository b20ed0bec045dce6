//! Looking at the calls that are under way, for error messages and the debugger.
#![allow(unsafe_code)]

use std::ffi::{CStr, c_char, c_int};

use mlua_sys as ffi;

use super::stack::Stack;
use super::vm::Raise;

/// A running Lua function.
pub struct Call {
    /// How many calls, those of built-in functions included, lie inside it.
    pub level: usize,
    pub chunk: String,
    pub line: usize,
    pub name: Option<String>,
}

impl Stack<'_> {
    /// The running Lua functions, the innermost first.
    pub fn calls(&self) -> impl Iterator<Item = Call> {
        (0..).map_while(|level| Some((level, self.frame(level)?))).filter_map(|(level, mut frame)| {
            // SAFETY: the frame is current, as `self` is borrowed. Lua fills in what "nSl" asks for, and
            // its strings end in a zero byte.
            unsafe {
                ffi::lua_getinfo(self.state(), c"nSl".as_ptr(), &mut frame);
                let line = usize::try_from(frame.currentline).ok()?;
                Some(Call { level, chunk: text(frame.short_src.as_ptr())?, line, name: text(frame.name) })
            }
        })
    }

    /// Pushes the local variables of the call at `level`, and gives their names and positions.
    pub fn push_locals(&mut self, level: usize) -> Result<Vec<(String, usize)>, Raise> {
        let (mut locals, Some(frame)) = (Vec::new(), self.frame(level)) else { return Ok(Vec::new()) };
        for number in 1.. {
            self.reserve()?;
            // SAFETY: pushes do not end a call, so the frame is current, and there is room for the value.
            match unsafe { text(ffi::lua_getlocal(self.state(), &frame, number)) } {
                // The named variables come first, and every other slot has this name.
                None => break,
                Some(name) if name == "(*temporary)" => break,
                // Loops keep their state in variables with names in parentheses.
                Some(name) if name.starts_with('(') => {}
                Some(name) => locals.push((name, self.len())),
            }
        }
        Ok(locals)
    }

    fn frame(&self, level: usize) -> Option<ffi::lua_Debug> {
        // SAFETY: zero is valid for each field, and the state is live.
        unsafe {
            let mut frame = std::mem::zeroed();
            (ffi::lua_getstack(self.state(), level as c_int, &mut frame) != 0).then_some(frame)
        }
    }
}

/// # Safety
/// `string` must be null, or end in a zero byte.
unsafe fn text(string: *const c_char) -> Option<String> {
    // SAFETY: the caller has promised the zero byte.
    (!string.is_null()).then(|| unsafe { CStr::from_ptr(string) }.to_string_lossy().into_owned())
}
