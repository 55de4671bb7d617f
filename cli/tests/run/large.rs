//! Many atomics and many threads take compact forms, which neither hide a race nor make one up.

use c11trace_format::control::SETTLED_TRACE_BYTES;
use serde_json::json;

use crate::common::{Sandbox, column};

#[test]
fn one_weak_order_among_many_is_found_and_nothing_else_is() {
    let sandbox = Sandbox::with("many");
    for shape in ["atomics", "threads"] {
        let explore = format!("--seed 1 --runs 8 --verify --no-shrink many -- {shape}");
        assert_eq!(sandbox.report(&explore, 0)["executions"], 8);
        let report = sandbox.report(&format!("{explore} weak"), 1);
        assert_eq!(column(&report["findings"], "kind")[0], json!("race"), "{shape}");
    }
    sandbox.report("--runs 1 --verify many -- sizes", 0);
}

#[test]
fn the_memory_limit_is_named_and_can_be_raised() {
    let sandbox = Sandbox::with("many");
    let ran = sandbox.run("c11run --runs 1 --max-memory 64K many -- atomics").exits(2);
    ran.complains("raise --max-memory").says("Not all was judged");
    sandbox.run("c11run --runs 1 --verify --max-memory 256M many -- atomics").exits(0);
}

#[test]
fn the_atomics_of_a_freed_table_end_and_a_late_use_of_one_still_shows() {
    let sandbox = Sandbox::with("many");
    sandbox.report("--seed 1 --runs 8 --verify many -- tables", 0);
    let report = sandbox.report("--runs 1 --verify --no-shrink many -- tables late", 1);
    assert_eq!(column(&report["findings"], "kind")[0], json!("use-after-free"));
}

#[test]
fn a_long_trace_is_judged_whole_from_a_file_or_else_from_memory() {
    let sandbox = Sandbox::with("long_trace");
    let explore = "c11run --format json --seed 1 --runs 1 --strategy burst --no-shrink --out found";
    for limit in ["", "TMPDIR=/nonexistent"] {
        let report = sandbox.run(&format!("{limit} {explore} long_trace -- race")).exits(1).json();
        assert_eq!(column(&report["findings"], "kind"), json!(["race"]));
        let saved = sandbox.path(report["findings"][0]["trace"].as_str().unwrap());
        assert!(saved.metadata().unwrap().len() > 2 * SETTLED_TRACE_BYTES);
    }
}

#[test]
fn an_allocation_makes_no_other_access_new() {
    let sandbox = Sandbox::new();
    sandbox.build("libraries/repeats.c", "program", "");
    sandbox.run("C11TRACE_OPTIONS=trace=t ./program busy_heap").exits(0);
    let events = sandbox.run("c11analyze --events t").exits(0).stdout;
    assert!((1..10).contains(&events.matches("`data`").count()), "{events}");
}

#[test]
fn long_bursts_keep_the_verdict_of_a_random_program_folded_or_not() {
    let sandbox = Sandbox::new();
    sandbox.build("run/long_mix.c", "program", "");
    for (seed, fold) in (1..=6).flat_map(|seed| [(seed, 0), (seed, 1)]) {
        let options = format!("seed={seed} fold={fold} trace=t");
        sandbox.run(&format!("C11TRACE_OPTIONS='{options}' ./program {seed}")).exits(0);
        let report = sandbox.run("c11analyze --format json t").exits(seed % 2).json();
        assert_eq!(column(&report["findings"], "kind"), json!(vec!["race"; seed as usize % 2]));
    }
    sandbox.run("c11analyze --events t").exits(0).says("begins the long bursts");
}
