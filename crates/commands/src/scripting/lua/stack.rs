//! A safe view of Lua's stack.
//!
//! Invariants: an index is checked before Lua sees it; room is reserved before each push; a borrowed
//! string stays on the stack for as long as the borrow; and no method runs a metamethod or any other
//! Lua code, except the calls, which are protected. See `vm.rs` for why nothing here can throw.
#![allow(unsafe_code)]

use std::cell::RefCell;
use std::ffi::{c_int, c_void};
use std::marker::PhantomData;
use std::ptr::{self, NonNull};

use mlua_sys::{self as ffi, lua_State};

use super::value::Value;
use super::vm::{self, Guard, Native, Raise, Shared};
use super::{Host, Locals};

/// Slots kept free beyond each push, so that there is always room to raise an error.
const SPARE_SLOTS: c_int = 4;

/// The stack of the running function. Positions count from 1, where its first argument is.
pub struct Stack<'a> {
    state: *mut lua_State,
    shared: &'a Shared,
    /// The values up to here are lent out, and must not be removed.
    floor: usize,
}

/// Values at the bottom of a stack, which stay in place while more is pushed and popped above them.
#[derive(Clone, Copy)]
pub struct Held<'a> {
    state: *mut lua_State,
    len: usize,
    stack: PhantomData<&'a ()>,
}

/// A value kept alive outside any stack, until it is released.
#[derive(Debug)]
pub struct Reference(c_int);

impl<'a> Held<'a> {
    /// How many values there are.
    pub fn len(self) -> usize {
        self.len
    }

    /// The value at a position.
    pub fn get(self, at: usize) -> Value<'a> {
        if at == 0 || at > self.len {
            return Value::Absent;
        }
        let (state, index) = (self.state, at as c_int);
        // SAFETY: the index is on the stack, and its value stays there for `'a`. Strings never move.
        unsafe {
            match ffi::lua_type(state, index) {
                ffi::LUA_TNIL => Value::Nil,
                ffi::LUA_TBOOLEAN => Value::Boolean(ffi::lua_toboolean(state, index) != 0),
                ffi::LUA_TNUMBER => Value::Number(ffi::lua_tonumber(state, index)),
                ffi::LUA_TSTRING => {
                    let mut len = 0;
                    let bytes = ffi::lua_tolstring(state, index, &mut len);
                    Value::String(std::slice::from_raw_parts(bytes.cast(), len))
                }
                ffi::LUA_TTABLE => Value::Table,
                ffi::LUA_TFUNCTION => Value::Function,
                ffi::LUA_TTHREAD => Value::Thread,
                _ => Value::Null,
            }
        }
    }

    /// The number at a position, or the one that a string there spells by Lua's rules.
    pub fn to_number(self, at: usize) -> Option<f64> {
        let (state, index) = (self.state, at as c_int);
        // SAFETY: the index is checked first, and neither call changes the value.
        unsafe {
            ((1..=self.len).contains(&at) && ffi::lua_isnumber(state, index) != 0)
                .then(|| ffi::lua_tonumber(state, index))
        }
    }
}

impl<'a> Stack<'a> {
    /// # Safety
    /// `state` must belong to the machine of `shared`, whose allocator must not be refusing, and no
    /// other `Stack` of that machine may be used while this one lives.
    pub(super) unsafe fn new(state: *mut lua_State, shared: &'a Shared) -> Self {
        Self { state, shared, floor: 0 }
    }

    /// How many values there are, which is also the position of the top one.
    pub fn len(&self) -> usize {
        // SAFETY: the state is live.
        unsafe { ffi::lua_gettop(self.state) as usize }
    }

    /// Everything on the stack now.
    pub fn values(&self) -> Held<'_> {
        Held { state: self.state, len: self.len(), stack: PhantomData }
    }

    /// The value at a position.
    pub fn get(&self, at: usize) -> Value<'_> {
        self.values().get(at)
    }

    /// The top value.
    pub fn top(&self) -> Value<'_> {
        self.get(self.len())
    }

    /// Lends out everything on the stack now, along with a stack for working above it.
    pub fn split(&mut self) -> (Held<'_>, Stack<'_>) {
        (self.values(), Stack { floor: self.len(), ..*self })
    }

    /// The interpreter's Rust-side state.
    pub(super) fn locals(&self) -> &'a RefCell<Locals> {
        &self.shared.locals
    }

    /// The server that the running script talks to.
    pub fn host(&mut self) -> &mut dyn Host {
        let mut host = self.shared.host.get().expect("Lua code runs only inside `call_with`");
        // SAFETY: `call_with` holds the host's unique borrow while the pointer is set, and Lua code
        // (so another `Stack`) cannot run while this one is borrowed.
        unsafe { host.as_mut() }
    }

    /// Fails if `bytes` more would pass the memory limit.
    pub fn check_memory(&self, bytes: usize) -> Result<(), Raise> {
        let fits = self.shared.used.get().saturating_add(bytes) <= self.shared.limit.get();
        if fits { Ok(()) } else { Err(super::OUT_OF_MEMORY.into()) }
    }

    /// Does a small piece of bookkeeping that must succeed however much memory the scripts have taken.
    pub fn without_memory_limit(&mut self, work: impl FnOnce(&mut Self) -> Result<(), Raise>) {
        let limit = self.shared.limit.replace(usize::MAX);
        work(self).expect("only the memory limit can fail it");
        self.shared.limit.set(limit);
    }

    /// Removes everything above a position.
    pub fn truncate(&mut self, len: usize) {
        assert!(len >= self.floor, "a lent value cannot be removed");
        // SAFETY: the stack only shrinks, and not below what is lent.
        unsafe { ffi::lua_settop(self.state, len.min(self.len()) as c_int) }
    }

    /// Removes the top value.
    pub fn pop(&mut self) {
        self.truncate(self.len() - 1);
    }

    /// Moves the top value to a position, in place of what was there.
    pub fn replace(&mut self, at: usize) {
        assert!(at > self.floor && at < self.len());
        // SAFETY: both positions are on the stack, and neither is lent.
        unsafe { ffi::lua_replace(self.state, at as c_int) }
    }

    /// Moves the top value to a position, shifting up what was there and above.
    pub fn insert(&mut self, at: usize) {
        assert!(at > self.floor && at <= self.len());
        // SAFETY: the position is on the stack, and nothing from there up is lent.
        unsafe { ffi::lua_insert(self.state, at as c_int) }
    }

    pub(super) fn reserve(&mut self) -> Result<(), Raise> {
        // SAFETY: the state is live, and growing its stack cannot throw.
        let grown = unsafe { ffi::lua_checkstack(self.state, SPARE_SLOTS + 1) };
        if grown == 0 { Err("stack overflow".into()) } else { Ok(()) }
    }

    fn index(&self, at: usize) -> c_int {
        assert!((1..=self.len()).contains(&at), "no value at position {at}");
        at as c_int
    }

    fn table(&self, at: usize) -> c_int {
        assert!(self.get(at) == Value::Table, "no table at position {at}");
        at as c_int
    }

    fn assert_can_take(&self, count: usize) {
        assert!(self.len() >= self.floor + count, "a lent value cannot be removed");
    }

    /// Pushes a value that has no identity: not a table, a function or a thread.
    pub fn push<'v>(&mut self, value: impl Into<Value<'v>>) -> Result<(), Raise> {
        self.reserve()?;
        // SAFETY: there is room, and Lua copies a string's bytes.
        unsafe {
            match value.into() {
                Value::Boolean(value) => ffi::lua_pushboolean(self.state, value.into()),
                Value::Number(value) => ffi::lua_pushnumber(self.state, value),
                Value::String(bytes) => {
                    self.check_memory(bytes.len())?;
                    ffi::lua_pushlstring(self.state, bytes.as_ptr().cast(), bytes.len());
                }
                Value::Null => ffi::lua_pushlightuserdata(self.state, ptr::null_mut()),
                Value::Absent | Value::Nil => ffi::lua_pushnil(self.state),
                Value::Table | Value::Function | Value::Thread => {
                    unreachable!("only a copy of one can be pushed")
                }
            }
        }
        Ok(())
    }

    /// Pushes the value at a position again.
    pub fn push_copy(&mut self, at: usize) -> Result<(), Raise> {
        self.reserve()?;
        // SAFETY: there is room, and the index is checked.
        unsafe { ffi::lua_pushvalue(self.state, self.index(at)) };
        Ok(())
    }

    /// Pushes a new table with room for `items` items, and gives its position.
    pub fn push_table(&mut self, items: usize) -> Result<usize, Raise> {
        self.reserve()?;
        self.check_memory(items.saturating_mul(16))?;
        // SAFETY: there is room, and the memory limit keeps `items` within a C int.
        unsafe { ffi::lua_createtable(self.state, items as c_int, 0) };
        Ok(self.len())
    }

    /// Pushes the table that chunks loaded now get as their globals, and gives its position.
    pub fn push_globals(&mut self) -> Result<usize, Raise> {
        self.reserve()?;
        // SAFETY: there is room.
        unsafe { ffi::lua_pushvalue(self.state, ffi::LUA_GLOBALSINDEX) };
        Ok(self.len())
    }

    /// Pops a table, and makes it the globals of chunks loaded from now on.
    pub fn set_globals(&mut self) {
        self.assert_can_take(1);
        self.table(self.len());
        // SAFETY: the top value is a table.
        unsafe { ffi::lua_replace(self.state, ffi::LUA_GLOBALSINDEX) }
    }

    /// Pushes a function written in Rust.
    pub fn push_native(&mut self, native: Native) -> Result<(), Raise> {
        self.reserve()?;
        // SAFETY: there is room, and the upvalue is what the trampoline expects.
        unsafe {
            ffi::lua_pushlightuserdata(self.state, native as *mut c_void);
            ffi::lua_pushcclosure(self.state, vm::native_trampoline, 1);
        }
        Ok(())
    }

    /// Makes `guard` run before `table[name]`, which must be one of Lua's own functions.
    pub fn guard(&mut self, table: usize, name: &str, guard: Guard) -> Result<(), Raise> {
        let original = self.push_field(table, name)?;
        // SAFETY: there are spare slots, and the upvalues are what the trampoline expects. None of
        // Lua's own functions has more than one upvalue, so the original finds all that it needs.
        unsafe {
            assert!(ffi::lua_iscfunction(self.state, original as c_int) != 0, "{name} is not built in");
            if ffi::lua_getupvalue(self.state, original as c_int, 1).is_null() {
                ffi::lua_pushnil(self.state);
            }
            ffi::lua_pushlightuserdata(self.state, guard as *mut c_void);
            ffi::lua_pushvalue(self.state, original as c_int);
            ffi::lua_pushcclosure(self.state, vm::guard_trampoline, 3);
        }
        self.replace(original);
        self.set_field(table, name)
    }

    /// Pushes `table[item]`, and gives its position.
    pub fn push_item(&mut self, table: usize, item: usize) -> Result<usize, Raise> {
        self.push(item as f64)?;
        Ok(self.look_up(table))
    }

    /// Pushes `table[name]`, and gives its position.
    pub fn push_field(&mut self, table: usize, name: &str) -> Result<usize, Raise> {
        self.push(name)?;
        Ok(self.look_up(table))
    }

    /// Replaces the key on top with its value in a table, and gives its position.
    pub fn look_up(&mut self, table: usize) -> usize {
        self.assert_can_take(1);
        // SAFETY: the table is checked, and there is a key to take.
        unsafe { ffi::lua_rawget_(self.state, self.table(table)) };
        self.len()
    }

    /// Pops a value into `table[item]`.
    pub fn set_item(&mut self, table: usize, item: usize) -> Result<(), Raise> {
        self.assert_can_take(1);
        let item = c_int::try_from(item).or(Err("table overflow"))?;
        // SAFETY: the table is checked, and there is a value to take.
        unsafe { ffi::lua_rawseti_(self.state, self.table(table), item) };
        self.check_memory(0)
    }

    /// Pops a value into `table[name]`.
    pub fn set_field(&mut self, table: usize, name: &str) -> Result<(), Raise> {
        self.push(name)?;
        self.insert(self.len() - 1);
        self.set_pair(table)
    }

    /// Pops a value, then its key, into a table.
    pub fn set_pair(&mut self, table: usize) -> Result<(), Raise> {
        self.assert_can_take(2);
        match self.get(self.len() - 1) {
            Value::Nil => return Err("table index is nil".into()),
            Value::Number(key) if key.is_nan() => return Err("table index is NaN".into()),
            // SAFETY: the table is checked, and the key is one that Lua accepts. The memory limit
            // stops a table from reaching the size at which Lua would throw.
            _ => unsafe { ffi::lua_rawset(self.state, self.table(table)) },
        }
        self.check_memory(0)
    }

    /// Pushes the metatable of the value at a position, if it has one, and gives its position.
    pub fn push_metatable(&mut self, at: usize) -> Result<Option<usize>, Raise> {
        self.reserve()?;
        // SAFETY: there is room, and the index is checked.
        let found = unsafe { ffi::lua_getmetatable(self.state, self.index(at)) != 0 };
        Ok(found.then(|| self.len()))
    }

    /// Pops a table, and makes it the metatable of another.
    pub fn set_metatable(&mut self, table: usize) {
        self.assert_can_take(1);
        self.table(self.len());
        // SAFETY: both are tables.
        unsafe { ffi::lua_setmetatable(self.state, self.table(table)) };
    }

    /// Calls `visit` with the positions of each key and value. It must not add keys to the table.
    pub fn for_each_pair(
        &mut self,
        table: usize,
        mut visit: impl FnMut(&mut Stack, usize, usize) -> Result<(), Raise>,
    ) -> Result<(), Raise> {
        self.push(Value::Nil)?;
        let key = self.len();
        // SAFETY: the table is checked, there are spare slots, and the floor keeps the key as Lua left it.
        while unsafe { ffi::lua_next(self.state, self.table(table)) } != 0 {
            visit(&mut Stack { floor: key, ..*self }, key, key + 1)?;
            self.truncate(key);
        }
        Ok(())
    }

    /// Pops a value, and keeps it.
    pub fn store(&mut self) -> Reference {
        self.assert_can_take(1);
        // SAFETY: there is a value to take, and spare slots above it.
        Reference(unsafe { ffi::luaL_ref(self.state, ffi::LUA_REGISTRYINDEX) })
    }

    /// Pushes a kept value, and gives its position.
    pub fn push_stored(&mut self, reference: &Reference) -> Result<usize, Raise> {
        self.reserve()?;
        // SAFETY: there is room, and any integer is a valid key of the registry.
        unsafe { ffi::lua_rawgeti_(self.state, ffi::LUA_REGISTRYINDEX, reference.0) };
        Ok(self.len())
    }

    /// Lets a kept value be collected.
    pub fn release(&mut self, reference: Reference) {
        // SAFETY: there are spare slots, and a `Reference` cannot be released twice.
        unsafe { ffi::luaL_unref(self.state, ffi::LUA_REGISTRYINDEX, reference.0) }
    }

    /// Compiles source text and pushes the function; on failure, pushes the message and returns false.
    pub fn load(&mut self, code: &[u8], name: &[u8]) -> Result<bool, Raise> {
        // Lua 5.1 does not verify bytecode, so a crafted chunk could corrupt memory.
        if code.starts_with(b"\x1b") {
            self.push("attempt to load a binary chunk")?;
            return Ok(false);
        }
        // The lexer counts in C ints.
        if code.len() > 1 << 30 {
            self.push("the chunk is larger than 1 GB")?;
            return Ok(false);
        }
        // The parser does not protect the chunk's name from the collector, so it is kept on the stack.
        self.push(name.split(|&byte| byte == 0).next().unwrap_or_default())?;
        // SAFETY: there are spare slots, the name is a string that ends in a zero byte, and loading is protected.
        let status = self.in_lua(|state| unsafe {
            ffi::luaL_loadbuffer(
                state,
                code.as_ptr().cast(),
                code.len(),
                ffi::lua_tolstring(state, -1, ptr::null_mut()),
            )
        });
        self.replace(self.len() - 1);
        Ok(status == 0)
    }

    /// Calls the value at `function` with everything above it, and leaves the results in their place.
    /// On an error it returns false and leaves the error there, after passing it through `handler`.
    pub fn call(&mut self, function: usize, handler: Option<usize>) -> bool {
        assert!(function > self.floor && handler.is_none_or(|handler| handler < function));
        let arguments = self.len() as c_int - self.index(function);
        let handler = handler.map_or(0, |handler| self.index(handler));
        // SAFETY: the positions are checked, nothing lent is taken, and the call is protected.
        self.in_lua(|state| unsafe { ffi::lua_pcall(state, arguments, ffi::LUA_MULTRET, handler) }) == 0
    }

    /// As [`call`](Self::call), from outside Lua, with the server that the script will talk to.
    pub fn call_with(&mut self, host: &mut dyn Host, function: usize, handler: Option<usize>) -> bool {
        // SAFETY: only the lifetime changes, and the pointer is cleared before the borrow ends.
        let host =
            unsafe { std::mem::transmute::<NonNull<dyn Host + '_>, NonNull<dyn Host>>(NonNull::from(host)) };
        self.shared.host.set(Some(host));
        let succeeded = self.call(function, handler);
        self.shared.host.set(None);
        succeeded
    }

    fn in_lua(&mut self, protected: impl FnOnce(*mut lua_State) -> c_int) -> c_int {
        self.shared.may_refuse.set(true);
        let status = protected(self.state);
        self.shared.may_refuse.set(false);
        status
    }

    /// Has the debugger consulted before each line, until the next [`Vm::stack`](super::vm::Vm::stack).
    pub fn watch_lines(&mut self) {
        // SAFETY: the state is live, and belongs to a `Vm`.
        unsafe { vm::set_hook(self.state, ffi::LUA_MASKLINE) }
    }

    pub(super) fn state(&self) -> *mut lua_State {
        self.state
    }
}
