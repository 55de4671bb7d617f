//! An execution that outlasts its time is judged as far as it ran, and is never called whole.

use serde_json::json;

use crate::common::{Sandbox, column};

#[test]
fn with_nothing_found_the_last_line_says_how_far_and_the_error_says_where() {
    let sandbox = Sandbox::with("unruly");
    sandbox.script("script", "./unruly; ./unruly spin; exit");
    for program in ["unruly -- spin", "unruly -- fork spin", "script"] {
        let ran = sandbox.run(&format!("c11run --time 0.3 --jobs 1 {program}")).exits(2);
        let ran = ran.complains("no execution finished in time").complains("runs in count_to at");
        let last = ran.stdout.lines().last().unwrap();
        assert!(last.contains("1 execution was cut off") && last.contains("up to event"), "{last}");
        assert!(!ran.stdout.contains("No findings"), "{}", ran.stdout);
    }
}

#[test]
fn a_race_before_the_cut_is_reported_and_replays() {
    let sandbox = Sandbox::with("unruly");
    for deeds in ["race spin", "fork race spin"] {
        let report = sandbox.report(&format!("--time 0.5 --jobs 1 unruly -- {deeds}"), 1);
        assert_eq!(column(&report["findings"], "kind"), json!(["race"]), "{deeds}");
        assert!(report["not_judged"][0].as_str().unwrap().contains("cut off"), "{report}");
        sandbox
            .run(report["findings"][0]["replay"].as_str().unwrap())
            .exits(1)
            .says("the replay is exact");
    }
}

#[test]
fn a_soft_limit_spares_an_execution_that_is_at_work() {
    let sandbox = Sandbox::with("unruly");
    sandbox
        .run("c11run --runs 1 --set 'max_steps=150000' unruly -- count")
        .exits(1)
        .says("error[timeout]");
    sandbox.run("c11run --runs 1 --set 'max_steps=150000 soft_limits=1' unruly -- count").exits(0);
    let ran = sandbox.run("c11run --runs 1 --set 'timeout=1 soft_limits=1' unruly -- spin");
    ran.exits(2).complains("still at work at its time limit");
}

#[test]
fn volatile_accesses_that_would_race_get_one_line() {
    let sandbox = Sandbox::with("unruly");
    let ran = sandbox.run("c11run --runs 20 unruly -- volatile").exits(0);
    assert_eq!(ran.stdout.matches("would race under --volatile plain, first at").count(), 1);
    let ran = sandbox.run("c11run --runs 20 unruly -- thread").exits(0);
    assert!(!ran.stdout.contains("volatile"), "{}", ran.stdout);
}
