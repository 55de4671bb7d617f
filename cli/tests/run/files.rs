//! Tests that write files.

use crate::common::Sandbox;

/// It fails if it finds the file that it leaves.
const TEST: &str = "./unruly -- fail-if-marked mark";

#[test]
fn executions_that_disturb_each_other_are_pointed_out() {
    let sandbox = Sandbox::with("unruly");
    let ran = sandbox.run(&format!("c11run --seed 1 --runs 5 --jobs 1 {TEST}")).exits(1);
    ran.says("seem to disturb each other, since seed 1 passed at first").says("--private-folder");
    let ran = sandbox.run("c11run --runs 5 unruly -- race").exits(1);
    assert!(!ran.stdout.contains("disturb"), "{}", ran.stdout);
}

#[test]
fn a_private_folder_is_emptied_or_copied_afresh() {
    let sandbox = Sandbox::with("unruly");
    sandbox.run(&format!("c11run --runs 20 --jobs 2 --private-folder {TEST}")).exits(0);
    assert_eq!(sandbox.list("."), ["unruly"]);
    sandbox.run("mkdir -p inputs/deep && touch inputs/marker").exits(0);
    let report = sandbox.report(&format!("--runs 4 --private-folder=inputs {TEST}"), 1);
    assert_eq!(report["findings"][0]["count"], 4);
    sandbox.run(report["findings"][0]["replay"].as_str().unwrap()).exits(1).says("exact");
    sandbox
        .run(&format!("c11run --private-folder=absent {TEST}"))
        .exits(2)
        .complains("cannot copy absent");
}

#[test]
fn a_command_runs_before_each_execution() {
    let sandbox = Sandbox::with("unruly");
    sandbox.run(&format!("c11run --runs 20 --before 'rm -f marker' {TEST}")).exits(0);
    let ran = sandbox.run(&format!("c11run --before 'echo no disk >&2; false' {TEST}"));
    ran.exits(2).complains("--before ended").complains("no disk");
}

#[test]
fn a_source_in_latin_1_or_with_bare_returns_reads_as_any_other() {
    let sandbox = Sandbox::new();
    let source = std::fs::read_to_string(crate::common::fixture("run/two_races.c")).unwrap();
    sandbox.write("plain", &source.replace("  always = 1;", "  /* größe */ always = 1;"));
    let report = |filter| {
        let explore = "c11run --seed 1 --runs 1 t.c | sed '/^Explored/d'; rm -r c11trace-findings";
        sandbox.run(&format!("{filter} <plain >t.c; {explore}")).says("größe").stdout
    };
    assert_eq!(report("iconv -t latin1"), report("cat"));
    assert_eq!(report(r"tr '\n' '\r'"), report("cat"));
}
