//! Reports name the cause and little else. The programs are in `fixtures/causes/`.

use serde_json::json;

use crate::common::{Ran, Sandbox, column, fixture, marked_lines};

const EXPLORE: &str = "c11run --seed 1 --runs 300";

fn built(name: &str, flags: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.build(&format!("causes/{name}"), "program", flags);
    sandbox
}

fn explored(sandbox: &Sandbox, flags: &str) -> Ran {
    sandbox.run(&format!("{EXPLORE} {flags} program")).exits(1)
}

fn entries(ran: &Ran) -> usize {
    ran.stdout.lines().filter(|line| line.starts_with("error[")).count()
}

#[track_caller]
fn assert_omits(ran: &Ran, text: &str) {
    assert!(!ran.stdout.contains(text), "`{text}` is in\n{}", ran.stdout);
}

/// The help asks for a change at just the lines that are marked.
#[track_caller]
fn assert_help_is_for_the_bugs(sandbox: &Sandbox, name: &str) {
    let report = explored(sandbox, "--format json").json();
    let notes =
        report["groups"].as_array().unwrap().iter().flat_map(|it| it["help"].as_array().unwrap());
    let sites = notes.flat_map(|note| note["sites"].as_array().unwrap());
    let weak = sites.filter(|site| !site["label"].as_str().unwrap().contains("enough"));
    let line = |site: &serde_json::Value| {
        let mut frames = site["stack"].as_array().unwrap().iter();
        frames.find(|it| it["library"] == false && it["wrapper"] != true).unwrap()["line"]
            .as_u64()
            .unwrap()
    };
    let mut lines = Vec::from_iter(weak.map(line));
    lines.sort_unstable();
    assert_eq!(lines, marked_lines(&fixture(&format!("causes/{name}")), "BUG"), "{report:#}");
}

#[test]
fn races_with_one_fix_are_one_entry_with_the_fix_first() {
    let sandbox = built("one_cause_many_findings.c", "");
    let ran = explored(&sandbox, "").says("`f23` at one_cause_many_findings.c:");
    assert!(ran.stdout.lines().nth(2).unwrap().starts_with("help:"), "{ran:?}");
    assert!(entries(&ran) == 1 && ran.stdout.lines().count() < 70, "{ran:?}");
    assert_eq!(entries(&explored(&sandbox, "--full")), 24);
    assert_eq!(entries(&sandbox.run("c11analyze c11trace-findings")), 1);
    assert_eq!(entries(&sandbox.run("c11analyze --full c11trace-findings")), 24);
    assert_eq!(explored(&sandbox, "--format html").stdout.matches("<section").count(), 1);

    let report = explored(&sandbox, "--format json").json();
    assert_eq!(column(&report["groups"], "findings"), json!([column(&report["findings"], "id")]));
    assert_eq!(column(&report["findings"], "group"), json!(vec![&report["groups"][0]["id"]; 24]));
}

#[test]
fn two_bugs_on_one_pair_of_lines_are_one_finding_and_two_entries() {
    for name in ["two_bugs_one_finding.c", "two_channels_one_direction.c"] {
        let sandbox = built(name, "");
        assert_help_is_for_the_bugs(&sandbox, name);
        assert_eq!(entries(&explored(&sandbox, "").says("1 finding, in")), 2);
        assert_eq!(entries(&sandbox.run("c11analyze c11trace-findings")), 2);
    }
}

#[test]
fn help_names_the_call_of_a_wrapper_and_the_line_of_a_function_with_a_role() {
    for (name, flags) in [("wrapper_hides_the_caller.c", "-O0"), ("class_wrapper.cpp", "-O2")] {
        let sandbox = built(name, flags);
        assert_help_is_for_the_bugs(&sandbox, name);
        explored(&sandbox, "").says("through `peek`");
    }
}

#[test]
fn a_saved_trace_keeps_what_was_learnt_of_wrappers() {
    let (sandbox, source) = (Sandbox::new(), fixture("causes/wrapper_hides_the_caller.c"));
    std::fs::copy(source, sandbox.path("test.c")).unwrap();
    sandbox.run(&format!("{EXPLORE} test.c")).exits(1);
    sandbox.run("rm test.c; c11analyze c11trace-findings").says("// BUG").says("through `peek`");
}

#[test]
fn only_the_stale_read_that_the_finding_needs_is_shown() {
    let sandbox = built("harmless_stale_reads_bury_cause.cpp", "");
    let tested = |ran: Ran| assert_omits(&ran.says("from `rate`").says("was tested"), "`meters");
    tested(explored(&sandbox, "--out tested"));
    assert_eq!(sandbox.list("tested").len(), 1);
    tested(sandbox.run("c11analyze tested"));
    explored(&sandbox, "--no-shrink --strategy random --set reads=oldest --out raw")
        .says("are candidates");
    sandbox.run("c11analyze raw").says("from `rate`").says("are candidates");
    tested(sandbox.run("c11run --replay raw/*.c11trace program").says("is exact"));
}

#[test]
fn a_race_gets_no_advice_on_other_memory() {
    let sandbox = built("unrelated_notes_on_race.c", "");
    let untested = explored(&sandbox, "--no-shrink --strategy lockstep --set reads=oldest");
    assert_omits(&untested.says("perhaps unrelated: stale read"), "seq_cst");
    let tested = explored(&sandbox, "--strategy lockstep --set reads=oldest");
    assert_omits(&tested.says("hold one mutex"), "stale read:");
}

#[test]
fn help_that_a_further_exploration_refutes_is_withdrawn() {
    let sandbox = built("path_by_coincidence.c", "");
    let run = |seed, flags| sandbox.run(&format!("c11run --seed {seed} {flags} program")).exits(1);
    let is_misled =
        |&seed: &u32| run(seed, "--runs 300 --no-shrink").stdout.contains("`progress` (relaxed)");
    let seed = (1..50).find(is_misled).expect("no first execution has the coincidence");
    assert_omits(&run(seed, "--runs 300").says("hold one mutex"), "`progress`");
}

#[test]
fn long_names_and_stacks_are_cut_unless_all_is_asked_for() {
    let sandbox = built("template_frames_flood.cpp", "");
    let widest = |ran: &Ran| ran.stdout.lines().map(|line| line.chars().count()).max().unwrap();
    let short = explored(&sandbox, "").says("in both<…> at").says("which --full shows");
    assert!(widest(&short) < 200 && short.stdout.lines().count() < 60, "{short:?}");
    let full = explored(&sandbox, "--full");
    assert!(widest(&full) > 200 && !full.stdout.contains("which --full shows"), "{full:?}");
}

#[test]
fn a_long_report_opens_with_an_index_of_all_its_entries() {
    let sandbox = built("many_causes.c", "");
    let ran = explored(&sandbox, "").says(" 12. race: data race on `l` (many_causes.c:");
    assert!(ran.stdout.starts_with("This report has 12 entries"), "{ran:?}");
    assert_eq!(entries(&ran.says("--full gives the other 2")), 10);
    assert_eq!(entries(&explored(&sandbox, "--full")), 12);
}

#[test]
fn a_static_local_has_its_own_name() {
    explored(&built("static_local_named_as_function.c", ""), "").says("on `next_ticket::issued`");
}

#[test]
fn tested_help_is_the_one_change_that_a_person_would_make() {
    for name in [
        "consequent_race_told_to_take_mutex.c",
        "futex_refusal_gets_wrong_help.c",
        "help_names_the_peek.c",
        "needless_second_fix.c",
        "store_buffering_half_shown.c",
        "suggest_ignores_failure_order.c",
        "waiting_helper_hides_caller.c",
    ] {
        let report = built(name, "").report("--runs 2000 program", 1);
        assert_eq!(column(&report["groups"], "tested"), json!([true]), "{name}");
        let lines = column(&report["findings"][0]["suggestion"]["changes"], "line");
        assert_eq!(
            lines,
            json!(marked_lines(&fixture(&format!("causes/{name}")), "BUG")),
            "{name}"
        );
    }
}

#[test]
fn the_worst_comes_first_with_all_that_its_fix_ends_and_is_one_alert() {
    let (sandbox, source) =
        (built("crash_among_races.c", ""), fixture("causes/crash_among_races.c"));
    let ran = explored(&sandbox, "").says("&parcel#1").says("&label").says("hold one mutex");
    assert!(ran.stdout.starts_with("error[crash]") && entries(&ran) == 2, "{ran:?}");
    assert_omits(&ran, "a candidate");
    explored(&sandbox, "--no-shrink").says("(a candidate)");

    let alerts = |flags| {
        explored(&sandbox, &format!("--format sarif {flags}")).json()["runs"][0]["results"].take()
    };
    let place = &alerts("")[0]["locations"][0]["physicalLocation"]["region"];
    assert_eq!(json!([place["startLine"]]), json!(marked_lines(&source, "BUG")));
    assert_eq!(column(&alerts(""), "ruleId"), json!(["crash", "race"]));
    assert!(alerts("--full").as_array().unwrap().len() > 2);
}

#[test]
fn a_failure_by_scheduling_alone_names_its_preemption_or_its_wake_up() {
    for (name, note) in [
        ("preemption_not_shown.c", "is preempted before this"),
        ("unfair_wake_unexplained.c", "not waited longest"),
    ] {
        let sandbox = built(name, "");
        explored(&sandbox, "").says(note).says("// BUG").says("ordering is not the cause");
        sandbox.run("c11analyze c11trace-findings").says(note);
    }
}

#[test]
fn a_long_execution_is_cut_down_to_a_stretch_that_replays() {
    let sandbox = built("late_stale_read.c", "");
    let run = "--runs 40 --fail-fast --shrink --strategy random --set bursts=off --set reads=oldest program";
    let finding = sandbox.report(run, 1)["findings"][0].take();
    assert!(finding["shrunk"]["stretch"][1].as_u64().unwrap() < 10, "{finding:#}");
    assert!(finding["notes"].to_string().contains("each cause above was tested"), "{finding:#}");
    sandbox.run(&format!("c11run --replay {} program", finding["trace"])).exits(1).says("is exact");
}

#[test]
fn threads_coroutines_and_locks_behind_a_wrapper_have_their_names() {
    explored(&built("race_omits_thread_name.c", ""), "").says("T1 (flusher)");
    for compiler in ["g++", "clang++-22"] {
        let sandbox = Sandbox::new().setting("C11TRACE_CXX", compiler);
        sandbox.build("causes/coroutine_frame.cpp", "program", "-O0");
        explored(&sandbox, "")
            .says("frame of the coroutine `shop::count`")
            .says("in shop::count at");
    }
    let report = built("lock_cycles_merged_by_wrapper.c", "").report("--runs 20 program", 0);
    assert_eq!(column(&report["warnings"], "kind"), json!(["lock-order", "lock-order"]));
}

#[test]
fn a_failure_from_a_leftover_file_comes_last_and_says_so() {
    let ran = explored(&built("leaves_a_file.c", ""), "")
        .says("another execution's files")
        .says("--private-folder");
    assert!(ran.stdout.starts_with("error[race]"), "{ran:?}");
}

#[test]
fn a_childs_crash_has_its_place() {
    let sandbox = Sandbox::new();
    sandbox.write("server.c", "int *volatile table;\nint main(void) { return *table; }\n");
    sandbox.script("harness", "./server &\nwait\n");
    sandbox
        .run("c11cc -g server.c -o server && c11run --runs 3 ./harness")
        .exits(0)
        .says("server.c:2");
}
