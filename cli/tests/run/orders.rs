//! `--coverage` lists what the test shared, and `--weaken` what it needs.

use serde_json::{Value, json};

use crate::common::{FrontEnd, Run, Sandbox, column, fixture, marked_lines};

const HANDOVER: &str = "run/handover.cpp";

/// The lines of an LCOV file, with their counts.
fn counts(lcov: &str) -> Vec<(u64, u64)> {
    let records = lcov.lines().filter_map(|line| line.strip_prefix("DA:")?.split_once(','));
    records.map(|(line, count)| (line.parse().unwrap(), count.parse().unwrap())).collect()
}

fn expected_counts(source: &str, runs: u64) -> Vec<(u64, u64)> {
    let marked = |mark, count| {
        marked_lines(&fixture(source), mark).into_iter().map(move |line| (line, count))
    };
    let mut all = Vec::from_iter(marked("SHARED", runs).chain(marked("UNTESTED", 0)));
    all.sort_unstable();
    all
}

#[test]
fn coverage_is_the_same_under_every_front_end() {
    for front_end in [FrontEnd::Gcc, FrontEnd::Pass(22), FrontEnd::ClangHooks] {
        for level in ["-O0", "-O2"] {
            let sandbox = Sandbox::new().using(front_end);
            sandbox.build(HANDOVER, "program", level);
            sandbox
                .command("c11run")
                .args(["--runs=50", "--coverage=lines.info", "program"])
                .succeeds();
            assert_eq!(
                counts(&sandbox.read("lines.info")),
                expected_counts(HANDOVER, 50),
                "{level}"
            );
        }
    }
}

#[test]
fn coverage_lists_rusts_accesses_that_never_ran() {
    let sandbox = Sandbox::new().copying("run/unshared.rs");
    sandbox.run("c11run --runs 50 --coverage lines.info unshared.rs").exits(0);
    assert_eq!(counts(&sandbox.read("lines.info")), expected_counts("run/unshared.rs", 50));
}

#[test]
fn the_coverage_of_shards_adds_up() {
    let sandbox = Sandbox::new();
    sandbox.build(HANDOVER, "program", "");
    std::fs::create_dir(sandbox.path("lines")).unwrap();
    for shard in 1..=2 {
        sandbox
            .run(&format!("c11run --seed 1 --runs 25 --shard {shard}/2 --coverage lines program"))
            .exits(0);
    }
    let files = sandbox.list("lines");
    let [first, second] = [0, 1].map(|at| counts(&sandbox.read(&format!("lines/{}", files[at]))));
    let sums = first.iter().zip(second).map(|(first, second)| (first.0, first.1 + second.1));
    assert_eq!(Vec::from_iter(sums), expected_counts(HANDOVER, 50));
}

fn weakest(report: &Value) -> Value {
    column(&report["orders"], "weakest")
}

#[test]
fn each_order_goes_as_low_as_it_can() {
    let sandbox = Sandbox::new();
    sandbox.build(HANDOVER, "program", "");
    for mode in ["--runs 200", "--exhaustive"] {
        let report = sandbox.report(&format!("{mode} --weaken program"), 0);
        assert_eq!(
            weakest(&report),
            json!([null, "relaxed", "none", "release", "acquire", "relaxed"])
        );
        assert_eq!(report["orders_complete"], true);
        for needed in [3, 4] {
            let trace = report["orders"][needed]["breaks"]["trace"].as_str().unwrap();
            sandbox.run(&format!("c11analyze {trace}")).exits(1).says("data race on `letter`");
        }
    }
}

#[test]
fn the_patch_changes_only_what_was_shared_and_leaves_nothing_to_weaken() {
    let sandbox = Sandbox::new().copying(HANDOVER);
    sandbox.run("c11run --exhaustive --weaken --patch weaker.patch handover.cpp").exits(0);
    sandbox.run("patch -p1 -i weaker.patch").exits(0);
    let source = sandbox.read("handover.cpp");
    assert!(source.contains("sent.fetch_add(1);") && !source.contains("fence"), "{source}");
    sandbox
        .run("c11run --exhaustive --weaken handover.cpp")
        .exits(0)
        .says_all(&["Proved", "No order that"]);
}

#[test]
fn a_program_that_fails_as_written_is_not_weakened() {
    let sandbox = Sandbox::new();
    sandbox.build("programs/double_checked_locking_relaxed.cpp", "program", "");
    let report = sandbox.report("--runs 1000 --weaken program", 1);
    assert_eq!(report["findings"][0]["kind"], "race");
    assert!(report["orders"].as_array().is_none_or(Vec::is_empty), "{report:#}");
}
