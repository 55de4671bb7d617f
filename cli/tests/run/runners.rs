//! `explore=`, under runners that know nothing of c11trace.

use serde_json::json;

use crate::common::{Sandbox, column, fixture, marked_lines};

const EXPLORE: &str = "C11TRACE_OPTIONS='explore=30 seed=1'";

#[test]
fn a_program_shows_one_executions_output_and_then_the_report() {
    let sandbox = Sandbox::with("unruly");
    let ran = sandbox.run(&format!("{EXPLORE} ./unruly greet race")).exits(66);
    assert_eq!(ran.stdout, "out\n");
    assert!(
        ran.stderr.starts_with("c11run: found: data race")
            && ran.stderr.contains("\nerr\nerror[race]"),
        "{}",
        ran.stderr
    );
    let replay = ran.stderr.split_once("replay: ").unwrap().1.lines().next().unwrap();
    sandbox.run(replay).exits(1).says("the replay is exact");
    sandbox
        .run(&format!("{EXPLORE} ./unruly thread"))
        .exits(0)
        .complains("30 executions")
        .complains("No findings.");
    sandbox.run(&format!("{EXPLORE} ./unruly thread fail")).exits(66).complains("status 7");
    sandbox.run(&format!("{EXPLORE} TSAN_OPTIONS=exitcode=9 ./unruly race")).exits(9);
}

#[test]
fn a_program_with_no_thread_and_no_child_runs_once_and_keeps_its_status_and_output() {
    let sandbox = Sandbox::with("unruly");
    sandbox.run(&format!("{EXPLORE} ./unruly log fail")).exits(7);
    sandbox.run("test $(wc -l <log) = 1").exits(0);
    sandbox.run(&format!("{EXPLORE} ./unruly flood | cmp - <(./unruly flood)")).exits(0);
    sandbox.run(&format!("seq 5 | {EXPLORE} ./unruly cat | cmp - <(seq 5)")).exits(0);
    sandbox.run(&format!("{EXPLORE} ./unruly fork")).exits(0).complains("30 executions");
}

#[test]
fn under_a_time_a_small_test_is_explored_and_a_long_one_runs_to_its_end() {
    let sandbox = Sandbox::with("unruly");
    let small = sandbox.run("C11TRACE_OPTIONS=explore=2s ./unruly thread").exits(0);
    assert!(!small.stderr.contains("Explored 1 execution"), "{small:?}");
    // It also outlasts the limit for an execution that gets nowhere.
    let long = "C11TRACE_OPTIONS='explore=1ms timeout=1 soft_limits=1' ./unruly thread toil";
    sandbox.run(long).exits(0).complains("Explored 1 execution").complains("No findings.");
    sandbox.run(&format!("{long} race")).exits(66);
    sandbox.run("C11TRACE_OPTIONS=explore=soon ./unruly").exits(2).complains("such as 10s");
}

#[test]
fn what_was_not_judged_does_not_pass() {
    let line = "C11TRACE_OPTIONS='explore=2 max_trace=1K' ./unruly thread count";
    Sandbox::with("unruly").run(line).exits(2).complains("could not be judged whole");
}

#[test]
fn c11run_must_be_found_and_takes_more_flags() {
    let sandbox = Sandbox::with("unruly");
    sandbox.run(&format!("{EXPLORE} PATH=/nowhere ./unruly log")).exits(2).complains("not on PATH");
    assert_eq!(sandbox.list("."), ["unruly"]);
    sandbox
        .run(&format!("{EXPLORE} C11TRACE_C11RUN=$(which c11run) PATH= ./unruly race"))
        .exits(66);
    let line = r#"C11TRACE_OPTIONS="explore=3 c11run='--out \"my finds\"'" ./unruly race"#;
    sandbox.run(line).exits(66);
    assert_eq!(sandbox.list("my finds").len(), 1);
}

#[test]
fn make_check_fails_on_a_race() {
    let sandbox = Sandbox::new();
    let (makefile, sources) = (fixture("runners/Makefile"), fixture("run"));
    let make = format!(
        "{EXPLORE} make -f '{}' VPATH='{}' CC=c11cc check",
        makefile.display(),
        sources.display()
    );
    sandbox.run(&make).exits(0).says("out");
    sandbox
        .run(&format!("{make} DEEDS=race"))
        .exits(2)
        .complains("data race")
        .complains("Error 66");
}

#[test]
fn ctest_explores_every_test_however_it_was_registered() {
    let sandbox = Sandbox::new();
    let configure = format!("CXX=c11cxx cmake -S '{}' -B .", fixture("runners").display());
    sandbox.run(&format!("export {EXPLORE}; {configure} && cmake --build .")).exits(0);
    let ran = sandbox.run(&format!("{EXPLORE} ctest --output-on-failure")).exits(8);
    ran.says("5 tests failed out of 5").says("data race");

    // The races are in the children of the death tests, whose deaths are no findings.
    for (test, process) in [("Fast", "process +1,"), ("Threadsafe", "process deaths#1,")] {
        let flags = format!("--runs 5 deaths -- --gtest_filter=*.{test}");
        assert_eq!(column(&sandbox.report(&flags, 1)["findings"], "kind"), json!(["race"]));
        sandbox.run(&format!("c11run {flags}")).says(process);
    }
    let listed = sandbox.run("c11run --runs 500 -- ./deaths --gtest_list_tests").exits(0);
    assert!(listed.stdout.ends_with("Counts.\n  AreNotLost\n"), "{}", listed.stdout);

    let finding = &sandbox.report("--runs 100 deaths -- --gtest_filter=Counts.*", 1)["findings"][0];
    assert_eq!(finding["title"], "a check failed: Expected equality of these values");
    let line = marked_lines(&fixture("runners/deaths.cpp"), "FAILS")[0];
    assert_eq!(finding["sites"][0]["stack"][0]["line"], line);
    sandbox.run(&format!("c11analyze {}", finding["trace"])).exits(1).says("Which is: 1");
}

#[test]
fn death_tests_that_do_not_race_pass_in_both_styles() {
    let sandbox = Sandbox::new();
    sandbox.build("runners/deaths.cpp", "deaths", "-O0 -DFIXED");
    sandbox
        .run(&format!("{EXPLORE} ./deaths"))
        .exits(0)
        .says("[  PASSED  ] 3 tests")
        .complains("No findings.");
}
