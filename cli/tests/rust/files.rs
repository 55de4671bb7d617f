//! `c11run file.rs`.

use crate::project::{items, json, line, line_of, project};

#[test]
fn a_program_is_compiled_explored_and_replayed() {
    let project = project("files", "program");
    let report = json(&project, 1, "c11run both_first.rs --runs 500");
    let [finding] = items(&report, "findings") else { panic!("{report:#}") };
    assert_eq!([&finding["kind"], &finding["title"]], ["assertion", "both came first"]);
    assert_eq!(line_of(&finding["sites"][0]), line(&project, "both_first.rs", "check"));
    let replayed = project.run(finding["replay"].as_str().unwrap()).exits(1);
    replayed.says_all(&["fence(Ordering::SeqCst)", "`both_first::LEFT`", "exact"]);
}

#[test]
fn a_file_with_only_tests_has_each_explored() {
    let project = project("files", "tests");
    let report = json(&project, 1, "c11run only_tests.rs --cflags=-O --runs 20 --no-shrink");
    assert_eq!(items(&report, "tests").len(), 2);
    for finding in items(&report, "findings") {
        assert_eq!([&finding["test"], &finding["kind"]], ["at_once", "race"]);
        assert_eq!(line_of(&finding["sites"][0]), line(&project, "only_tests.rs", "update"));
    }
}

#[test]
fn gdb_stops_at_the_panic_before_it_unwinds_and_at_the_racing_access() {
    let project = project("files", "debugged");
    let gdb = "--gdb=-nx --gdb=-batch --gdb=-ex --gdb=frame";
    for (file, mark) in [("both_first.rs", "check"), ("only_tests.rs", "update")] {
        let report = json(&project, 1, &format!("c11run {file} --runs 500 --no-shrink"));
        let trace = items(&report, "findings")[0]["trace"].as_str().unwrap();
        let debugged = project.run(&format!("c11run --replay {trace} {gdb} {file}")).exits(1);
        debugged.says_all(&[&format!(" at {file}:{}", line(&project, file, mark))]);
    }
}
