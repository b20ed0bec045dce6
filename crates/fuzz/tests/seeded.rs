//! Each fuzz target on its valid inputs, and on the same damage to them in every run.

use std::panic::catch_unwind;

use fastrand::Rng;
use redoubt_fuzz::TARGETS;

const ROUNDS: u64 = 400;

/// What lengths, counts and separators tend to go wrong with.
const PIECES: &[&[u8]] =
    &[b"\r\n", b"\n", b" ", b"\"", b",", b"\0", b"-1", b"0", b"18446744073709551615", b"9223372036854775807"];

fn damage(rng: &mut Rng, seeds: &[Vec<u8>]) -> Vec<u8> {
    let mut input = rng.choice(seeds).unwrap().clone();
    for _ in 0..rng.usize(1..4) {
        let start = rng.usize(..=input.len());
        let span = start..(start + rng.usize(..9)).min(input.len());
        let other = rng.choice(seeds).unwrap();
        let replacement = match rng.u8(..6) {
            0 => Vec::new(),
            1 => rng.choice(PIECES).unwrap().to_vec(),
            2 => other[rng.usize(..other.len())..].to_vec(),
            3 => vec![0xff; span.len()],
            _ => {
                input[span.clone()].iter().map(|&byte| byte ^ (u8::from(rng.bool()) << rng.u8(..8))).collect()
            }
        };
        input.splice(span, replacement);
    }
    input
}

#[test]
fn every_parser_accepts_its_valid_inputs() {
    for target in TARGETS {
        for seed in (target.seeds)() {
            assert!((target.check)(&seed), "{} refuses {}", target.name, seed.escape_ascii());
        }
    }
}

#[test]
fn what_the_fuzzer_has_found_stays_fixed() {
    for (name, input) in [
        ("aof-manifest", "file \"\" seq 3 type i\n"),
        ("hello", &format!("127.0.0.1,26380,{},9,queue,::1,0,8", "b".repeat(40))),
    ] {
        (TARGETS.iter().find(|target| target.name == name).unwrap().check)(input.as_bytes());
    }
}

#[test]
fn every_parser_refuses_damaged_input_or_makes_sense_of_it() {
    let mut failures = Vec::new();
    for target in TARGETS {
        let seeds = (target.seeds)();
        let mut inputs = (0..ROUNDS).map(|round| damage(&mut Rng::with_seed(round), &seeds));
        let failure = inputs.find(|input| catch_unwind(|| (target.check)(input)).is_err());
        failures.extend(failure.map(|input| format!("{}: {}", target.name, input.escape_ascii())));
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}
