//! `c11run --exhaustive`: what it proves, what it finds, and what it does not call a proof.

mod brute_force;
#[path = "../common/mod.rs"]
mod common;
mod random_programs;
mod reorderings;

use std::collections::BTreeSet;

use common::{Header, Sandbox, column, fixture};
use serde_json::{Value, json};

fn outputs(report: &Value) -> BTreeSet<String> {
    let rows = report["outputs"].as_array().unwrap().iter();
    rows.map(|row| row["stdout"].as_str().unwrap().to_owned()).collect()
}

fn built(source: &str, flags: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.build(source, "program", flags);
    sandbox
}

#[track_caller]
fn prove(sandbox: &Sandbox, arguments: &str) -> Value {
    let report = sandbox.report(&format!("--exhaustive --outputs --verify {arguments}"), 0);
    assert_eq!(
        (&report["complete"], &report["left_out"]),
        (&json!(true), &json!([])),
        "{arguments}"
    );
    report
}

#[test]
fn each_graph_is_run_about_once() {
    for name in ["mailbox", "six_on_a_mutex", "spin_lock", "strangers", "two_counters"] {
        let source = format!("proofs/{name}.c");
        let report = prove(&built(&source, ""), "./program");
        let Header { graphs, cases, .. } = Header::of(&fixture(&source));
        assert_eq!(Some(outputs(&report).len().to_string()), cases[0].outputs, "{name}");
        let most = if graphs == Some(0) { 20_000 } else { 2 * graphs.unwrap() };
        assert!(report["executions"].as_u64().unwrap() <= most, "{name}: {}", report["executions"]);
    }
}

#[test]
fn the_librarys_waits_and_loops_give_exactly_their_results() {
    let text = std::fs::read_to_string(fixture("proofs/library.cpp")).unwrap();
    let lines: Vec<&str> = text.lines().collect();
    let scenarios = lines.windows(2).filter_map(|pair| {
        Some((pair[1].strip_prefix("int ")?.strip_suffix("() {")?, pair[0].strip_prefix("// ")?))
    });
    let scenarios: Vec<_> = scenarios.collect();
    assert_eq!(scenarios.len(), text.matches("  SCENARIO(").count());
    for level in ["-O0", "-O2"] {
        let sandbox = built("proofs/library.cpp", level);
        for (name, results) in &scenarios {
            let report = prove(&sandbox, &format!("./program -- {name}"));
            assert_eq!(
                outputs(&report),
                results.split(' ').map(Into::into).collect(),
                "{name} {level}"
            );
        }
    }
}

#[test]
fn classic_bugs_are_found_and_replay_and_their_fixes_are_proved() {
    for name in [
        "seqlock_missing_fences.cpp",
        "treiber_stack_frees_too_early.cpp",
        "work_stealing_missing_release.cpp",
        "lost_wakeup_store_buffering.c",
    ] {
        let source = format!("programs/{name}");
        let sandbox = built(&source, "");
        let report = sandbox.report("--exhaustive --fail-fast --shrink ./program", 1);
        assert_eq!(report["complete"], false);
        let finding = &report["findings"][0];
        assert_eq!(finding["kind"], Header::only_case(&fixture(&source)).expect, "{name}");
        let replay = sandbox.report(&format!("--replay {} ./program", finding["trace"]), 1);
        assert_eq!(column(&replay["replays"], "exact"), json!([true]), "{name}");
        prove(&built(&source, "-DFIXED"), "./program");
    }
}

#[test]
fn what_is_left_out_is_named_and_is_no_proof() {
    let sandbox = built("proofs/unprovable.c", "");
    for (scenario, reason) in [
        ("pipe", "does not model"),
        ("random", "random numbers (in main at"),
        ("child", "more than one process"),
        ("counter_file", "not deterministic"),
        ("two_sizes", "two sizes"),
        ("counted_spin", "bound of 2000 events"),
        ("hidden_count", "state that cannot be seen"),
        ("timeouts", "--timeouts"),
    ] {
        let report = sandbox.report(&format!("--exhaustive ./program -- {scenario}"), 2);
        assert_eq!(report["complete"], false, "{scenario}");
        assert!(
            report["left_out"].to_string().contains(reason),
            "{scenario}: {}",
            report["left_out"]
        );
    }
    prove(&sandbox, "--timeouts 4 ./program -- timeouts");
    let hang = sandbox.report("--exhaustive ./program -- hang", 1);
    assert_eq!(column(&hang["findings"], "kind"), json!(["timeout"]));
    sandbox.run("c11run --exhaustive --model cpp11 ./program").exits(2).complains("cpp20");
    sandbox.run("c11run --exhaustive ./program -- nothing").exits(0).says(
        "Proved: no execution fails, assuming this input, this binary and at most 1 spurious",
    );
}

#[test]
fn a_budget_ends_the_search_with_an_estimate_and_shards_divide_it() {
    let sandbox = built("proofs/twelve_readers.c", "");
    let ran = sandbox.run("c11run --exhaustive --runs 3000 ./program").exits(2);
    assert!(!ran.stdout.contains("Proved"));
    ran.complains("stopped after 3,000 executions of about").complains("fewer threads");

    let sandbox = built("proofs/seven_tickets.c", "");
    let shard =
        |number| sandbox.report(&format!("--exhaustive --outputs --shard {number}/2 ./program"), 0);
    let shards = [shard(1), shard(2)];
    for report in &shards {
        assert_eq!(report["complete"], false);
        assert!(outputs(report).len() < 4000);
    }
    assert_eq!(shards.iter().flat_map(outputs).collect::<BTreeSet<_>>().len(), 5040);
}

#[test]
fn the_search_is_the_same_at_any_number_of_jobs() {
    let sandbox = built("proofs/two_counters.c", "");
    let seen =
        |jobs| sandbox.report(&format!("--exhaustive --outputs --runs 400 -j {jobs} ./program"), 2);
    assert_eq!(seen(1)["outputs"], seen(3)["outputs"]);
}

#[test]
fn a_suggestion_is_proved() {
    let sandbox = built("programs/lost_wakeup_store_buffering.c", "");
    sandbox
        .run("c11run --exhaustive --suggest ./program")
        .exits(1)
        .says("as an exhaustive search of");
}
