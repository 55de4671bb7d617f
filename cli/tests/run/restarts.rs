//! Forks, snapshots and resets in place give the same executions, and the cheaper ways are taken.

use std::fs;
use std::process::Stdio;
use std::time::Duration;

use c11trace_format::control::STOP_SIGNAL;
use serde_json::{Value, json};

use crate::common::{Ran, Sandbox, column};

const RUNS: usize = 100;

fn sandbox() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.build("run/restarts.cpp", "restarts", "");
    fs::write(sandbox.path("input"), "abc").unwrap();
    sandbox
}

fn explore(sandbox: &Sandbox, way: &str, flags: &str, words: &str, status: i32) -> Value {
    // The size of the environment moves the arguments, whose addresses are in the trace.
    let padding = "-".repeat(8 - way.len());
    let line = format!(
        "rm -rf found; PADDING={padding} C11TRACE_RESTART={way} c11run --format json --seed 1 --jobs 1 --outputs \
         --verify --out found {flags} restarts -- {words} <input"
    );
    // How many executions the help was tested in depends on their speed.
    let text = sandbox.run(&line).exits(status).stdout;
    let mut report: Value = serde_json::from_str(&text).unwrap();
    for finding in report["findings"].as_array_mut().unwrap() {
        finding
            .as_object_mut()
            .unwrap()
            .retain(|key, _| !["suggestion", "tested"].contains(&&**key));
        finding["notes"]
            .as_array_mut()
            .unwrap()
            .retain(|it| !it["message"].as_str().unwrap().starts_with("with th"));
    }
    report["groups"].take();
    report
}

fn outputs(report: &Value) -> usize {
    report["outputs"].as_array().unwrap().len()
}

/// How many different values the executions printed after `label`.
fn distinct(report: &Value, label: &str) -> usize {
    let outputs =
        report["outputs"].as_array().unwrap().iter().map(|it| it["stdout"].as_str().unwrap());
    let values = outputs.map(|it| it.split_once(label).unwrap().1.split(';').next().unwrap());
    values.collect::<std::collections::BTreeSet<_>>().len()
}

/// Resets need Linux 6.7, and snapshots 5.11.
fn kernel_is_at_least(wanted: (u32, u32)) -> bool {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let mut numbers = release.split(|it: char| !it.is_ascii_digit()).map(|it| it.parse().unwrap());
    (numbers.next().unwrap(), numbers.next().unwrap()) >= wanted
}

#[test]
fn every_way_gives_the_same_outputs() {
    let (sandbox, runs) = (sandbox(), format!("--runs {RUNS}"));
    for words in [
        "",
        "reads opens maps signals",
        "weak time",
        "random maps",
        "stdin opens signals",
        "keeps",
        "self",
        "writes",
    ] {
        let forked = explore(&sandbox, "fork", &runs, words, 0);
        assert!((2..RUNS).contains(&outputs(&forked)), "{forked}");
        for way in ["snapshot", "reset"] {
            assert_eq!(explore(&sandbox, way, &runs, words, 0), forked, "{way} with `{words}`");
        }
    }
}

#[test]
fn every_way_gives_the_same_findings_and_traces() {
    let sandbox = sandbox();
    let found = |way, flags: &str, words| {
        let report = explore(&sandbox, way, flags, words, 1);
        let read = |name: String| fs::read(sandbox.path("found").join(name)).unwrap();
        (report, sandbox.list("found").into_iter().map(read).collect::<Vec<_>>())
    };
    for (flags, words) in [("--runs 200", "bugs weak"), ("--runs 30 --no-shrink", "bugs slow")] {
        let forked = found("fork", flags, words);
        let kinds = column(&forked.0["findings"], "kind");
        assert!(kinds.as_array().unwrap().contains(&json!("assertion")), "{kinds}");
        for way in ["snapshot", "reset"] {
            let (report, traces) = found(way, flags, words);
            assert_eq!(report, forked.0, "{way} with `{words}`");
            assert!(traces == forked.1, "{way} with `{words}` saves other traces");
        }
    }
}

/// Forks are never batched.
#[test]
fn each_execution_of_a_batch_has_its_own_input_and_output() {
    let sandbox = Sandbox::new();
    sandbox.build("run/batches.c", "restarts", "");
    fs::write(sandbox.path("input"), "abc").unwrap();
    for rarely in ["", "reads", "writes", "forks"] {
        let forked = explore(&sandbox, "fork", "--runs 600", rarely, 0);
        assert!(outputs(&forked) > 30, "{forked}");
        assert!(rarely != "reads" || forked.to_string().contains(" 1 abc"), "{forked}");
        assert_eq!(explore(&sandbox, "reset", "--runs 600", rarely, 0), forked, "{rarely}");
    }
}

#[test]
fn the_cheaper_ways_are_taken_where_they_are_safe() {
    let (sandbox, runs) = (sandbox(), format!("--runs {RUNS}"));
    let count = |way, words, label| distinct(&explore(&sandbox, way, &runs, words, 0), label);
    let (set_ups, processes) =
        (|way, words| count(way, words, "set up at"), |words| count("reset", words, "process"));
    let shared = |set_ups| if kernel_is_at_least((5, 11)) { set_ups } else { RUNS };
    assert_eq!(set_ups("fork", "when"), RUNS);
    assert_eq!(set_ups("snapshot", "when reads"), shared(1));
    assert_eq!(set_ups("reset", "when writes"), shared(1));
    // Seeds 1 to 100 are of four families.
    assert_eq!(set_ups("reset", "when time"), shared(4));
    for words in ["when random", "when keeps", "when stdin"] {
        assert_eq!(set_ups("snapshot", words), RUNS, "{words}");
    }
    for words in ["who opens maps signals", "who random"] {
        assert_eq!(processes(words) < 10, kernel_is_at_least((6, 7)), "{words}");
    }
    assert_eq!(processes("who writes"), RUNS);
}

#[test]
fn a_set_up_is_repeated_once_its_file_has_changed() {
    let flags = "--runs 20 --before 'echo >>count; wc -l <count | tr 0-9 a-j >input'";
    assert_eq!(distinct(&explore(&sandbox(), "reset", flags, "reads", 0), "input"), 9);
}

/// The watchdog's signal may come at any moment, also while a worker is between two executions.
#[test]
fn no_signal_of_the_watchdogs_loses_an_execution() {
    let sandbox = sandbox();
    let program = sandbox.path("restarts");
    let mut c11run = sandbox.command("c11run");
    c11run.args(["--runs", "600", "--jobs", "1", "--timeout", "5"]).arg(&program);
    let mut c11run = c11run.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut sent = 0;
    while c11run.try_wait().unwrap().is_none() {
        let processes = fs::read_dir("/proc").unwrap().flatten();
        let own = processes
            .filter(|it| it.path().join("exe").read_link().is_ok_and(|exe| exe == program));
        let ids: Vec<i32> = own.flat_map(|it| it.file_name().to_string_lossy().parse()).collect();
        // With only the first of them there, it may have no handler yet.
        for &id in ids.iter().filter(|_| ids.len() > 1) {
            // SAFETY: it sends a signal to a process of this test's own.
            unsafe { libc::syscall(libc::SYS_tgkill, id, id, STOP_SIGNAL) };
            sent += 1;
        }
        std::thread::sleep(Duration::from_millis(3));
    }
    Ran::from(c11run.wait_with_output().unwrap()).exits(0).says("Explored 600 executions");
    assert!(sent > 0);
}

#[test]
fn an_unknown_way_is_refused() {
    let ran = sandbox().run("C11TRACE_RESTART=often c11run --runs 1 restarts").exits(2);
    ran.complains("C11TRACE_RESTART cannot be `often`: expected fork, snapshot or reset");
}
