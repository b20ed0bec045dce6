//! The function libraries.
//!
//! Invariant: a load or a restore takes effect whole or not at all.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use smallvec::SmallVec;

use super::header;
use super::lua::{Callable, Host, Registration, SharedInterpreter};
use crate::{Error, Result};

/// The libraries, and the interpreter that holds their functions.
#[derive(Default)]
pub struct Libraries {
    pub(super) lua: SharedInterpreter,
    by_name: BTreeMap<String, Library>,
    /// By name in lower case.
    functions: HashMap<Vec<u8>, Function>,
}

pub(super) type Function = Registration<Callable>;

pub(super) struct Library {
    pub name: String,
    /// All of it, with the `#!lua` line.
    pub source: Vec<u8>,
    pub functions: Vec<Function>,
}

/// What becomes of the present libraries when others are restored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RestorePolicy {
    /// They stay, and a second one of the same name is an error.
    Append,
    /// They stay, unless one of the same name is restored.
    Replace,
    /// They are all deleted.
    Flush,
}

/// What a client's library may use as it loads.
#[derive(Clone, Copy)]
pub(super) struct Budget {
    pub time: Duration,
    /// 0 is no limit.
    pub memory: u64,
}

impl Budget {
    /// For libraries that have already loaded once, on a machine that may have been faster or larger.
    pub const UNLIMITED: Self = Self { time: Duration::MAX, memory: 0 };
}

impl Libraries {
    /// The source of each library, as a snapshot holds it.
    pub fn sources(&self) -> Vec<Vec<u8>> {
        self.iter().map(|library| library.source.clone()).collect()
    }

    /// Loads the libraries of a snapshot.
    pub fn restore(&mut self, sources: &[impl AsRef<[u8]>], policy: RestorePolicy) -> Result {
        self.load(sources, policy, Budget::UNLIMITED).map(drop)
    }

    /// How many libraries there are.
    pub(super) fn library_count(&self) -> usize {
        self.by_name.len()
    }

    /// How many functions they have in all.
    pub(super) fn function_count(&self) -> usize {
        self.functions.len()
    }

    /// The bytes that the sources and the index take outside Lua.
    pub(super) fn own_memory(&self) -> usize {
        let sources: usize = self.iter().map(|library| library.source.capacity()).sum();
        sources + self.functions.capacity() * size_of::<(Vec<u8>, Function)>()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Library> {
        self.by_name.values()
    }

    /// The function called `name`, in any letter case.
    pub(super) fn function(&self, name: &[u8]) -> Option<&Function> {
        let mut name = SmallVec::<[u8; 64]>::from_slice(name);
        name.make_ascii_lowercase();
        self.functions.get(&*name)
    }

    /// Adds libraries, and gives their names.
    pub(super) fn load(
        &mut self,
        sources: &[impl AsRef<[u8]>],
        policy: RestorePolicy,
        budget: Budget,
    ) -> Result<Vec<String>> {
        if policy == RestorePolicy::Flush {
            let mut fresh = Self::default();
            let names = fresh.load(sources, RestorePolicy::Append, budget)?;
            *self = fresh;
            return Ok(names);
        }
        if self.lua.is_running() {
            return Err(Error::fixed("ERR libraries cannot be loaded while a function runs"));
        }
        let mut new = Vec::new();
        let compiled = sources.iter().try_for_each(|source| {
            new.push(self.compile(source.as_ref(), budget)?);
            Ok(())
        });
        if let Err(error) = compiled.and_then(|()| self.check_names(&new, policy)) {
            new.iter().for_each(|library| self.release(library));
            return Err(error);
        }
        let names: Vec<String> = new.iter().map(|library| library.name.clone()).collect();
        for name in &names {
            self.delete(name);
        }
        for library in new {
            self.functions.extend(library.functions.iter().map(|function| (key(function), function.clone())));
            self.by_name.insert(library.name.clone(), library);
        }
        Ok(names)
    }

    /// Deletes a library, and says whether there was one.
    pub(super) fn delete(&mut self, name: &str) -> bool {
        let Some(library) = self.by_name.remove(name) else { return false };
        for function in &library.functions {
            self.functions.remove(&key(function));
        }
        self.release(&library);
        true
    }

    fn compile(&self, source: &[u8], budget: Budget) -> Result<Library> {
        let (name, code) = header::parse_library(source).map_err(Error::new)?;
        let mut deadline = Deadline(Instant::now().checked_add(budget.time));
        let functions = self.lua.with(|lua| lua.limited_to(budget.memory).load_library(code, &mut deadline));
        match functions.map_err(Error::new)? {
            functions if functions.is_empty() => Err(Error::fixed("ERR No functions registered")),
            functions => Ok(Library { name, source: source.into(), functions }),
        }
    }

    /// Checks that no two libraries, and no two functions, would have the same name.
    fn check_names(&self, new: &[Library], policy: RestorePolicy) -> Result {
        let mut names = HashSet::default();
        for Library { name, .. } in new {
            if !names.insert(name) || (policy == RestorePolicy::Append && self.by_name.contains_key(name)) {
                return Err(Error::new(format_args!("Library '{name}' already exists")));
            }
        }
        let replaced = names.into_iter().filter_map(|name| self.by_name.get(name));
        let freed: HashSet<_> = replaced.flat_map(|library| &library.functions).map(key).collect();
        let mut added = HashSet::default();
        for function in new.iter().flat_map(|library| &library.functions) {
            let key = key(function);
            if (self.functions.contains_key(&key) && !freed.contains(&key)) || !added.insert(key) {
                return Err(Error::new(format_args!("Function {} already exists", function.name)));
            }
        }
        Ok(())
    }

    fn release(&self, library: &Library) {
        self.lua.with(|lua| library.functions.iter().for_each(|function| lua.release(function.callback)));
    }
}

fn key(function: &Function) -> Vec<u8> {
    function.name.to_ascii_lowercase().into_bytes()
}

/// The host of a library that is loading, which cannot reach the commands.
struct Deadline(Option<Instant>);

impl Host for Deadline {
    fn interruption(&mut self) -> Option<&'static str> {
        self.0.filter(|&deadline| Instant::now() > deadline).map(|_| "ERR FUNCTION LOAD timeout")
    }
}
