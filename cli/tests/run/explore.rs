//! Budgets, seeds, the portfolio and the report of an exploration.

use std::collections::BTreeSet;
use std::fs;

use c11trace_format::options::Strategy;
use c11trace_format::{Options, Trace};
use serde_json::{Value, json};

use crate::common::{Sandbox, column, fixture};

#[test]
fn a_correct_program_shows_its_outputs_and_leaves_no_file() {
    let sandbox = Sandbox::with("store_buffering");
    let report = sandbox.report("--runs 600 --outputs --verify store_buffering", 0);
    let mut outputs: Vec<String> =
        serde_json::from_value(column(&report["outputs"], "stdout")).unwrap();
    outputs.sort();
    assert_eq!(outputs, ["0 0\n", "0 1\n", "1 0\n", "1 1\n"]);
    let counts: Vec<u64> = serde_json::from_value(column(&report["outputs"], "count")).unwrap();
    assert_eq!(counts.iter().sum::<u64>(), 600);
    assert_eq!((&report["behaviours"], &report["saturated"]), (&json!(4), &json!(true)));
    assert_eq!(sandbox.list("."), ["store_buffering"]);
}

#[test]
fn the_summary_says_what_was_explored() {
    let sandbox = Sandbox::with("store_buffering");
    let ran = sandbox.run("c11run --seed 5 --runs 1000 --model cpp11 ./store_buffering").exits(0);
    assert_eq!(ran.stderr, "", "progress is for terminals");
    ran.says("Explored 1,000 executions under cpp11")
        .says("(--seed 5)")
        .says("4 distinct behaviours; none was new")
        .says("No findings.");
    sandbox.build("run/stale_payload.c", "busy", "-DFIXED");
    sandbox.run("c11run --seed 5 --runs 100 ./busy").exits(0).says("still turning up");
    sandbox
        .run("c11run --seed 5 --runs 100 --set window=1 ./busy")
        .exits(0)
        .says("the window dropped");
}

#[test]
fn progress_is_drawn_on_a_terminal() {
    let line = "TERM=xterm script -qec 'stty cols 80; c11run --time 1 ./store_buffering' /dev/null";
    Sandbox::with("store_buffering").run(line).exits(0).says("Exploring").says("0 buggy");
}

#[test]
fn findings_and_their_traces_are_the_same_at_any_number_of_jobs() {
    let sandbox = Sandbox::with("stale_payload");
    sandbox.build("run/two_races.c", "two_races", "");
    for arguments in ["stale_payload", "two_races", "--fail-fast stale_payload"] {
        let [one, two, five] = [1, 2, 5].map(|jobs| {
            let report = sandbox.report(&format!("--runs 1200 --jobs {jobs} {arguments}"), 1);
            let read = |name| fs::read(sandbox.path("c11trace-findings").join(name)).unwrap();
            let traces: Vec<_> = sandbox.list("c11trace-findings").into_iter().map(read).collect();
            fs::remove_dir_all(sandbox.path("c11trace-findings")).unwrap();
            (report, traces)
        });
        assert_eq!((&one.0, &one.0), (&two.0, &five.0), "{arguments}");
        assert!(one.1 == two.1 && one.1 == five.1, "{arguments}: the traces differ");
    }
}

#[test]
fn each_finding_is_reported_once_with_its_count() {
    let report = Sandbox::with("two_races").report("--runs 300 two_races", 1);
    assert_eq!(column(&report["findings"], "kind"), json!(["race", "race"]));
    assert_eq!((&report["executions"], &report["buggy_executions"]), (&json!(300), &json!(300)));
    assert_eq!(
        (&report["findings"][0]["count"], &report["findings"][0]["seed"]),
        (&json!(300), &json!(1))
    );
    assert!((1..300).contains(&report["findings"][1]["count"].as_u64().unwrap()));
}

#[test]
fn fail_fast_stops_at_the_first_buggy_execution() {
    let report = Sandbox::with("stale_payload").report("--runs 5000 --fail-fast stale_payload", 1);
    assert_eq!(report["buggy_executions"], 1);
    assert_eq!(report["executions"], report["findings"][0]["seed"]);
}

#[test]
fn a_drawn_seed_is_reported_and_repeats_the_exploration() {
    let sandbox = Sandbox::with("store_buffering");
    let explore = |flags: &str| {
        let line = format!("c11run --format json --runs 200 --outputs {flags} store_buffering");
        sandbox.run(&line).exits(0).json()
    };
    let first = explore("");
    assert_ne!(first["seed"], explore("")["seed"]);
    assert_eq!(first, explore(&format!("--seed {}", first["seed"])));
}

/// The options of the execution behind a report's first finding.
fn options_of(sandbox: &Sandbox, report: &Value) -> Options {
    let bytes = fs::read(sandbox.path(report["findings"][0]["trace"].as_str().unwrap())).unwrap();
    Trace::open(&bytes).unwrap().header.options.parse().unwrap()
}

#[test]
fn the_portfolio_uses_every_strategy_unless_one_is_named() {
    let sandbox = Sandbox::with("unruly");
    let strategy = |flags: String| {
        let report = sandbox.report(&format!("--runs 1 {flags} unruly -- fail"), 1);
        options_of(&sandbox, &report).strategy
    };
    let used: BTreeSet<_> = (1..=100).map(|seed| strategy(format!("--seed {seed}"))).collect();
    assert_eq!(Vec::from_iter(used), Strategy::ALL[1..]);
    assert!((1..=5).all(|seed| strategy(format!("--seed {seed} --strategy pos")) == Strategy::Pos));
}

#[test]
fn flags_override_the_environment() {
    let sandbox = Sandbox::with("unruly");
    let line = "C11TRACE_OPTIONS='cpus=6 seed=9 model=cpp11 window=99 trace=t' c11run --runs 1 \
                --format json --outputs --model cpp20 --set window=7 unruly -- cpus fail";
    let report = sandbox.run(line).exits(1).json();
    assert_eq!(report["outputs"][0]["stdout"], "6\n");
    let Options { seed, model, window, max_steps, timeout, .. } = options_of(&sandbox, &report);
    assert_eq!((seed, &*model.to_string(), window), (Some(9), "cpp20", 7));
    assert_eq!((max_steps, timeout), (50_000_000, 60));
}

#[test]
fn volatile_accesses_take_the_order_that_is_asked_for() {
    let sandbox = Sandbox::with("volatile_flag");
    sandbox.report("--runs 200 --volatile acq_rel volatile_flag", 0);
    sandbox.report("--runs 200 --volatile relaxed volatile_flag", 1);
}

#[test]
fn suppressed_findings_are_counted_and_do_not_fail() {
    let sandbox = Sandbox::with("two_races");
    fs::write(sandbox.path("one"), "race:^always$\n").unwrap();
    fs::write(sandbox.path("other"), "race:sometimes\n").unwrap();
    let report = sandbox.report("--runs 200 --suppressions one two_races", 1);
    assert_eq!(column(&report["findings"], "count"), json!([report["buggy_executions"]]));
    assert_eq!(report["suppressed"], json!({"race:^always$": 1}));
    let line = "c11run --runs 200 --out none --fail-fast --suppressions one --suppressions other two_races";
    sandbox
        .run(line)
        .exits(0)
        .says("200 executions")
        .says("Suppressed 1 finding by race:sometimes");
    assert!(!sandbox.path("none").exists());
}

#[test]
fn a_suppression_for_one_caller_does_not_hide_another() {
    let sandbox = Sandbox::with("one_setter_two_callers");
    for caller in ["set_left", "set_right"] {
        fs::write(sandbox.path("rules"), format!("race:{caller}")).unwrap();
        let report = sandbox.report("--runs 100 --suppressions rules one_setter_two_callers", 1);
        assert!((1..100).contains(&report["buggy_executions"].as_u64().unwrap()), "{caller}");
    }
}

#[test]
fn every_format_reports_the_finding() {
    let sandbox = Sandbox::with("two_races");
    for (format, mark) in [
        ("text", "c11run --replay"),
        ("html", "<html"),
        ("dot", "digraph"),
        ("sarif", "2.1.0"),
        ("junit", "<failure"),
    ] {
        let ran = sandbox.run(&format!("c11run --runs 5 --format {format} two_races"));
        ran.exits(1).says(mark).says("always");
    }
}

#[test]
fn sources_are_compiled_and_their_findings_outlive_the_build() {
    let sandbox = Sandbox::new();
    fs::copy(fixture("run/stale_payload.c"), sandbox.path("it's mine.c")).unwrap();
    sandbox.report("--runs 300 --cflags '-DFIXED -O2' \"it's mine.c\"", 0);
    let report =
        sandbox.report("--runs 5000 --fail-fast --cflags -O0 --out 'a $b' \"it's mine.c\"", 1);
    sandbox.run(report["findings"][0]["replay"].as_str().unwrap()).exits(1).says("is exact");
    fs::remove_file(sandbox.path("it's mine.c")).unwrap();
    sandbox.run("c11analyze 'a $b'").exits(1).says("// ASSERT");
}

#[test]
fn c_and_cxx_sources_can_be_mixed() {
    let sandbox = Sandbox::new();
    fs::write(
        sandbox.path("part.c"),
        "int class(void) { return 5; }\nint five(void) { return class(); }\n",
    )
    .unwrap();
    fs::write(
        sandbox.path("main.cc"),
        "extern \"C\" int five();\nint main() { return five() - 5; }\n",
    )
    .unwrap();
    assert_eq!(sandbox.report("--runs 3 part.c main.cc", 0)["executions"], 3);
}

#[test]
fn a_launcher_may_put_the_program_after_the_dashes_and_a_script_may_start_it() {
    let sandbox = Sandbox::with("unruly");
    sandbox.script("wrapper", r#"echo setting up; ./unruly "$@""#);
    let report = sandbox.report("--runs 9 --outputs -- ./wrapper cpus --jobs fail", 1);
    assert_eq!(report["outputs"], json!([{"stdout": "setting up\n4\n", "count": 9}]));
    assert_eq!(report["findings"][0]["kind"], "exit-status");
}

#[test]
fn shards_run_by_gnu_parallel_share_no_seed_and_merge_without_duplicates() {
    let sandbox = Sandbox::with("two_races");
    let line = "HOME=\"$PWD\" parallel --will-cite -k c11run --format json --seed 100 --runs 60 \
                --jobs 1 --shard {}/3 --out found/{} ./two_races '>' {}.json ::: 1 2 3";
    // Its status is the number of jobs that failed.
    sandbox.run(line).exits(3);
    for shard in 1..=3 {
        let report = sandbox.run(&format!("cat {shard}.json")).json();
        let seeds: Vec<u64> = serde_json::from_value(column(&report["findings"], "seed")).unwrap();
        assert_eq!((seeds.len(), seeds[0], seeds[1] % 3), (2, 99 + shard, shard % 3));
    }
    let merged = sandbox.run("c11analyze --format sarif found").exits(1).json();
    assert_eq!(merged["runs"][0]["results"].as_array().unwrap().len(), 2);
}
