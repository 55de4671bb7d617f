//! Reports read as Rust, in every format, and their findings can be followed up.

use crate::project::{SHARED, items, json, line, line_of, project};

const RACE: &str = "cargo c11trace test --lib message -- --runs 100";

#[test]
fn a_race_is_shown_in_the_users_code_with_help_in_rust() {
    let said = SHARED.run(&format!("{RACE} --seed 1")).exits(1);
    let place = |mark| format!("ring/src/lib.rs:{}", line(&SHARED, "ring/src/lib.rs", mark));
    let said = said.says_all(&[&place("read"), &place("write"), "in ring::Mailbox::send at"]);
    let said = said.says_all(&[
        "make it Ordering::Release",
        "fence(Ordering::Release)",
        "in the standard library)",
    ]);
    for noise in ["_ZN", "_RN", "/rustc/", "harness", "memory_order", "T2"] {
        assert!(!said.stdout.contains(noise), "{noise} in {}", said.stdout);
    }
}

#[test]
fn suggest_names_the_ordering_to_change() {
    let report = json(&SHARED, 1, &format!("{RACE} --suggest --suggest-time 3s"));
    let finding = &report["findings"][0];
    let [change] = items(&finding["suggestion"], "changes") else { panic!("{finding:#}") };
    assert_eq!(change["line"], line(&SHARED, "ring/src/lib.rs", "publish"));
    assert!(finding["notes"].to_string().contains("make it Ordering::Release"), "{finding:#}");
}

#[test]
fn every_format_holds_all_the_tests() {
    let line = "cargo c11trace test --lib -- --seed 1 --runs 50 --no-shrink --format";
    let report = |format| SHARED.run(&format!("{line} {format}")).exits(1);
    let junit = report("junit").stdout;
    let junit = roxmltree::Document::parse(&junit).unwrap();
    let suites = junit.root_element().children().filter(|node| node.is_element());
    let suites =
        suites.map(|it| [it.attribute("name").unwrap(), it.attribute("failures").unwrap()]);
    assert_eq!(
        Vec::from_iter(suites),
        [["ring::tests::message_arrives", "1"], ["ring::tests::runs_as_under_cargo", "0"]]
    );
    let sarif: serde_json::Value = serde_json::from_str(&report("sarif").stdout).unwrap();
    assert_eq!(items(&sarif["runs"][0], "results").len(), 1);
    report("html").says_all(&["test: ring::tests::message_arrives"]);
    assert!(report("dot").stdout.starts_with("digraph"));
}

#[test]
fn a_finding_replays_and_its_corpus_passes_once_it_is_mended() {
    let project = project("workspace", "corpus");
    let report = json(&project, 1, &format!("{RACE} --corpus corpus"));
    let replay = report["findings"][0]["replay"].as_str().unwrap();
    assert!(replay.starts_with("cargo c11trace test --lib message -- --replay "), "{replay}");
    let again = json(&project, 1, replay);
    assert_eq!(again["replays"][0]["exact"], true, "{again:#}");
    assert_eq!(
        line_of(&again["findings"][0]["sites"][0]),
        line_of(&report["findings"][0]["sites"][0])
    );
    project.run("c11analyze corpus").exits(1).says_all(&["ring::Mailbox::send"]);

    let mended = json(&project, 0, "cargo c11trace test --lib --features fixed -- --replay corpus");
    assert_eq!(
        (items(&mended, "tests").len(), &mended["replays"][0]["status"]),
        (1, &"passes".into())
    );
    json(&project, 0, "cargo c11trace test --lib --features fixed -- --runs 300");
    project
        .run("cargo c11trace test --lib under -- --replay corpus")
        .exits(2)
        .complains("no test was replayed");
}

#[test]
fn a_case_goes_to_its_own_package_and_target() {
    let project = project("namesakes", "namesakes");
    json(&project, 1, "cargo c11trace test -- --runs 3 --corpus corpus");
    let again = json(&project, 1, "cargo c11trace test -- --replay corpus");
    assert_eq!((items(&again, "tests").len(), &again["replays"][0]["exact"]), (1, &true.into()));
}
