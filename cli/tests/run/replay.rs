//! Replaying, debugging and shrinking a saved execution.

use std::fs;

use c11trace_format::{Counts, Trace};
use serde_json::json;

use crate::common::{Header, Sandbox, column, fixture, marked_lines, programs_in};

#[test]
fn every_finding_of_the_buggy_programs_replays_twenty_times_of_twenty() {
    let mut sources = programs_in("programs");
    sources.retain(|source| Header::only_case(source).expect != "clean");
    assert!(sources.len() >= 12);
    for source in sources {
        let (sandbox, name) = (Sandbox::new(), source.file_name().unwrap().display());
        sandbox.build(&format!("programs/{name}"), "program", "");
        let report = sandbox.report("--runs 1000 program", 1);
        for finding in report["findings"].as_array().unwrap() {
            for attempt in 0..20 {
                // Another size of environment moves the main thread's stack.
                let padding = "x".repeat(24 * attempt);
                let line = format!(
                    "PADDING={padding} {} --format json",
                    finding["replay"].as_str().unwrap()
                );
                let again = sandbox.run(&line).exits(1).json();
                assert_eq!(again["replays"][0]["exact"], true, "{name}: {}", again["replays"]);
                let ids = column(&again["findings"], "id");
                assert!(ids.as_array().unwrap().contains(&finding["id"]), "{name}");
            }
        }
    }
}

#[test]
fn a_standalone_run_replays_with_its_arguments() {
    let sandbox = Sandbox::with("unruly");
    sandbox.run("C11TRACE_OPTIONS=trace=t.c11trace ./unruly race fail").exits(7);
    let report = sandbox.report("--replay t.c11trace unruly", 1);
    assert_eq!(column(&report["findings"], "kind"), json!(["race", "exit-status"]));
    assert_eq!(report["replays"][0]["exact"], true);
    assert_eq!(sandbox.list("."), ["t.c11trace", "unruly"]);
}

#[test]
fn an_execution_with_no_script_replays_from_its_seed() {
    let sandbox = Sandbox::with("stale_payload");
    let bytes = fs::read(sandbox.path(&sandbox.first_trace("--no-shrink stale_payload"))).unwrap();
    let mut trace = Trace::open(&bytes).unwrap();
    trace.ending.as_mut().unwrap().script = None;
    trace.save(fs::File::create(sandbox.path("t")).unwrap()).unwrap();
    sandbox
        .run("c11run --replay t stale_payload")
        .exits(1)
        .says("still fails: the replay is exact");
}

#[test]
fn a_replay_that_diverges_says_where() {
    let sandbox = Sandbox::with("unruly");
    let trace = sandbox.first_trace("unruly -- race");
    let ran = sandbox.run(&format!("c11run --replay {trace} unruly -- cpus")).exits(2);
    ran.says("no longer applies: the replay diverged at event").says("unruly.c:");

    fs::write(sandbox.path("marker"), "").unwrap();
    let trace = sandbox.first_trace("unruly -- fail-if-marked");
    fs::remove_file(sandbox.path("marker")).unwrap();
    sandbox.run(&format!("c11run --replay {trace} unruly")).exits(2).says("diverged");
}

/// What gdb prints for the selected frame and its callers.
fn debug(sandbox: &Sandbox, trace: &str, rest: &str) -> String {
    let gdb = r"--gdb=-nx --gdb=-batch --gdb=-ex --gdb='echo SELECTED\n' --gdb=-ex --gdb=frame --gdb=-ex --gdb=bt";
    sandbox.run(&format!("c11run --replay {trace} {gdb} {rest}")).exits(1).stdout
}

#[track_caller]
fn assert_selects(output: &str, source: &str, mark: &str) {
    let frame = output.split_once("SELECTED\n").unwrap().1.lines().next().unwrap();
    let lines = marked_lines(&fixture(source), mark);
    assert!(lines.iter().any(|line| frame.ends_with(&format!("{source}:{line}"))), "{output}");
}

#[test]
fn gdb_stops_at_the_racing_access_with_the_same_arguments_and_stdin() {
    let sandbox = Sandbox::with("two_races");
    fs::write(sandbox.path("input"), "typed").unwrap();
    let trace = sandbox.first_trace("two_races -- 'a  $(touch x) \"b' <input");
    let output = debug(&sandbox, &trace, "two_races <input");
    assert_selects(&output, "run/two_races.c", "ALWAYS");
    assert!(output.contains("[a  $(touch x) \"b]typed"), "{output}");
    assert_eq!(sandbox.list("."), ["c11trace-findings", "input", "two_races"]);
}

#[test]
fn gdb_stops_at_the_failed_assertion() {
    let sandbox = Sandbox::with("stale_payload");
    let output = debug(&sandbox, &sandbox.first_trace("stale_payload"), "stale_payload");
    assert_selects(&output, "run/stale_payload.c", "ASSERT");
}

fn counts(sandbox: &Sandbox, trace: &str) -> Counts {
    Trace::open(&fs::read(sandbox.path(trace)).unwrap()).unwrap().ending.unwrap().counts
}

#[test]
fn shrinking_leaves_the_one_stale_read_that_matters() {
    let sandbox = Sandbox::with("stale_payload");
    let original =
        sandbox.first_trace("--no-shrink --strategy random --set reads=uniform stale_payload");
    let report = sandbox.report(&format!("--replay {original} --shrink stale_payload"), 1);
    let finding = &report["findings"][0];
    let (before, after) =
        (counts(&sandbox, &original), counts(&sandbox, finding["trace"].as_str().unwrap()));
    assert!(before.switches > 10 && before.stale_reads > 1, "{before:?}");
    assert!(after.switches <= 3 && after.stale_reads == 1, "{after:?}");
    let figures = json!({"switches": [before.switches, after.switches], "stale_reads": [before.stale_reads, 1]});
    assert_eq!(finding["shrunk"], figures);
    sandbox.run(finding["replay"].as_str().unwrap()).exits(1).says("is exact");
    sandbox
        .run("c11run --seed 1 --runs 1000 --shrink stale_payload")
        .exits(1)
        .says("and 1 stale read");
}
