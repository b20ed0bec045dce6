//! The compiled scripts, by digest.

use foldhash::HashMap;

use super::flags::ScriptFlags;
use super::lua::{Callable, SharedInterpreter};
use super::{Digest, header};
use crate::{Error, Result, Stats};

/// How many scripts that came with EVAL are kept. An application that writes its values into the
/// script's text would otherwise fill memory. Those of SCRIPT LOAD are always kept.
const MAX_EVICTABLE: usize = 500;

#[derive(Default)]
pub(super) struct Cache {
    pub lua: SharedInterpreter,
    scripts: HashMap<Digest, Script>,
    evictable: Vec<Digest>,
    uses: u64,
}

#[derive(Clone, Copy)]
pub(super) struct Script {
    pub callable: Callable,
    /// `None` without a `#!lua` line.
    pub flags: Option<ScriptFlags>,
    last_use: u64,
}

impl Cache {
    /// How many scripts there are.
    pub fn len(&self) -> usize {
        self.scripts.len()
    }

    /// The bytes that the cache holds outside Lua.
    pub fn own_memory(&self) -> usize {
        self.scripts.capacity() * size_of::<(Digest, Script)>()
            + self.evictable.capacity() * size_of::<Digest>()
    }

    pub fn get(&self, digest: &Digest) -> Option<Script> {
        self.scripts.get(digest).copied()
    }

    /// As [`Cache::get`], for a script that is about to run.
    pub fn take_up(&mut self, digest: &Digest) -> Option<Script> {
        let script = self.scripts.get_mut(digest)?;
        self.uses += 1;
        script.last_use = self.uses;
        Some(*script)
    }

    /// Compiles a script, unless it is known. A new one may be evicted later.
    pub fn add(&mut self, text: &[u8], memory_limit: u64, stats: &mut Stats) -> Result<(Digest, Script)> {
        let digest = Digest::of(text);
        if let Some(script) = self.take_up(&digest) {
            return Ok((digest, script));
        }
        let (flags, code) = header::parse_script(text).map_err(Error::new)?;
        let compiled = self.lua.with(|lua| lua.limited_to(memory_limit).compile(code));
        let callable = compiled
            .map_err(|why| Error::new(format_args!("Error compiling script (new function): {why}")))?;
        if self.evictable.len() == MAX_EVICTABLE {
            self.evict();
            stats.evicted_scripts += 1;
        }
        self.uses += 1;
        let script = Script { callable, flags, last_use: self.uses };
        self.scripts.insert(digest, script);
        self.evictable.push(digest);
        Ok((digest, script))
    }

    /// Keeps a script until the next flush.
    pub fn pin(&mut self, digest: Digest) {
        self.evictable.retain(|other| *other != digest);
    }

    fn evict(&mut self) {
        let oldest = (0..self.evictable.len()).min_by_key(|&at| self.scripts[&self.evictable[at]].last_use);
        if let Some(script) = oldest.and_then(|at| self.scripts.remove(&self.evictable.swap_remove(at))) {
            self.lua.with(|lua| lua.release(script.callable));
        }
    }
}
