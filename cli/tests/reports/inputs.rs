//! Many traces, bad traces, and the exit status for each.

use std::fs;

use c11trace_format::*;
use serde_json::json;

use crate::common::{Sandbox, column};
use crate::made;

#[test]
fn folders_merge_without_duplicates_wherever_the_program_was_loaded() {
    let sandbox = Sandbox::new();
    made::race(&sandbox, "a/1.c11trace", 0x10000, 16);
    made::clean(&sandbox, "a/2.c11trace");
    made::race(&sandbox, "b/deep/3.c11trace", 0x70000, 16);
    made::race(&sandbox, "b/deep/4.c11trace", 0x70000, 32);
    sandbox.run("mkdir empty; echo hello > a/notes.txt; ln -s .. b/loop").exits(0);

    let line = "c11analyze --format json a b empty ./a/1.c11trace";
    let json = sandbox.run(line).exits(1).json();
    assert_eq!(column(&json["findings"], "count"), json!([2, 1]));
    assert_eq!(column(&json["findings"], "trace"), json!(["a/1.c11trace", "b/deep/4.c11trace"]));
    assert_eq!(column(&json["traces"], "events"), json!([3, 2, 3, 3]));
    assert_eq!(json["traces"][2]["findings"][0]["kind"], "race");
    assert_eq!(sandbox.run(&format!("RAYON_NUM_THREADS=1 {line}")).json(), json);
    sandbox.run("c11analyze a b").says("in 2 of 4 executions").says("2 findings in 4 traces");
    sandbox.run("c11analyze empty").exits(0).says("no findings in 0 traces");
}

#[test]
fn the_gravest_outcome_sets_the_exit_status() {
    let sandbox = Sandbox::new();
    made::clean(&sandbox, "clean");
    made::race(&sandbox, "race", 0, 16);
    made::incoherent(&sandbox, "broken");
    sandbox.run("c11analyze clean").exits(0).says("no findings in 1 trace of 2 events");
    sandbox.run("c11analyze clean missing").exits(2).complains("missing: No such file");
    sandbox.run("c11analyze race missing").exits(1).complains("missing");
    let json = sandbox.run("c11analyze --format json race broken missing").exits(3).json();
    assert_eq!(column(&json["traces"], "consistent"), json!([true, false, true]));
    assert_eq!(column(&json["traces"], "complete"), json!([true, true, false]));
    assert_eq!(column(&json["findings"], "kind"), json!(["race"]));
    assert!(json["traces"][1]["violation"]["title"].as_str().unwrap().contains("coherence"));
    sandbox.run("c11analyze --thread 1 clean").exits(2).complains("--events");
}

#[test]
fn a_trace_cut_or_changed_anywhere_is_refused_by_name() {
    let sandbox = Sandbox::new();
    made::clean(&sandbox, "whole");
    let whole = fs::read(sandbox.path("whole")).unwrap();
    for at in 0..whole.len() {
        let mut changed = whole.clone();
        changed[at] ^= 1 << (at % 8);
        fs::write(sandbox.path(&format!("changed-{at}.c11trace")), changed).unwrap();
        fs::write(sandbox.path(&format!("cut-{at}.c11trace")), &whole[..at]).unwrap();
    }
    let ran = sandbox.run("mkfifo pipe.c11trace; c11analyze --format json .").exits(2);
    let traces = ran.json()["traces"].as_array().unwrap().clone();
    assert_eq!(traces.len(), 2 * whole.len() + 1);
    for trace in traces {
        assert_eq!(trace["complete"], false);
        assert!(ran.stderr.contains(&format!("{}: ", trace["path"].as_str().unwrap())), "{trace}");
    }
}

#[test]
fn a_race_before_the_cut_is_still_reported() {
    let sandbox = Sandbox::new();
    made::race(&sandbox, "whole", 0, 16);
    let ran = sandbox.run("head -c -1 whole > cut; c11analyze cut").exits(1);
    ran.says("data race").says("1 not read whole").complains("cut: incomplete");
}

#[test]
fn an_abandoned_execution_is_no_finding_and_limits_are_noted() {
    let sandbox = Sandbox::new();
    let ending = Ending {
        outcome: Outcome::Abandoned { reason: "T0 is stuck in msgrcv".into() },
        counts: Counts { window_cuts: 1, forced_slots: 1, ..Counts::default() },
        ..Ending::default()
    };
    made::write(&sandbox, "t", &[], &[], &ending);
    let ran =
        sandbox.run("c11analyze t").exits(2).complains("t: incomplete: T0 is stuck in msgrcv");
    ran.says("nothing found so far")
        .says("note: the window dropped")
        .says("note: a new thread took the slot");
}

#[test]
fn the_memory_limit_is_named_and_can_be_raised() {
    let sandbox = Sandbox::new();
    let write = |page: u64| made::event(0, 16, Op::Write(Span::new(page << 16, 1)));
    let spawn = made::event(0, 16, Op::Spawn { child: ThreadId(1) });
    let events = Vec::from_iter([spawn].into_iter().chain((1..3000).map(write)));
    made::write(&sandbox, "t", &[], &events, &Ending::default());
    sandbox.run("c11analyze --max-memory 64K t").exits(2).complains("raise --max-memory");
    sandbox.run("c11analyze --max-memory 1G t").exits(0);
    sandbox.run("c11analyze --max-memory lots t").exits(2).complains("a size such as");
}

/// Every pair of sites races under a deep stack, and every site has many long inlined frames.
#[test]
fn a_small_trace_cannot_make_a_report_that_fills_the_memory() {
    let sandbox = Sandbox::new();
    let mut events = vec![made::event(0, 1, Op::Spawn { child: ThreadId(1) })];
    events.extend((0..200).map(|depth| made::event(depth % 2, 1, Op::Call)));
    let write = |at: u64| made::event(at as u16 % 2, 2 + at, Op::Write(Span::new(at / 2 * 8, 4)));
    events.extend((0..2400).map(write));
    let bytes = write_trace(&Header::default(), &[], events, &Ending::default()).unwrap();
    let mut trace = Trace::open(&bytes).unwrap();
    let long =
        CodeNote { function: "f".repeat(50_000), file: "g".repeat(50_000), line: 0, column: 0 };
    let own = |pc| CodeNote { function: format!("f{pc}"), file: "t.c".into(), line: pc, column: 0 };
    let mut code = Vec::from_iter((2..2402).map(|pc| (Pc(pc.into()), vec![own(pc)])));
    code.push((Pc(1), vec![long; 100]));
    trace.notes = Some(Notes { code, ..Notes::default() });
    trace.save(fs::File::create(sandbox.path("t")).unwrap()).unwrap();

    let ran = sandbox.run("prlimit --as=2147483648 c11analyze t | tail -n 2").exits(1);
    ran.says("more conflicting pairs of sites than are kept");
}

#[test]
fn a_closed_pipe_is_no_error_and_a_full_disk_is_one() {
    let sandbox = Sandbox::new();
    let events = vec![made::event(0, 16, Op::Fence { order: Order::Acquire }); 50_000];
    made::write(&sandbox, "t", &[], &events, &Ending::default());
    assert_eq!(sandbox.run("c11analyze --events t | head -n 1").exits(0).stderr, "");
    sandbox.run("c11analyze t > /dev/full").exits(2).complains("cannot write the report");
}
