//! Places in S and holds are part of an execution: they replay, shrink, and decide what is suggested.

use std::fs;

use c11trace_format::{Action, Trace};
use serde_json::Value;

use crate::common::{Sandbox, column};

fn built(source: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.build(&format!("schedules/{source}"), "program", "");
    sandbox
}

/// The first finding, shrunk, once its trace has been seen to replay. Also gives its choices.
fn shrunk(sandbox: &Sandbox, arguments: &str) -> (Value, Vec<Action>) {
    let report =
        sandbox.report(&format!("--runs 5000 --fail-fast --shrink program {arguments}"), 1);
    let path = report["findings"][0]["trace"].as_str().unwrap();
    let again = sandbox.report(&format!("--replay {path} program"), 1);
    assert_eq!(again["replays"][0]["exact"], true, "{again}");
    let bytes = fs::read(sandbox.path(path)).unwrap();
    let script = Trace::open(&bytes).unwrap().ending.unwrap().script.unwrap();
    (report["findings"][0].clone(), script.iter().map(|choice| choice.action).collect())
}

#[test]
fn a_place_before_the_end_of_s_survives_shrinking_and_is_explained() {
    let sandbox = built("sc_counter_relaxed_payload.cpp");
    let (finding, actions) = shrunk(&sandbox, "");
    assert!(actions.iter().any(|action| matches!(action, Action::Insert(_))), "{actions:?}");
    assert!(actions.len() <= 8, "{actions:?}");
    let trace = finding["trace"].as_str().unwrap();
    let report = sandbox.run(&format!("c11analyze {trace}")).exits(1);
    report.says("earlier in the seq_cst order").says("put an acquire fence after it");
}

#[test]
fn the_model_of_the_paper_keeps_s_in_order() {
    built("sc_counter_relaxed_payload.cpp").report("--runs 500 --model cpp11 program", 0);
}

#[test]
fn a_hold_through_many_sleeps_is_one_choice() {
    let (_, actions) = shrunk(&built("holds.c"), "-- through_hundreds_of_short_sleeps");
    assert!(matches!(actions[..], [Action::Hold(_)]), "{actions:?}");
}

#[test]
fn a_seqlock_is_mended_with_fences_and_not_with_seq_cst() {
    let report = built("suggest_seq_cst_is_no_fix.cpp").report("--runs 500 --suggest program", 1);
    let orders = column(&report["findings"][0]["suggestion"]["changes"], "order");
    let mut orders: Vec<&str> = orders.as_array().unwrap().iter().flat_map(Value::as_str).collect();
    orders.sort_unstable();
    assert_eq!(orders, ["acquire", "release"]);
}

#[test]
fn a_program_that_runs_by_itself_is_not_hurried_into_failing() {
    let sandbox = built("time.c");
    for scenario in ["unless_that_pace_was_asked_for", "a_job_that_only_reads_is_no_spin"] {
        sandbox.run(&format!("C11TRACE_OPTIONS='seed=1 trace=t' ./program {scenario}")).exits(0);
    }
}

#[test]
fn a_promise_survives_shrinking_and_its_store_is_mended_by_a_release() {
    let sandbox = built("promises.c");
    let (finding, actions) = shrunk(&sandbox, "-- in_another_function");
    assert_eq!(
        actions.iter().filter(|it| matches!(it, Action::Promise(_))).count(),
        1,
        "{actions:?}"
    );
    let trace = finding["trace"].as_str().unwrap();
    sandbox
        .run(&format!("c11analyze {trace}"))
        .exits(1)
        .says("load buffering")
        .says("make it release");
    let report = sandbox.report("--suggest program -- in_another_function", 1);
    assert_eq!(report["findings"][0]["suggestion"]["changes"].as_array().unwrap().len(), 1);
}

#[test]
fn a_saved_promise_brings_no_value_from_thin_air_into_a_changed_program() {
    let sandbox = Sandbox::new();
    let source = fs::read_to_string(crate::common::fixture("schedules/promises.c")).unwrap();
    let build = |source: &str| {
        fs::write(sandbox.path("program.c"), source).unwrap();
        sandbox.run("c11cc -g -O1 -pthread program.c -o program").exits(0);
    };
    build(&source);
    let (finding, _) = shrunk(&sandbox, "-- in_another_function");
    build(&source.replace(
        "(in_another_function) seen = LOAD(slot), hand_back()",
        "(in_another_function) seen = LOAD(slot), STORE(taken, seen)",
    ));
    sandbox.report(&format!("--replay {} program", finding["trace"]), 0);
}
