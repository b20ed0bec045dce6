//! What a script declares about itself.

use crate::Flags;

bitflags::bitflags! {
    /// The flags of a script's `#!lua` line, or of a registered function.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct ScriptFlags: u8 {
        const NO_WRITES = 1;
        const ALLOW_OOM = 1 << 1;
        const ALLOW_STALE = 1 << 2;
        const NO_CLUSTER = 1 << 3;
        const ALLOW_CROSS_SLOT_KEYS = 1 << 4;
    }
}

const NAMES: [(&str, ScriptFlags); 5] = [
    ("no-writes", ScriptFlags::NO_WRITES),
    ("allow-oom", ScriptFlags::ALLOW_OOM),
    ("allow-stale", ScriptFlags::ALLOW_STALE),
    ("no-cluster", ScriptFlags::NO_CLUSTER),
    ("allow-cross-slot-keys", ScriptFlags::ALLOW_CROSS_SLOT_KEYS),
];

impl ScriptFlags {
    /// The flag with this name.
    pub fn named(name: &[u8]) -> Option<Self> {
        NAMES.iter().find(|(known, _)| name.eq_ignore_ascii_case(known.as_bytes())).map(|&(_, flag)| flag)
    }

    /// The flags by which the command that calls a script is admitted, so that a refusal comes before any write.
    pub fn applied(script: Option<Self>, command: Flags) -> Flags {
        let Some(script) = script else { return command - Flags::STALE };
        let mut flags = command - Flags::MAY_REPLICATE;
        flags.set(Flags::WRITE, !script.contains(Self::NO_WRITES));
        flags.set(Flags::READONLY, script.contains(Self::NO_WRITES));
        flags.set(Flags::DENYOOM, !script.intersects(Self::NO_WRITES | Self::ALLOW_OOM));
        flags.set(Flags::STALE, script.contains(Self::ALLOW_STALE));
        flags
    }

    /// The names of the flags that are set.
    pub fn names(self) -> Vec<&'static str> {
        NAMES.iter().filter(|&&(_, flag)| self.contains(flag)).map(|&(name, _)| name).collect()
    }
}
