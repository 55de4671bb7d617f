//! Which tests are explored, and what counts as a finding.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::project::{SHARED, items, json, line, line_of};

/// Explores a file of `ring/tests`, checks it against its marks, and gives the titles by test.
fn explore(file: &str, runs: u32) -> BTreeMap<String, String> {
    let report = json(
        &SHARED,
        1,
        &format!("cargo c11trace test --test {file} -- --no-shrink --runs {runs}"),
    );
    let text = |value: &Value| value.as_str().unwrap().to_owned();
    let names = items(&report, "tests").iter().map(|test| text(&test["name"]));
    let failing: Vec<String> = names.filter(|name| name.starts_with("fails_")).collect();
    let findings = items(&report, "findings");
    assert_eq!(Vec::from_iter(findings.iter().map(|it| text(&it["test"]))), failing);
    for (finding, test) in findings.iter().zip(&failing) {
        assert_eq!(finding["kind"], "assertion", "{finding:#}");
        let marked = line(&SHARED, &format!("ring/tests/{file}.rs"), test);
        assert_eq!(line_of(&finding["sites"][0]), marked, "{finding:#}");
    }
    failing.into_iter().zip(findings.iter().map(|it| text(&it["title"]))).collect()
}

#[test]
fn each_test_has_a_line_and_one_with_no_thread_runs_once() {
    SHARED.run("cargo c11trace test --lib -- --seed 1 --runs 100 --no-shrink").exits(1).says_all(
        &[
            "running 3 tests\n",
            "test tests::ignored ... ignored, too slow\n",
            "test tests::message_arrives ... FAILED (race)\n",
            "test tests::runs_as_under_cargo ... ok (1 execution)\n",
            "test result: FAILED. 1 passed; 1 failed; 1 ignored; 0 filtered out; 101 executions",
        ],
    );
}

#[test]
fn filters_and_ignore_choose_as_under_cargo() {
    let names = |status, line: &str| {
        let report = json(&SHARED, status, &format!("cargo c11trace test --lib {line} --runs 1"));
        Vec::from_iter(items(&report, "tests").iter().map(|test| test["name"].clone()))
    };
    assert_eq!(names(0, "--quiet under --"), ["tests::runs_as_under_cargo"]);
    assert_eq!(names(1, "-- --ignored"), ["tests::ignored"]);
    assert_eq!(names(1, "-- --include-ignored --skip message").len(), 2);
    assert_eq!(names(1, "-- --include-ignored --fail-fast"), ["tests::ignored"]);
    assert!(names(0, "-- --exact runs_as_under_cargo").is_empty());
    SHARED
        .run("cargo c11trace test --lib -- --list")
        .exits(0)
        .says_all(&["tests::ignored: test\n"]);
}

#[test]
fn the_standard_library_is_silent() {
    let report = json(
        &SHARED,
        0,
        "cargo c11trace test --test standard --test own_main -- --runs 200 --verify",
    );
    assert_eq!((items(&report, "tests").len(), &report["executions"]), (6, &1200.into()));
    for key in ["warnings", "not_judged", "caveats"] {
        assert!(items(&report, key).is_empty(), "{report:#}");
    }
}

#[test]
fn a_lone_weak_exchange_may_fail_and_the_ends_of_threads_are_not_ordered() {
    SHARED.run("cargo c11trace test --test quiet -- --seed 1 --no-shrink").exits(1).says_all(&[
        "test weak_exchange_alone ... FAILED (assertion)",
        "test after_another_thread_has_ended ... FAILED (race)",
    ]);
}

#[test]
fn hash_maps_follow_the_seed() {
    let line = "cargo c11trace test --test standard hash_order -- --runs 10 --outputs";
    let [first, second] = [(); 2].map(|()| json(&SHARED, 0, line));
    assert!(items(&first, "outputs").len() > 1, "{first:#}");
    assert_eq!(first["outputs"], second["outputs"]);
}

#[test]
fn a_panic_that_fails_the_test_is_an_assertion_where_it_began() {
    let titles = explore("panics", 30);
    for (test, message) in [
        ("fails_with_values_that_vary", "`left == right` failed; left: "),
        ("fails_in_a_scoped_thread", "in the thread"),
        ("fails_through_join", "no value"),
        ("fails_when_resumed", "resumed"),
        ("fails_where_it_cannot_unwind", "unsafe precondition"),
        ("fails_with_another_message", "something else"),
        ("fails_to_panic", "did not panic"),
        ("fails_with_an_error", "returned an error"),
    ] {
        assert!(titles[test].contains(message), "{titles:#?}");
    }
}

#[test]
fn volatile_reads_may_race_unless_they_are_made_plain() {
    assert_eq!(explore("volatile", 1000).len(), 1);
    let line = "cargo c11trace test --test volatile written_plainly -- --runs 100";
    assert!(json(&SHARED, 0, line)["caveats"].to_string().contains("volatile"));
    let plain = json(&SHARED, 1, &format!("{line} --volatile plain --no-shrink"));
    assert_eq!(plain["findings"][0]["kind"], "race");
}

#[test]
fn run_explores_a_program_with_its_arguments() {
    let line =
        "cargo c11trace run --example post -- --seed 1 --runs 100 --no-shrink --outputs -- 41";
    SHARED.run(line).exits(1).says_all(&["data race", "Some(41)", "None"]);
}

#[test]
fn a_compiler_fence_counts_only_after_a_locked_instruction() {
    assert_eq!(explore("fences", 200).len(), 1);
}
