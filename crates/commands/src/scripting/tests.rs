//! Scripts and functions in an engine: their effects, the cache and the libraries.

use crate::testing::Bench;

fn library(name: &str, function: &str, result: u32) -> String {
    format!("\"#!lua name={name}\\nredis.register_function('{function}', function() return {result} end)\"")
}

#[test]
fn a_scripts_writes_travel_as_one_unit_even_when_it_fails() {
    let mut bench = Bench::new();
    let script = "redis.call('set', 'a', 1) redis.call('select', 1) redis.call('set', 'b', 2) error('late')";
    assert!(bench.run(&format!("EVAL \"{script}\" 0")).starts_with("-ERR user_script:1: late"));
    assert_eq!(bench.effects(), "[SELECT 0] [MULTI] [set a 1] [SELECT 1] [set b 2] [EXEC]");
}

#[test]
fn a_scripts_choices_end_with_it() {
    let mut bench = Bench::new();
    bench.run("MULTI");
    bench.run("EVAL 'redis.call(\"select\", 1) redis.set_repl(redis.REPL_NONE) redis.setresp(3)' 0");
    bench.run("EVAL 'redis.call(\"set\", \"a\", 1) return redis.call(\"get\", \"none\") == false' 0");
    assert_eq!(bench.run("EXEC"), "[nil 1]");
    assert_eq!(bench.effects(), "[SELECT 0] [set a 1]");
}

#[test]
fn only_the_least_recently_used_of_evals_scripts_are_evicted() {
    let mut bench = Bench::new();
    let loaded = bench.run("SCRIPT LOAD 'return 0'");
    let digest = |number| {
        String::from_utf8(super::Digest::of(format!("return {number}").as_bytes()).as_bytes().into())
    };
    for number in (1..=500).chain([1, 501]) {
        bench.expect(&[(&format!("EVAL 'return {number}' 0"), &number.to_string())]);
    }
    let [first, second, third] = [1, 2, 3].map(|number| digest(number).unwrap());
    bench.expect(&[(&format!("SCRIPT EXISTS {loaded} {first} {second} {third}"), "[1 1 0 1]")]);
}

#[test]
fn a_library_that_fails_to_load_leaves_the_old_one_in_place() {
    Bench::new().expect(&[
        (&format!("FUNCTION LOAD {}", library("one", "f", 1)), "one"),
        (&format!("FUNCTION LOAD {}", library("two", "g", 2)), "two"),
        (&format!("FUNCTION LOAD REPLACE {}", library("one", "G", 3)), "-ERR Function G already exists"),
        ("FCALL f 0", "1"),
        ("FCALL g 0", "2"),
        (&format!("FUNCTION LOAD REPLACE {}", library("one", "h", 4)), "one"),
        ("FCALL f 0", "-ERR Function not found"),
        ("FCALL h 0", "4"),
    ]);
}
