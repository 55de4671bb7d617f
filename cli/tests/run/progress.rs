//! Limits end an execution with no false finding, lose no true one, and leave what replays.

use serde_json::{Value, json};

use crate::common::{Sandbox, column};

fn kinds(report: &Value) -> Value {
    column(&report["findings"], "kind")
}

#[test]
fn one_hang_is_one_finding() {
    let report = Sandbox::with("soak").report("--runs 40 soak -- hang_in_a_helper", 1);
    assert_eq!((kinds(&report), &report["buggy_executions"]), (json!(["timeout"]), &json!(40)));
}

#[test]
fn an_execution_that_was_cut_off_is_not_run_again_without_a_limit() {
    let report = Sandbox::with("soak").report("--time 1 --jobs 1 soak -- race_beside_timeouts", 1);
    assert_eq!(kinds(&report), json!(["race"]));
}

#[test]
fn a_race_outlives_a_failure_that_cannot_be_confirmed() {
    let line = "--time 4 --jobs 1 soak -- race_and_failure_after_a_sleep";
    let report = Sandbox::with("soak").report(line, 1);
    assert_eq!(kinds(&report), json!(["race"]));
    assert!(report["errors"].to_string().contains("true pace"), "{report}");
}

#[test]
fn a_kill_at_the_time_limit_is_no_crash() {
    let sandbox = Sandbox::with("soak");
    assert_eq!(kinds(&sandbox.report("--runs 1 --timeout 1 soak -- deaf", 2)), json!([]));
    let ran = sandbox.run("c11run --runs 1 --format json soak -- reads_its_own_output");
    assert_eq!(kinds(&ran.json()), json!([]));
}

#[test]
fn an_endless_test_is_not_repeated_for_long() {
    let report =
        Sandbox::with("soak").report("--runs 500 --jobs 4 --timeout 1 --no-shrink soak -- idle", 1);
    assert!(report["executions"].as_u64().unwrap() <= 12, "{report}");
    assert!(report["not_judged"].to_string().contains("no more were started"), "{report}");
}

#[test]
fn one_limit_leaves_the_other_soft() {
    let sandbox = Sandbox::with("unruly");
    let soft = "--set 'max_steps=150000 timeout=1 soft_limits=1'";
    sandbox.report(&format!("--runs 1 {soft} --timeout 10m unruly -- count"), 0);
    sandbox.report(&format!("--runs 1 {soft} --max-steps 0 unruly -- spin"), 2);
}

#[test]
fn what_the_watchdog_has_interrupted_replays() {
    let sandbox = Sandbox::new();
    sandbox.build("progress/computing.c", "program", "");
    for scenario in ["stale_read_after_work", "plain_spin", "plain_spin_that_counts"] {
        let trace = sandbox.first_trace(&format!("--no-shrink program -- {scenario}"));
        let replay = sandbox.report(&format!("--replay {trace} program -- {scenario}"), 1);
        assert_eq!(column(&replay["replays"], "exact"), json!([true]), "{scenario}");
    }
}
