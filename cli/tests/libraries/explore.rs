//! Explores a program and holds the result against its fixture's verdict.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use crate::common::{Case, Run, Sandbox};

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
    let sandbox = Sandbox::new();
    let (stdin, traces) = (sandbox.path("stdin"), sandbox.path("traces"));
    fs::write(&stdin, &case.stdin).unwrap();
    let is_bug = !matches!(case.expect.as_str(), "clean" | "abandoned");

    let mut run = sandbox.command("c11run");
    run.args(["--verify", "--format", "json", "--outputs", "--seed", "1", "--jobs", "1"]);
    if !options.contains("--runs") {
        run.args(["--runs", if is_bug { RUNS_FOR_A_BUG } else { RUNS }]);
    }
    run.args(is_bug.then_some("--fail-fast")).args(options.split_whitespace());
    run.arg("--out").arg(&traces).arg(program).arg("--").args(&case.argument);
    let done = run.stdin(fs::File::open(stdin).unwrap()).ran();

    let mut said = done.text();
    if traces.exists() {
        said += &sandbox.run("c11analyze traces").stdout;
    }
    let shown = format!("with `{options}`:\n{said}");
    let status = if is_bug { 1 } else { 2 * i32::from(case.expect == "abandoned") };
    assert_eq!(done.status, Some(status), "expected {} {shown}", case.expect);

    let json = done.json();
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
    for words in &case.hides {
        assert!(!said.contains(words), "`{words}` is said {shown}");
    }
    if let Some(expected) = &case.outputs {
        let count = json["outputs"].as_array().expect(&shown).len();
        let fits = if expected == "many" { count > 1 } else { count.to_string() == *expected };
        assert!(fits, "{count} outputs and not {expected} {shown}");
    }
}
