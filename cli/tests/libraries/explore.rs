//! Explores a program and holds the result against its fixture's verdict.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use serde_json::Value;

use crate::build::command;
use crate::fixture::Case;

/// A bug is looked for until it shows. A correct program gets the whole of a smaller budget.
const RUNS_FOR_A_BUG: &str = "5000";
const RUNS: &str = "60";

pub fn check(program: &Path, case: &Case) {
    if case.options.is_empty() {
        explore(program, case, "");
    }
    case.options.iter().for_each(|options| explore(program, case, options));
}

fn explore(program: &Path, case: &Case, options: &str) {
    let folder = tempfile::tempdir().unwrap();
    let (stdin, traces) = (folder.path().join("stdin"), folder.path().join("traces"));
    fs::write(&stdin, &case.stdin).unwrap();
    let is_bug = !matches!(case.expect.as_str(), "clean" | "abandoned");

    let mut run = command(env!("CARGO_BIN_EXE_c11run"));
    run.args(["--verify", "--format", "json", "--outputs", "--seed", "1", "--jobs", "1"]);
    if !options.contains("--runs") {
        run.args(["--runs", if is_bug { RUNS_FOR_A_BUG } else { RUNS }]);
    }
    run.args(is_bug.then_some("--fail-fast")).args(options.split_whitespace());
    run.arg("--out").arg(&traces).arg(program).arg("--").args(&case.scenario);
    let done = run.current_dir(&folder).stdin(fs::File::open(stdin).unwrap()).output().unwrap();

    let mut said = String::from_utf8_lossy(&[&done.stdout[..], &done.stderr].concat()).into_owned();
    if traces.exists() {
        let report = command(env!("CARGO_BIN_EXE_c11analyze")).arg(&traces).output().unwrap();
        said += &String::from_utf8_lossy(&report.stdout);
    }
    let shown = format!("with `{options}`:\n{said}");
    let status = if is_bug { 1 } else { 2 * i32::from(case.expect == "abandoned") };
    assert_eq!(done.status.code(), Some(status), "expected {} {shown}", case.expect);

    let json: Value = serde_json::from_slice(&done.stdout).expect(&shown);
    let findings = json["findings"].as_array().expect(&shown);
    let is_found = findings.iter().any(|finding| finding["kind"] == *case.expect);
    assert_eq!(is_found, is_bug, "expected {} {shown}", case.expect);
    assert!(case.expect == "abandoned" || json["executions"].as_u64() > Some(0), "{shown}");
    let warnings = json["warnings"].as_array().expect(&shown);
    let warned = BTreeSet::from_iter(warnings.iter().flat_map(|warning| warning["kind"].as_str()));
    assert_eq!(warned, case.warns.iter().map(String::as_str).collect(), "{shown}");
    for words in &case.says {
        assert!(said.contains(words), "`{words}` is not said {shown}");
    }
    if let Some(expected) = &case.outputs {
        let count = json["outputs"].as_array().expect(&shown).len();
        let fits = if expected == "many" { count > 1 } else { count.to_string() == *expected };
        assert!(fits, "{count} outputs and not {expected} {shown}");
    }
}
