//! `--baseline`: the findings of an earlier report are counted, and only new ones fail.

use std::fs;

use serde_json::json;

use crate::common::{Sandbox, column, fixture};

fn with_known_races() -> (Sandbox, String) {
    let (sandbox, source) =
        (Sandbox::new(), fs::read_to_string(fixture("run/two_races.c")).unwrap());
    sandbox.write("t.c", &source);
    sandbox.run("c11run --seed 1 --runs 200 --format json --out found t.c >known.json").exits(1);
    (sandbox, source)
}

#[test]
fn a_known_race_may_move_and_a_new_one_on_its_old_line_fails() {
    let (sandbox, source) = with_known_races();
    sandbox.write("t.c", &format!("\n\n{}", source.replace("  always = 1;", "always=1 ;")));
    let report = sandbox.report("--runs 200 --baseline known.json t.c", 0);
    assert_eq!(
        (&report["findings"], &report["suppressed"]),
        (&json!([]), &json!({"--baseline": 2}))
    );

    let newer = source
        .replace("int always,", "int newer, always,")
        .replace("  always = ", "  newer++;\n  always = ");
    sandbox.write("t.c", &newer);
    let report = sandbox.report("--runs 200 --baseline known.json t.c", 1);
    assert_eq!(column(&report["findings"], "title"), json!(["data race on `newer`"]));
}

#[test]
fn a_report_with_no_fingerprints_or_in_utf_16_serves_both_commands() {
    let (sandbox, source) = with_known_races();
    sandbox.run("grep -v fingerprint known.json | iconv -t utf-16 >old.json").exits(0);
    sandbox.write("t.c", &format!("\n\n{source}"));
    sandbox.report("--runs 200 --baseline old.json t.c", 0);
    sandbox.run("c11analyze --baseline old.json found").exits(0).says("2 findings suppressed");
    sandbox
        .run("c11analyze --format json found >own.json; c11analyze --baseline own.json found")
        .exits(0);
    sandbox.run("c11run --baseline t.c t.c").exits(2).complains("no report from --format json");
}

#[test]
fn a_known_failure_does_not_fail_a_test_that_explores_itself() {
    let sandbox = Sandbox::with("unruly");
    sandbox.run("c11run --runs 1 --format json unruly -- thread abort >known.json").exits(1);
    sandbox
        .run(r#"C11TRACE_OPTIONS="explore=3 c11run='--baseline known.json'" ./unruly thread abort"#)
        .exits(0);
}
