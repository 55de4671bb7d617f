//! Scripts, and findings in processes other than the first.

use serde_json::json;

use crate::common::{Sandbox, column};

#[test]
fn each_program_of_a_script_is_judged_in_every_execution() {
    let sandbox = Sandbox::with("unruly");
    for body in [
        "./unruly thread; ./unruly race",
        "./unruly race; exec ./unruly",
        "./unruly race & ./unruly",
    ] {
        sandbox.script("both", body);
        let report = sandbox.report("--runs 6 both", 1);
        assert_eq!(column(&report["findings"], "kind"), json!(["race"]), "{body}");
        assert_eq!(column(&report["findings"], "count"), json!([6]), "{body}");
    }
    sandbox.script("both", "./unruly thread; ./unruly thread");
    sandbox.run("c11run --runs 6 both").exits(0).says("No findings.");
}

#[test]
fn a_programs_failure_counts_if_the_script_passes_it_on() {
    let sandbox = Sandbox::with("unruly");
    for (body, kinds) in [
        ("./unruly; ./unruly abort || exit", json!(["crash"])),
        ("! ./unruly abort && ./unruly", json!([])),
        ("./unruly; exit 5", json!(["exit-status"])),
    ] {
        sandbox.script("script", body);
        let report = sandbox.report("--runs 3 script", i32::from(kinds != json!([])));
        assert_eq!(column(&report["findings"], "kind"), kinds, "{body}");
    }
}

#[test]
fn a_finding_in_a_child_replays_and_shrinks() {
    let sandbox = Sandbox::with("unruly");
    sandbox.build("run/stale_payload.c", "stale_payload", "");
    sandbox.script("script", "./unruly thread; ./stale_payload; exit");
    for (program, arguments) in [("unruly", "-- thread fork handlers race"), ("script", "")] {
        let trace = sandbox.first_trace(&format!("--shrink {program} {arguments}"));
        let replay = &sandbox.report(&format!("--replay {trace} {program}"), 1)["replays"][0];
        assert_eq!(
            (&replay["status"], &replay["exact"]),
            (&json!("fails"), &json!(true)),
            "{replay}"
        );
        let ran = sandbox.run(&format!("c11run --replay {trace} --gdb {program}"));
        ran.exits(2).complains("only in an execution's first process");
    }
}

#[test]
fn exit_handlers_that_are_registered_among_threads_replay_exactly() {
    let sandbox = Sandbox::with("unruly");
    let trace = sandbox.first_trace("--strategy random unruly -- handlers race");
    sandbox.run(&format!("c11run --replay {trace} unruly")).exits(1).says("the replay is exact");
}

#[test]
fn a_result_in_sarif_has_a_place_even_where_the_finding_has_none() {
    let sandbox = Sandbox::with("unruly");
    sandbox.script("script", "./unruly; exit 5");
    for arguments in ["script", "unruly -- fail", "unruly -- kill"] {
        let log =
            sandbox.run(&format!("c11run --format sarif --runs 1 {arguments}")).exits(1).json();
        let place = &log["runs"][0]["results"][0]["locations"][0]["physicalLocation"];
        assert!(
            place["artifactLocation"]["uri"].as_str().is_some_and(|uri| !uri.is_empty()),
            "{log}"
        );
        assert!(place["region"]["startLine"].as_u64() >= Some(1), "{log}");
    }
}
