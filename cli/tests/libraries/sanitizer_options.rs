//! Warnings in each command and format, and ThreadSanitizer's options.

use std::fs;
use std::path::Path;
use std::sync::LazyLock;

use libtest_mimic::Trial;
use serde_json::Value;

use crate::build::Build;
use crate::common::{Ran, Run, Sandbox, column};

const C11RUN: &str = "c11run";
const C11ANALYZE: &str = "c11analyze";

static PROGRAM: LazyLock<Build> =
    LazyLock::new(|| Build::new("sanitizer/alone/hazards.c", "gcc", false));

fn kinds(ran: &Ran, key: &str) -> Vec<String> {
    let mut kinds: Vec<String> = serde_json::from_value(column(&ran.json()[key], "kind")).unwrap();
    kinds.sort();
    kinds
}

/// `PROGRAM` in the line stands for the fixture.
fn run(sandbox: &Sandbox, path: impl AsRef<Path>, line: &str, variables: &[(&str, &str)]) -> Ran {
    let words = line
        .split(' ')
        .map(|word| if word == "PROGRAM" { PROGRAM.program() } else { word.as_ref() });
    let mut command = sandbox.command(path.as_ref());
    command.env("C11TRACE_C11RUN", env!("CARGO_BIN_EXE_c11run")).envs(variables.iter().copied());
    command.args(words).ran()
}

fn warnings_fail_only_when_denied() {
    let sandbox = Sandbox::new();
    run(&sandbox, PROGRAM.program(), "hazards", &[("C11TRACE_OPTIONS", "trace=t.c11trace")]);
    for (path, input) in [(C11RUN, "--runs 3 PROGRAM -- hazards"), (C11ANALYZE, "t.c11trace")] {
        for (flag, status, level, failures) in
            [("", 0, "warning", 0), ("--deny-warnings ", 1, "error", 2)]
        {
            let shown = |format: &str| {
                let done = run(&sandbox, path, &format!("{flag}--format {format} {input}"), &[]);
                assert_eq!(done.status, Some(status), "{format}: {}{}", done.stdout, done.stderr);
                done
            };
            let json = shown("json");
            assert_eq!(kinds(&json, "warnings"), ["lock-order", "thread-leak"]);
            assert!(kinds(&json, "findings").is_empty());
            let text = shown("text").stdout;
            assert!(text.contains("warning[lock-order]") && text.contains("2 warnings"), "{text}");
            assert_eq!(shown("sarif").json()["runs"][0]["results"][1]["level"], level);
            let junit = shown("junit").stdout;
            let junit = roxmltree::Document::parse(&junit).unwrap();
            assert_eq!(
                junit.descendants().filter(|it| it.has_tag_name("failure")).count(),
                failures
            );
            assert!(shown("html").stdout.contains("warning: thread-leak"));
            assert!(shown("dot").stdout.contains("can deadlock"));
        }
    }
}

fn options_and_suppressions_hide_warnings() {
    let sandbox = Sandbox::new();
    fs::write(sandbox.path("rules"), "thread:scenario_hazards\n").unwrap();
    for (variables, left) in [
        (&[("TSAN_OPTIONS", "detect_deadlocks=0")][..], &["thread-leak"][..]),
        (&[("TSAN_OPTIONS", "suppressions=rules")], &["lock-order"]),
        (&[("DEFAULTS", "suppressions=rules,detect_deadlocks=0")], &[]),
        (
            &[
                ("DEFAULTS", "detect_deadlocks=0"),
                ("TSAN_OPTIONS", "detect_deadlocks=1:report_thread_leaks=0"),
            ],
            &["lock-order"],
        ),
    ] {
        let explored =
            run(&sandbox, C11RUN, "--runs 3 --format json PROGRAM -- hazards", variables);
        assert_eq!(kinds(&explored, "warnings"), left, "{variables:?}");
        // The trace needs neither the variable nor the file.
        run(
            &sandbox,
            PROGRAM.program(),
            "hazards",
            &[variables, &[("C11TRACE_OPTIONS", "trace=t")]].concat(),
        );
        let elsewhere = Sandbox::new();
        fs::rename(sandbox.path("t"), elsewhere.path("t")).unwrap();
        assert_eq!(kinds(&run(&elsewhere, C11ANALYZE, "--format json t", &[]), "warnings"), left);
    }
}

fn options_shape_an_exploration() {
    for variable in ["TSAN_OPTIONS", "DEFAULTS"] {
        let sandbox = Sandbox::new();
        let options = (variable, "halt_on_error=1 exitcode=42 log_path=log history_size=7");
        let explored = run(&sandbox, C11RUN, "--runs 50 --format json PROGRAM -- race", &[options]);
        assert_eq!((explored.status, &explored.json()["executions"]), (Some(1), &Value::from(1)));
        assert_eq!(explored.stderr.matches("history_size").count(), 1, "{}", explored.stderr);
        assert!(explored.stderr.contains("exitcode, log_path"), "{}", explored.stderr);

        let own = run(
            &sandbox,
            PROGRAM.program(),
            "race",
            &[options, ("C11TRACE_OPTIONS", "explore=50")],
        );
        assert_eq!(
            (own.status, own.stderr.matches("history_size has no effect").count()),
            (Some(42), 1),
            "{}",
            own.stderr
        );
        let mut files = fs::read_dir(sandbox.path("")).unwrap().map(|entry| entry.unwrap().path());
        let log = files.find(|path| path.file_stem().is_some_and(|stem| stem == "log")).unwrap();
        assert!(
            fs::read_to_string(log).unwrap().contains("data race")
                && !own.stderr.contains("data race")
        );
    }
}

fn bad_options_are_refused() {
    let sandbox = Sandbox::new();
    for (options, cause) in
        [("halt_on_error=perhaps", "perhaps"), ("suppressions=missing", "missing")]
    {
        let done = run(&sandbox, C11RUN, "--runs 1 PROGRAM -- race", &[("TSAN_OPTIONS", options)]);
        assert_eq!(done.status, Some(2));
        assert!(
            done.stderr.contains("TSAN_OPTIONS") && done.stderr.contains(cause),
            "{}",
            done.stderr
        );
    }
}

fn threads_follow_the_stack_limit() {
    let sandbox = Sandbox::new();
    for (limit, status) in [(8 << 20, 1), (32 << 20, 0)] {
        let line = format!("--stack={limit}: {C11RUN} --runs 2 PROGRAM -- deep_stack");
        let done = run(&sandbox, "prlimit", &line, &[]);
        assert_eq!(done.status, Some(status), "{}{}", done.stdout, done.stderr);
    }
}

pub fn trials() -> Vec<Trial> {
    macro_rules! trials {
        ($($test:path),*) => {
            vec![$(Trial::test(concat!("sanitizer::", stringify!($test)), || {
                $test();
                Ok(())
            })),*]
        };
    }
    use crate::buffers::{
        every_row_touches_its_bytes, the_reference_lists_every_row,
        the_reference_lists_every_system_call,
    };
    trials![
        every_row_touches_its_bytes,
        the_reference_lists_every_row,
        the_reference_lists_every_system_call,
        warnings_fail_only_when_denied,
        options_and_suppressions_hide_warnings,
        options_shape_an_exploration,
        bad_options_are_refused,
        threads_follow_the_stack_limit
    ]
}
