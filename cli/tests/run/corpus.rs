//! Keeping findings as regression cases, and trying them on later builds.

use std::fs;

use c11trace_format::Trace;
use serde_json::json;

use crate::common::{Sandbox, column, fixture};

#[test]
fn a_corpus_gains_each_finding_once_with_its_verdict() {
    let sandbox = Sandbox::with("stale_payload");
    sandbox.build("run/two_races.c", "two_races", "");
    let add =
        |flags: &str| sandbox.run(&format!("c11run --runs 1000 --corpus corpus {flags}")).exits(1);
    add("--seed 1 stale_payload").says("added to the corpus");
    let first = sandbox.list("corpus");
    assert_eq!(first.len(), 2, "a trace and its verdict");
    assert!(fs::metadata(sandbox.path("corpus").join(&first[0])).unwrap().len() < 8 << 10);

    add("--seed 5000 stale_payload").says("already in the corpus");
    assert_eq!(sandbox.list("corpus"), first);
    add("--seed 1 two_races").says("added to the corpus");
    sandbox.run("c11analyze --check corpus").exits(0);
    let merged = sandbox.run("c11analyze --format sarif corpus").exits(1).json();
    assert_eq!(merged["runs"][0]["results"].as_array().unwrap().len(), 3);
}

#[test]
fn saved_cases_still_fail_pass_or_no_longer_apply_after_a_rebuild() {
    let sandbox = Sandbox::with("stale_payload");
    sandbox.report("--runs 1000 --corpus corpus stale_payload", 1);
    let statuses = |program: &str, status| {
        column(&sandbox.report(&format!("--replay corpus {program}"), status)["replays"], "status")
    };

    let source = fs::read_to_string(fixture("run/stale_payload.c")).unwrap();
    fs::write(sandbox.path("stale_payload.c"), format!("\n\n\n{source}")).unwrap();
    let moved = sandbox.run("c11run --replay corpus --cflags -O0 stale_payload.c").exits(1);
    assert!(!moved.says("still fails").stdout.contains("another finding"));
    sandbox.run("c11run --seed 1 --corpus corpus stale_payload.c").exits(1).says("already in");

    sandbox.build("run/stale_payload.c", "mended", "-DFIXED");
    assert_eq!(statuses("mended", 0), json!(["passes"]));
    sandbox.build("run/stale_payload.c", "stale_payload", "-DRESHAPED");
    assert_eq!(statuses("stale_payload", 2), json!(["inapplicable"]));

    // Another program's case does not apply, whatever the program is called.
    sandbox.build("run/two_races.c", "stale_payload", "");
    sandbox.report("--runs 1 --corpus corpus stale_payload", 1);
    assert_eq!(statuses("mended", 0), json!(["passes", "inapplicable"]));
    assert_eq!(statuses("stale_payload", 1), json!(["inapplicable", "fails"]));
}

#[test]
fn a_damaged_case_is_named_and_the_others_are_still_tried() {
    let sandbox = Sandbox::with("stale_payload");
    sandbox.report("--runs 1000 --corpus corpus stale_payload", 1);
    fs::write(sandbox.path("corpus/bad.c11trace"), "junk").unwrap();
    sandbox.build("run/stale_payload.c", "stale_payload", "-DFIXED");
    let ran = sandbox.run("c11run --replay corpus stale_payload").exits(2);
    ran.says("passes").complains("corpus/bad.c11trace");
    sandbox.run("c11run --corpus corpus stale_payload").exits(2).complains("corpus/bad.c11trace");
}

#[test]
fn a_case_follows_its_bug_through_edits_and_passes_only_after_a_search() {
    let sandbox = Sandbox::with("late_overdraft");
    sandbox.report("--corpus corpus --out found late_overdraft", 1);
    let replay = |flags, rest: &str| {
        sandbox.build("run/late_overdraft.c", "late_overdraft", flags);
        sandbox.run(&format!("c11run --replay {rest} late_overdraft"))
    };
    replay("-DLONGER", "corpus")
        .exits(1)
        .says_all(&["at their places in the source", "--corpus corpus"]);
    // Only a corpus has anchors.
    replay("-DLONGER", "found").exits(1).says("near its choices");
    replay("-DLONGER -DRENAMED -O0", "corpus").exits(1).says("it has moved");
    replay("-DLONGER -DFIXED", "corpus").exits(0).says("more executions did not show the finding");

    replay("-DLONGER", "corpus --corpus corpus").exits(1).says("added to the corpus");
    assert_eq!(sandbox.list("corpus").len(), 4);
    let again = replay("-DLONGER", "corpus").exits(1).says("the replay is exact");
    assert!(!again.stdout.contains("To save the new trace"), "{}", again.stdout);
}

#[test]
fn a_case_with_no_choices_is_searched_for_by_sampling() {
    let sandbox = Sandbox::with("late_overdraft");
    let trace = sandbox.path(&sandbox.first_trace("late_overdraft"));
    let bytes = fs::read(&trace).unwrap();
    let mut saved = Trace::open(&bytes).unwrap();
    saved.ending.as_mut().unwrap().script = Some(Vec::new());
    saved.save(fs::File::create(sandbox.path("bare.c11trace")).unwrap()).unwrap();
    sandbox.build("run/late_overdraft.c", "late_overdraft", "-DLONGER");
    sandbox
        .run("c11run --replay bare.c11trace late_overdraft")
        .exits(1)
        .says("in a short exploration");
}

#[test]
fn shards_that_share_a_corpus_add_a_finding_once() {
    let sandbox = Sandbox::with("unruly");
    let shard =
        "c11run --seed 1 --runs 3 --before 'sleep 0.1' --shard $n/4 --corpus corpus unruly -- race";
    let ran = sandbox.run(&format!("for n in 1 2 3 4; do {shard} & done; wait"));
    assert_eq!(ran.stdout.matches("already in the corpus").count(), 3, "{}", ran.text());
    assert_eq!(sandbox.list("corpus").len(), 2);
}

#[test]
fn under_a_runner_each_test_replays_its_own_cases() {
    let sandbox = Sandbox::with("unruly");
    let test = |flag, line| {
        sandbox.run(&format!("C11TRACE_OPTIONS=\"explore=5 seed=1 c11run='{flag} corpus'\" {line}"))
    };
    test("--replay", "./unruly race").exits(2).complains("corpus");
    test("--corpus", "./unruly race here/input").exits(66);
    fs::copy(sandbox.path("unruly"), sandbox.path("other")).unwrap();
    test("--replay", "\"$PWD/unruly\" race there/input").exits(66).complains("still fails");
    test("--replay", "./other race here/input").exits(0);
    assert_eq!(test("--replay", "./unruly greet race").exits(0).stdout, "out\n");
    test("--replay", "./unruly fail").exits(7);
    assert_eq!(sandbox.list("."), ["c11trace-findings", "corpus", "other", "unruly"]);
}
