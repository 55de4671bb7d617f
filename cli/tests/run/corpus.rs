//! Keeping findings as regression cases, and trying them on later builds.

use std::fs;

use serde_json::json;

use crate::common::{Sandbox, column, fixture};

#[test]
fn a_corpus_gains_each_finding_once_with_its_verdict() {
    let sandbox = Sandbox::with("stale_payload");
    sandbox.build("run/two_races.c", "two_races", "");
    let add =
        |flags: &str| sandbox.run(&format!("c11run --runs 1000 --corpus corpus {flags}")).exits(1);
    add("--seed 1 stale_payload").says("added to the corpus");
    let first = sandbox.list("corpus");
    assert_eq!(first.len(), 2, "a trace and its verdict");
    assert!(fs::metadata(sandbox.path("corpus").join(&first[0])).unwrap().len() < 8 << 10);

    add("--seed 5000 stale_payload").says("already in the corpus");
    assert_eq!(sandbox.list("corpus"), first);
    add("--seed 1 two_races").says("added to the corpus");
    sandbox.run("c11analyze --check corpus").exits(0);
    let merged = sandbox.run("c11analyze --format sarif corpus").exits(1).json();
    assert_eq!(merged["runs"][0]["results"].as_array().unwrap().len(), 3);
}

#[test]
fn saved_cases_still_fail_pass_or_no_longer_apply_after_a_rebuild() {
    let sandbox = Sandbox::with("stale_payload");
    sandbox.report("--runs 1000 --corpus corpus stale_payload", 1);
    let statuses = |program: &str, status| {
        column(&sandbox.report(&format!("--replay corpus {program}"), status)["replays"], "status")
    };

    let source = fs::read_to_string(fixture("run/stale_payload.c")).unwrap();
    fs::write(sandbox.path("stale_payload.c"), format!("\n\n\n{source}")).unwrap();
    let moved = sandbox.run("c11run --replay corpus --cflags -O0 stale_payload.c").exits(1);
    assert!(!moved.says("still fails").stdout.contains("another finding"));
    sandbox.run("c11run --seed 1 --corpus corpus stale_payload.c").exits(1).says("already in");

    sandbox.build("run/stale_payload.c", "mended", "-DFIXED");
    assert_eq!(statuses("mended", 0), json!(["passes"]));
    sandbox.build("run/stale_payload.c", "stale_payload", "-DRESHAPED");
    assert_eq!(statuses("stale_payload", 2), json!(["inapplicable"]));

    // Another program's case does not apply, whatever the program is called.
    sandbox.build("run/two_races.c", "stale_payload", "");
    sandbox.report("--runs 1 --corpus corpus stale_payload", 1);
    assert_eq!(statuses("mended", 0), json!(["passes", "inapplicable"]));
    assert_eq!(statuses("stale_payload", 1), json!(["inapplicable", "fails"]));
}

#[test]
fn a_damaged_case_is_named_and_the_others_are_still_tried() {
    let sandbox = Sandbox::with("stale_payload");
    sandbox.report("--runs 1000 --corpus corpus stale_payload", 1);
    fs::write(sandbox.path("corpus/bad.c11trace"), "junk").unwrap();
    sandbox.build("run/stale_payload.c", "stale_payload", "-DFIXED");
    let ran = sandbox.run("c11run --replay corpus stale_payload").exits(2);
    ran.says("passes").complains("corpus/bad.c11trace");
    sandbox.run("c11run --corpus corpus stale_payload").exits(2).complains("corpus/bad.c11trace");
}
