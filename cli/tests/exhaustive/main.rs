//! `c11run --exhaustive`: what it proves, what it finds, and what it does not call a proof.

mod brute_force;
#[path = "../common/mod.rs"]
mod common;
mod random_programs;
mod reorderings;
mod whole_programs;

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

/// Each function of a fixture that has a comment to itself, by name, with that comment.
fn scenarios(source: &str) -> Vec<(String, String)> {
    let text = std::fs::read_to_string(fixture(source)).unwrap();
    let lines: Vec<&str> = text.lines().collect();
    let scenarios = Vec::from_iter(lines.windows(2).filter_map(|pair| {
        let name = pair[1].strip_suffix("() {")?.split_once(' ')?.1;
        Some((name.to_owned(), pair[0].strip_prefix("// ")?.to_owned()))
    }));
    assert_eq!(
        scenarios.len(),
        text.matches("  SCENARIO(").count() + text.matches("\" => ").count()
    );
    scenarios
}

#[test]
fn everyday_tests_are_proved_in_few_executions() {
    let sandbox = built("proofs/everyday.cpp", "");
    let rust = fixture("proofs/everyday.rs").display().to_string();
    for (source, program) in [("proofs/everyday.cpp", "./program"), ("proofs/everyday.rs", &rust)] {
        for (name, most) in scenarios(source) {
            let report =
                sandbox.report(&format!("--exhaustive --runs {most} {program} -- {name}"), 0);
            assert_eq!(report["complete"], true, "{name}");
        }
    }
}

#[test]
fn no_reduction_hides_a_bug() {
    for level in ["-O0", "-O2"] {
        let sandbox = built("proofs/disproved.cpp", level);
        for (name, kind) in scenarios("proofs/disproved.cpp") {
            let report =
                sandbox.report(&format!("--exhaustive --fail-fast ./program -- {name}"), 1);
            assert_eq!(column(&report["findings"], "kind"), json!([kind]), "{name} {level}");
            assert!(!report["left_out"].to_string().contains("sampling"), "{name} {level}");
        }
    }
}

#[test]
fn an_object_that_was_not_instrumented_is_no_proof() {
    let sandbox = Sandbox::new();
    sandbox.write("plain.c", "int ticket(void) { static _Atomic int next; return next++; }");
    sandbox.run("cc -c plain.c").exits(0);
    sandbox.build("proofs/two_counters.c", "program", "plain.o");
    sandbox.run("c11run --exhaustive --runs 50 ./program").exits(2).complains("did not instrument");
}

#[test]
fn the_librarys_waits_and_loops_give_exactly_their_results() {
    let scenarios = scenarios("proofs/library.cpp");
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
        ("hidden_count", "(`rand`, in main at"),
        ("shared_stream", "getc`, in other at"),
        ("seen_turns", "how long it has waited"),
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
    let assumptions = prove(&sandbox, "./program -- nothing")["assumptions"].take();
    let assumptions: Vec<String> = serde_json::from_value(assumptions).unwrap();
    assert!(assumptions.contains(&"no reuse of freed blocks".to_owned()));
    let ran = sandbox.run("c11run --exhaustive ./program -- nothing").exits(0);
    let text = Vec::from_iter(ran.stdout.split_whitespace()).join(" ");
    assert!(text.contains("Proved: no execution fails, assuming this input, this binary, "));
    assert!(assumptions.iter().all(|it| text.contains(it)), "{text}");
}

#[test]
fn a_budget_ends_the_search_with_an_estimate_and_shards_divide_it() {
    let sandbox = built("proofs/twelve_readers.c", "");
    let ran = sandbox.run("c11run --exhaustive --runs 3000 ./program").exits(2);
    assert!(!ran.stdout.contains("Proved"));
    ran.complains("stopped after 3,000 executions of about").complains("fewer threads");

    let sandbox = built("proofs/many_tickets.c", "");
    let reach = |runs| {
        let report = sandbox.report(&format!("--exhaustive --runs {runs} ./program"), 2);
        report["complete_up_to"].as_u64().unwrap()
    };
    assert!(reach(3500) < reach(10_000));
    sandbox.run("c11run --exhaustive --runs 4000 ./program").exits(2).says("That is no proof. But");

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
