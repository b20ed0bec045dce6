//! The Lua virtual machine, and the crossings between its C and our Rust.
//!
//! Invariant: Lua's errors, which are long jumps, never pass over a Rust frame that owns anything.
//! Rust reports a failure by returning [`Raise`], and only the trampolines here throw it. The calls
//! that [`Stack`] makes can throw only when memory runs out, so the allocator refuses nothing while
//! Rust runs, and `Stack` checks the limit itself. No userdata exists, so no `__gc` can run either.
//!
//! The C API is used directly because a script's time goes into crossing this boundary, and a
//! general-purpose binding makes a protected call for each string that it creates.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::cell::{Cell, RefCell};
use std::ffi::{c_int, c_void};
use std::ptr::{self, NonNull};

use mlua_sys::{self as ffi, lua_State};

use super::stack::Stack;
use super::{Host, Locals, debugger};

/// How many instructions run between two calls of [`Host::interruption`].
const PULSE_INSTRUCTIONS: c_int = 100_000;

/// A function for scripts to call. It finds its arguments on the stack, and says how many results it left on top.
pub type Native = fn(&mut Stack) -> Result<usize, Raise>;

/// Checks or changes the arguments of one of Lua's own functions before it runs.
pub type Guard = fn(&mut Stack) -> Result<(), Raise>;

/// A Lua error on its way to being thrown.
#[derive(Debug)]
pub enum Raise {
    /// A message, which gets the script's position put before it.
    Message(String),
    /// What is wrong with the argument at this position.
    Argument(usize, String),
    /// The value on top of the stack, as it is.
    Top,
}

impl<T: Into<String>> From<T> for Raise {
    fn from(message: T) -> Self {
        Self::Message(message.into())
    }
}

/// What the allocator, the trampolines and every [`Stack`] of one machine share.
pub(super) struct Shared {
    pub used: Cell<usize>,
    pub limit: Cell<usize>,
    /// True while Lua's own code runs, when a refused allocation is safe.
    pub may_refuse: Cell<bool>,
    /// Set for the length of [`Stack::call_with`].
    pub host: Cell<Option<NonNull<dyn Host>>>,
    pub locals: RefCell<Locals>,
}

/// One Lua state.
pub struct Vm {
    state: *mut lua_State,
    shared: NonNull<Shared>,
}

impl Vm {
    /// A machine with Lua's `base`, `table`, `string`, `math` and `os` libraries, unrestricted as yet.
    pub fn new() -> Self {
        let shared = NonNull::from(Box::leak(Box::new(Shared {
            used: Cell::new(0),
            limit: Cell::new(usize::MAX),
            may_refuse: Cell::new(false),
            host: Cell::new(None),
            locals: RefCell::default(),
        })));
        // SAFETY: `shared` is freed only after the state is closed, and the allocator refuses nothing
        // yet, so neither making the state nor opening a library can fail.
        let state = unsafe {
            let state = ffi::lua_newstate(allocate, shared.as_ptr().cast());
            for open in [
                ffi::luaopen_base,
                ffi::luaopen_table,
                ffi::luaopen_string,
                ffi::luaopen_math,
                ffi::luaopen_os,
            ] {
                ffi::lua_pushcfunction(state, open);
                ffi::lua_call(state, 0, 0);
            }
            state
        };
        Self { state, shared }
    }

    /// The main stack, emptied.
    pub fn stack(&mut self) -> Stack<'_> {
        // SAFETY: the state is live, and `&mut self` shows that nothing runs on it or borrows from it.
        unsafe {
            ffi::lua_settop(self.state, 0);
            set_hook(self.state, 0);
            Stack::new(self.state, self.shared.as_ref())
        }
    }

    /// The bytes that Lua holds, garbage included.
    pub fn used_memory(&self) -> usize {
        self.shared().used.get()
    }

    /// Sets the most that Lua may hold.
    pub fn set_memory_limit(&mut self, bytes: usize) {
        self.shared().limit.set(bytes);
    }

    /// Whether so little room is left that garbage alone could make a script fail.
    pub fn is_nearly_full(&self) -> bool {
        self.used_memory() > self.shared().limit.get() / 8 * 7
    }

    /// Frees everything unreachable, and restarts the collector in case a script stopped it.
    pub fn collect_garbage(&mut self) {
        // SAFETY: the state is live and idle, and with no finalizers a collection cannot throw.
        unsafe {
            ffi::lua_settop(self.state, 0);
            ffi::lua_gc(self.state, ffi::LUA_GCCOLLECT, 0);
        }
    }

    fn shared(&self) -> &Shared {
        // SAFETY: it lives until `drop`, and is only ever borrowed immutably.
        unsafe { self.shared.as_ref() }
    }
}

impl Drop for Vm {
    fn drop(&mut self) {
        // SAFETY: both came from `new`, and nothing uses `shared` once the state is closed.
        unsafe {
            ffi::lua_close(self.state);
            drop(Box::from_raw(self.shared.as_ptr()));
        }
    }
}

unsafe extern "C" fn allocate(
    shared: *mut c_void,
    block: *mut c_void,
    old: usize,
    new: usize,
) -> *mut c_void {
    let layout =
        |size| Layout::from_size_align(size, align_of::<f64>()).expect("sizes are below the memory limit");
    // SAFETY: Lua passes the pointer that `Vm::new` gave it, and `old` is the size `block` was allocated with.
    unsafe {
        let shared = &*shared.cast::<Shared>();
        let used = (shared.used.get() - old).saturating_add(new);
        if new > old && used > shared.limit.get() && shared.may_refuse.get() {
            return ptr::null_mut();
        }
        shared.used.set(used);
        let block = match (block.is_null(), new) {
            (true, 0) => return ptr::null_mut(),
            (false, 0) => {
                alloc::dealloc(block.cast(), layout(old));
                return ptr::null_mut();
            }
            (true, _) => alloc::alloc(layout(new)),
            (false, _) => alloc::realloc(block.cast(), layout(old), new),
        };
        if block.is_null() {
            alloc::handle_alloc_error(layout(new));
        }
        block.cast()
    }
}

/// Runs Rust on behalf of Lua, and throws what it raises.
///
/// # Safety
/// `state` must belong to a [`Vm`] and be calling out, and the caller's frame must own nothing.
unsafe fn cross<T: Copy>(
    state: *mut lua_State,
    body: impl FnOnce(&mut Stack) -> Result<T, Raise> + Copy,
) -> T {
    // SAFETY: the allocator's data is the machine's `Shared`. Each message is dropped before the throw.
    // `Stack` leaves spare slots for the pushes here.
    unsafe {
        let mut shared = ptr::null_mut();
        ffi::lua_getallocf(state, &mut shared);
        let shared = &*shared.cast::<Shared>();
        let push = |text: String| ffi::lua_pushlstring(state, text.as_ptr().cast(), text.len());

        shared.may_refuse.set(false);
        let bad_argument = match body(&mut Stack::new(state, shared)) {
            Ok(value) => {
                shared.may_refuse.set(true);
                return value;
            }
            Err(Raise::Top) => None,
            Err(Raise::Argument(position, problem)) => Some((position, push(problem))),
            Err(Raise::Message(message)) => {
                ffi::luaL_where(state, 1);
                push(message);
                ffi::lua_concat(state, 2);
                None
            }
        };
        shared.may_refuse.set(true);
        if let Some((position, problem)) = bad_argument {
            ffi::luaL_argerror(state, position as c_int, problem);
        }
        ffi::lua_error(state)
    }
}

/// The C face of a [`Native`], which is its one upvalue.
pub(super) unsafe extern "C-unwind" fn native_trampoline(state: *mut lua_State) -> c_int {
    // SAFETY: only `Stack::push_native` makes closures of this function, and scripts cannot reach upvalues.
    unsafe {
        let native: Native = std::mem::transmute(ffi::lua_touserdata(state, ffi::lua_upvalueindex(1)));
        cross(state, |stack| Ok(native(stack)?.min(stack.len()) as c_int))
    }
}

/// The C face of a [`Guard`]. The original runs in this same frame, so its errors name the right
/// function and line. The upvalues are the original's own first one, the guard, and the original.
pub(super) unsafe extern "C-unwind" fn guard_trampoline(state: *mut lua_State) -> c_int {
    // SAFETY: only `Stack::guard` makes closures of this function, and scripts cannot reach upvalues.
    unsafe {
        let guard: Guard = std::mem::transmute(ffi::lua_touserdata(state, ffi::lua_upvalueindex(2)));
        cross(state, guard);
        ffi::lua_tocfunction(state, ffi::lua_upvalueindex(3)).map_or(0, |original| original(state))
    }
}

/// Has [`pulse`] called every so many instructions, and at the events in `mask`.
///
/// # Safety
/// `state` must belong to a [`Vm`].
pub(super) unsafe fn set_hook(state: *mut lua_State, mask: c_int) {
    // SAFETY: the caller has promised a live state.
    unsafe { ffi::lua_sethook(state, Some(pulse), ffi::LUA_MASKCOUNT | mask, PULSE_INSTRUCTIONS) };
}

unsafe extern "C-unwind" fn pulse(state: *mut lua_State, event: *mut ffi::lua_Debug) {
    // SAFETY: Lua passes a valid record.
    let is_new_line = unsafe { (*event).event } == ffi::LUA_HOOKLINE;
    let check = |stack: &mut Stack| {
        if is_new_line {
            return debugger::before_line(stack);
        }
        let Some(reason) = stack.host().interruption() else { return Ok(()) };
        // Failing at every instruction from now on means that no `pcall` can keep the script alive.
        // SAFETY: the state is live, and a hook may be changed from inside a hook.
        unsafe { ffi::lua_sethook(state, Some(pulse), ffi::LUA_MASKCOUNT, 1) };
        Err(stack.error_reply(reason))
    };
    // SAFETY: Lua calls this with one of a `Vm`'s states. A hook shares the frame of the running
    // function, and `check` only pushes above it.
    unsafe { cross(state, check) }
}
