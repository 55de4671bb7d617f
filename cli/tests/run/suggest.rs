//! `--suggest` names the lines that need a stronger ordering.

use std::collections::BTreeSet;

use serde_json::json;

use crate::common::{Sandbox, column, fixture, marked_lines};

/// Checks the change and the order that are suggested for each line with `mark`.
#[track_caller]
fn assert_suggests(source: &str, flags: &str, mark: &str, expected: &[(&str, &str)]) {
    let sandbox = Sandbox::new();
    sandbox.build(source, "program", flags);
    let report = sandbox.report("--runs 1000 --suggest program", 1);
    let (ways, orders): (Vec<_>, Vec<_>) = expected.iter().copied().unzip();
    for finding in report["findings"].as_array().unwrap() {
        let changes = &finding["suggestion"]["changes"];
        assert!(changes.is_array(), "{finding:#}");
        assert_eq!(
            column(changes, "line"),
            json!(marked_lines(&fixture(source), mark)),
            "{changes:#}"
        );
        assert_eq!(
            (column(changes, "change"), column(changes, "order")),
            (json!(ways), json!(orders))
        );
        assert!(finding["suggestion"]["executions"].as_u64().unwrap() >= 4000);
    }
}

#[test]
fn a_seqlock_gets_its_two_fences() {
    let fences = [("fence-before", "release"), ("fence-before", "acquire")];
    assert_suggests("programs/seqlock_missing_fences.cpp", "", "BUG", &fences);
}

#[test]
fn double_checked_locking_gets_an_acquire_load() {
    let source = "programs/double_checked_locking_relaxed.cpp";
    assert_suggests(source, "", "BUG", &[("order", "acquire")]);
}

#[test]
fn a_load_that_was_not_inlined_is_changed_for_one_caller_only() {
    let source = "programs/double_checked_locking_relaxed.cpp";
    assert_suggests(source, "-O0", "BUG", &[("order", "acquire")]);
}

#[test]
fn work_stealing_gets_a_release_fence() {
    let source = "programs/work_stealing_missing_release.cpp";
    assert_suggests(source, "", "BUG", &[("fence-before", "release")]);
}

#[test]
fn a_lost_wake_up_gets_two_full_fences() {
    let source = "programs/lost_wakeup_store_buffering.c";
    assert_suggests(source, "", "BUG", &[("fence-before", "seq_cst"); 2]);
}

#[test]
fn a_saved_finding_gets_a_suggestion_in_words() {
    let sandbox = Sandbox::with("stale_payload");
    let trace = sandbox.first_trace("stale_payload");
    let ran = sandbox.run(&format!("c11run --seed 1 --replay {trace} --suggest stale_payload"));
    ran.exits(1)
        .says("with this change, it did not show in")
        .says("make it release")
        .says("// PUBLISH");
}

#[test]
fn a_bug_that_no_order_mends_is_called_so() {
    let ran =
        Sandbox::with("two_races").run("c11run --seed 1 --runs 100 --suggest two_races").exits(1);
    assert_eq!(ran.stdout.matches("ordering is not the cause").count(), 2, "{}", ran.stdout);
}

#[test]
fn a_wrapper_that_fixes_its_order_gets_a_fence_at_the_one_call_that_lacks_it() {
    assert_suggests("causes/wrapper_hides_the_caller.c", "", "BUG", &[("fence-after", "acquire")]);
}

#[test]
fn among_many_atomics_the_missing_edges_are_tried_first() {
    let (sandbox, source) = (Sandbox::new(), "causes/suggest_overruns_time.c");
    sandbox.build(source, "program", "");
    let report = sandbox.report("--runs 5 --time 1s --suggest --suggest-time 1m program", 1);
    let suggestions = column(&report["findings"], "suggestion");
    let lines =
        suggestions.as_array().unwrap().iter().map(|it| it["changes"][0]["line"].as_u64().unwrap());
    assert_eq!(
        BTreeSet::from_iter(lines),
        BTreeSet::from_iter(marked_lines(&fixture(source), "BUG"))
    );
    assert_eq!(suggestions[0]["complete"], true);
}

#[test]
fn when_its_time_runs_out_the_search_gives_its_best_so_far() {
    let (sandbox, source) = (Sandbox::new(), "causes/only_one_seed_ends.c");
    sandbox.build(source, "program", "");
    let run = |time| format!("--runs 1 --no-shrink --suggest --suggest-time {time} program");
    let report = sandbox.report(&run("3s"), 1);
    let suggestion = &report["findings"][0]["suggestion"];
    assert_eq!(
        column(&suggestion["changes"], "line"),
        json!(marked_lines(&fixture(source), "BUG"))
    );
    assert_eq!((&suggestion["complete"], &suggestion["executions"]), (&json!(false), &json!(0)));
    sandbox
        .run(&format!("c11run --seed 1 {}", run("0s")))
        .exits(1)
        .says("--suggest found no fix in 0 s")
        .says("make it acquire");
}
