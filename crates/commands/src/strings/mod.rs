//! Commands on strings.

pub mod basic;
pub mod counters;
pub mod lcs;
mod options;
pub mod set;

use crate::prelude::*;

/// Checks that a string may grow to `len` bytes, and gives that length.
pub(crate) fn check_len(cx: &Context<'_>, len: u64) -> Result<usize> {
    let fits = len <= cx.engine.config.proto_max_bulk_len || cx.is_authority();
    let len = usize::try_from(len).ok().filter(|_| fits);
    len.ok_or(Error::fixed("ERR string exceeds maximum allowed size (proto-max-bulk-len)"))
}

#[cfg(test)]
mod tests {
    use crate::testing::Bench;

    #[test]
    fn conditional_writes_act_only_when_their_condition_holds() {
        Bench::new().expect(&[
            ("SET k a IFEQ a", "nil"),
            ("SET k a IFNE b", "OK"),
            ("SET k b IFEQ x GET", "a"),
            ("SET k b IFEQ a", "OK"),
            ("DELIFEQ k a", "0"),
            ("DELEX k IFNE b", "0"),
            ("SET k \"Hello world\"", "OK"),
            ("DIGEST k", "b6acb9d84a38ff74"),
            ("DELEX k IFDEQ B6ACB9D84A38FF74", "1"),
            ("MSETEX 2 a 1 b 2 XX", "0"),
            ("MSETEX 2 a 1 b 2 NX EXAT 9000000000", "1"),
            ("MSETEX 2 b 3 c 4 NX", "0"),
            ("MGET a b c", "[1 2 nil]"),
            ("EXPIRETIME b", "9000000000"),
        ]);
    }

    #[test]
    fn effects_are_deterministic_and_in_the_oldest_form() {
        let mut bench = Bench::new();
        bench.run("SET k 1");
        bench.effects();
        for (line, effect) in [
            ("SET k 2 IFEQ 1 GET", "[SET k 2]"),
            ("SET k 3 IFEQ 1", ""),
            ("SET k 2 EXAT 9000000000", "[SET k 2 PXAT 9000000000000]"),
            ("INCRBYFLOAT k 0.5", "[SET k 2.5 KEEPTTL]"),
            ("GETEX k PERSIST", "[PERSIST k]"),
            ("DELIFEQ k 2.5", "[DEL k]"),
            ("MSETEX 2 a 1 b 2 KEEPTTL", "[MULTI] [SET a 1 KEEPTTL] [SET b 2 KEEPTTL] [EXEC]"),
            ("EXPIRE a -1", "[DEL a]"),
        ] {
            bench.run(line);
            assert_eq!(bench.effects(), effect, "{line}");
        }
    }
}
