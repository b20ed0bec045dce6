//! libFuzzer on the target that `FUZZ_TARGET` names. `e2e/fuzz` builds and runs it.
#![no_main]

use std::path::PathBuf;
use std::sync::LazyLock;
use std::{env, fs};

use redoubt_fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let wanted = env::var("FUZZ_TARGET").unwrap_or_default();
    TARGETS.iter().find(|target| target.name == wanted).unwrap_or_else(|| list_targets())
});

fn list_targets() -> ! {
    TARGETS.iter().for_each(|target| println!("{}", target.name));
    std::process::exit(env::var_os("FUZZ_TARGET").is_some().into())
}

fn write_seeds(target: &Target) {
    let Some(corpus) = env::var_os("FUZZ_CORPUS").map(PathBuf::from) else { return };
    for (number, seed) in (target.seeds)().into_iter().enumerate() {
        fs::write(corpus.join(format!("seed-{number}")), seed).expect("the corpus can be written");
    }
}

libfuzzer_sys::fuzz_target!(init: write_seeds(&TARGET), |input: &[u8]| {
    (TARGET.check)(input);
});
