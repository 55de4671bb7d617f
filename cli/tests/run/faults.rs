//! Full disks and programs that make life hard.

use std::fs;

use c11trace_format::control::TRACE_OFFSET;
use c11trace_format::{
    Age, Ending, Event, Header, LocationId, Op, Order, Pc, ThreadId, Trace, Value, control,
    write_trace,
};
use serde_json::json;

use crate::common::{Sandbox, column};

#[test]
fn an_endless_execution_is_a_timeout_by_either_limit() {
    let sandbox = Sandbox::with("unruly");
    for limit in ["--max-steps 5000", "--max-steps 0 --timeout 1s"] {
        let report = sandbox.report(&format!("--runs 1 {limit} unruly -- spin"), 1);
        assert_eq!(column(&report["findings"], "kind"), json!(["timeout"]), "{limit}");
    }
}

#[test]
fn closing_every_descriptor_or_changing_folder_hides_nothing() {
    let sandbox = Sandbox::with("unruly");
    let report = sandbox.report("--runs 10 unruly -- close chdir race", 1);
    assert_eq!(column(&report["findings"], "count"), json!([10]));
    sandbox.run("c11analyze c11trace-findings").exits(1).says("shared");
}

#[test]
fn a_program_that_is_executed_by_an_execution_leaves_no_trace() {
    let sandbox = Sandbox::with("unruly");
    assert_eq!(sandbox.report("--runs 5 ./unruly -- exec", 0)["executions"], 5);
    assert_eq!(sandbox.list("."), ["unruly"]);
}

#[test]
fn of_a_flood_only_the_start_and_the_end_are_kept() {
    let sandbox = Sandbox::with("unruly");
    let report = sandbox.report("--runs 3 --outputs unruly -- flood fail", 1);
    let stdout = report["outputs"][0]["stdout"].as_str().unwrap();
    assert!(stdout.len() < 20_000 && stdout.ends_with("xx\n[67092494 more bytes]\n"));
    assert_eq!(report["outputs"][0]["count"], 3);
    let bytes = fs::read(sandbox.path(report["findings"][0]["trace"].as_str().unwrap())).unwrap();
    let tail = Trace::open(&bytes).unwrap().notes.unwrap().stdout;
    assert!(tail.len() < 20_000 && tail.ends_with(b"x\nthe last line\n"));
}

#[test]
fn an_execution_that_is_killed_outright_is_a_crash_or_a_message() {
    let sandbox = Sandbox::with("unruly");
    let report = sandbox.report("--runs 3 unruly -- kill", 1);
    assert_eq!(column(&report["findings"], "kind"), json!(["crash"]));
    sandbox.run("c11analyze c11trace-findings").exits(1).says("SIGKILL");
    let ran = sandbox.run("c11run --runs 3 unruly -- kill-group").exits(2);
    ran.complains("3 executions could not be judged").complains("its process group");
}

#[test]
fn a_capped_trace_is_a_message_and_keeps_the_races_before_the_cap() {
    let sandbox = Sandbox::with("unruly");
    let ran = sandbox.run("c11run --runs 2 --max-trace 1K unruly -- count").exits(2);
    let ran = ran.complains("2 executions could not be judged").says("Not all was judged");
    let again = ran.stderr.split_once("to repeat one: ").unwrap().1;
    sandbox.run(again).exits(2).complains("1 execution could not be judged");
    let report = sandbox.report("--runs 2 --max-trace 160K unruly -- race count", 1);
    assert_eq!(column(&report["findings"], "kind"), json!(["race"]));
    assert!(report["errors"][0].as_str().unwrap().contains("max_trace"));
}

#[test]
fn a_folder_that_cannot_be_written_is_refused_before_anything_runs() {
    let sandbox = Sandbox::with("unruly");
    // No mode stops root, but nobody can make a folder in a file or in /proc.
    for flags in ["--out unruly/found", "--out /proc/found", "--corpus unruly"] {
        let ran = sandbox.run(&format!("c11run --runs 1 {flags} unruly -- sleeper"));
        ran.exits(2).complains("cannot write to").complains(flags.split(' ').next().unwrap());
    }
    assert_eq!(sandbox.list("."), ["unruly"]);
}

#[test]
fn on_a_full_disk_the_finding_is_still_reported_and_can_be_repeated() {
    let sandbox = Sandbox::with("stale_payload");
    // A limit on file size fails writes as a full disk does, and needs no privilege.
    sandbox.script("unlimited", "ulimit -S -f unlimited; exec ./stale_payload");
    let line = "trap '' XFSZ; ulimit -S -f 0; c11run --format json --seed 1 --runs 2000 unlimited";
    let report = sandbox.run(line).exits(1).complains("cannot save a trace").json();
    assert_eq!(column(&report["findings"], "trace"), json!([null]));
    assert!(!sandbox.path("c11trace-findings").exists());
    sandbox.run(report["findings"][0]["replay"].as_str().unwrap()).exits(1).says("assertion");
}

#[test]
fn a_report_that_cannot_be_written_is_an_error() {
    let ran = Sandbox::with("unruly").run("c11run --runs 1 unruly >/dev/full");
    ran.exits(2).complains("cannot write the report");
}

#[test]
fn runs_that_share_a_folder_overwrite_nothing() {
    let sandbox = Sandbox::with("unruly");
    let first = sandbox.path(&sandbox.first_trace("unruly -- race"));
    fs::write(&first, "precious").unwrap();
    sandbox.run("for i in 1 2 3 4; do c11run --seed 1 --runs 1 unruly -- race & done; wait");
    assert_eq!(sandbox.list("c11trace-findings").len(), 5);
    assert_eq!(fs::read(first).unwrap(), b"precious");
}

/// A stand-in for a faulty runtime: a script that answers one plan with these operations.
fn serving(ops: &[Op]) -> Sandbox {
    let events = ops.iter().map(|&op| Event { thread: ThreadId(0), pc: Pc(16), op });
    let trace = write_trace(&Header::default(), &[], events, &Ending::default()).unwrap();
    answering(control::PROTOCOL, &trace)
}

/// The script keeps the plan in a file.
fn answering(protocol: u32, trace: &[u8]) -> Sandbox {
    let sandbox = Sandbox::new();
    fs::write(sandbox.path("memory"), [&[0; TRACE_OFFSET][..], trace].concat()).unwrap();
    let file = |name| fs::File::create(sandbox.path(name)).unwrap();
    control::send(file("hello"), &control::Hello { protocol }).unwrap();
    control::send(file("done"), &control::Done { status: 0, trace_bytes: trace.len() as u64 })
        .unwrap();
    sandbox.script(
        "server",
        "IFS=, read socket memory <<<$C11TRACE_SERVER; cat memory >&$memory; cat hello >&$socket
         dd bs=4096 count=1 status=none of=plan <&$socket; cat done >&$socket; sleep 600",
    );
    sandbox
}

#[test]
fn a_runtime_of_protocol_1_gets_only_the_options_that_it_knows() {
    let trace = fs::read(crate::common::fixture("corpus/cases-events.c11trace")).unwrap();
    let sandbox = answering(1, &trace);
    sandbox.run("c11run --runs 1 --set cpus=3 server").exits(0).says("No findings");
    let plan: control::Plan =
        control::receive(fs::File::open(sandbox.path("plan")).unwrap()).unwrap();
    assert!(plan.options.contains("cpus=3") && !plan.options.contains("pace"), "{}", plan.options);
}

#[test]
fn an_execution_that_breaks_an_axiom_is_our_fault_and_is_saved() {
    let (location, order) = (LocationId(0), Order::Relaxed);
    let sandbox = serving(&[
        Op::Location { location, address: Value(64), size: 4 },
        Op::Store { location, order, value: Value(1) },
        Op::Load { location, order, age: Age(1) },
    ]);
    sandbox.run("c11run --runs 1 server").exits(0);
    let ran = sandbox.run("c11run --runs 1 --verify server").exits(3);
    ran.says("coherence").complains("a fault of c11trace");
    sandbox.run("c11analyze c11trace-findings").exits(3);
}

#[test]
fn a_senseless_trace_is_our_fault_and_is_saved() {
    let sandbox =
        serving(&[Op::Load { location: LocationId(7), order: Order::Relaxed, age: Age(0) }]);
    sandbox.run("c11run --runs 1 --verify server").exits(3).complains("a fault of c11trace");
    assert_eq!(sandbox.list("c11trace-findings").len(), 1);
}
