//! Signals, sandboxes and the system's limits.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use crate::common::{Ran, Run, Sandbox, eventually, fixture};

/// The live processes whose working folder is the sandbox.
fn processes(sandbox: &Sandbox) -> usize {
    let folder = sandbox.path(".").canonicalize().unwrap();
    let folders =
        fs::read_dir("/proc").unwrap().flatten().map(|it| it.path().join("cwd").read_link());
    folders.flatten().filter(|it| *it == folder).count()
}

fn start(sandbox: &Sandbox, arguments: &str) -> Child {
    let mut command = sandbox.command("c11run");
    command.args(arguments.split(' ')).stdout(Stdio::piped()).stderr(Stdio::piped());
    command.spawn().unwrap()
}

#[test]
fn an_interrupt_reports_what_was_found_and_leaves_no_process() {
    for signal in [Signal::INT, Signal::TERM] {
        let sandbox = Sandbox::with("unruly");
        let child = start(
            &sandbox,
            "--time 1h --jobs 2 --out found --corpus corpus unruly -- sleeper race count",
        );
        eventually("a finding was saved", || sandbox.path("found").exists());
        assert!(processes(&sandbox) >= 4, "c11run, two servers and a sleeper");
        kill_process(Pid::from_child(&child), signal).unwrap();
        let ran = Ran::from(child.wait_with_output().unwrap());
        ran.exits(1).says("1 finding").says("c11run --replay found/").complains("interrupted");
        sandbox
            .run("c11analyze --check corpus && c11run --replay corpus unruly")
            .exits(1)
            .says("is exact");
        eventually("every process was gone", || processes(&sandbox) == 0);
    }
}

#[test]
fn an_interrupted_exploration_is_not_a_pass() {
    let sandbox = Sandbox::with("unruly");
    let child = start(&sandbox, "--runs 1 --max-steps 0 unruly -- sleeper spin");
    eventually("the execution began", || sandbox.path("sleepers").exists());
    kill_process(Pid::from_child(&child), Signal::INT).unwrap();
    Ran::from(child.wait_with_output().unwrap()).exits(2).complains("interrupted");
    eventually("every process was gone", || processes(&sandbox) == 0);
}

#[test]
fn executions_die_with_c11run_even_if_it_is_killed_outright() {
    let sandbox = Sandbox::with("unruly");
    let mut child = start(&sandbox, "--runs 2 --jobs 2 --max-steps 0 --timeout 0 unruly -- spin");
    eventually("both executions began", || processes(&sandbox) >= 5);
    child.kill().unwrap();
    child.wait().unwrap();
    eventually("every process was gone", || processes(&sandbox) == 0);
}

#[test]
fn so_do_the_programs_of_a_script_and_the_temporary_folders() {
    let sandbox = Sandbox::with("unruly");
    fs::create_dir(sandbox.path("tmp")).unwrap();
    let temporary = sandbox.path("tmp");
    let sandbox = sandbox.setting("TMPDIR", temporary);
    sandbox.script("test.sh", "setsid ./unruly mark spin & ./unruly sleeper spin; true");
    let mut child = start(&sandbox, "--runs 1 --max-steps 0 --timeout 0 ./test.sh");
    eventually("both began", || {
        sandbox.path("sleepers").exists() && sandbox.path("marker").exists()
    });
    child.kill().unwrap();
    child.wait().unwrap();
    eventually("every process was gone", || processes(&sandbox) == 0);
    assert_eq!(sandbox.list("tmp"), [""; 0]);
}

#[test]
fn a_race_is_printed_while_its_execution_runs_and_is_kept_after_a_signal() {
    let sandbox = Sandbox::with("unruly");
    let mut child = start(&sandbox, "--runs 1 --timeout 0 --corpus corpus unruly -- race spin");
    let mut stderr = BufReader::new(child.stderr.take().unwrap()).lines().map(Result::unwrap);
    assert_eq!(stderr.next().unwrap(), "c11run: found: data race on `shared`");
    assert!(stderr.next().unwrap().contains("unruly.c:"));
    kill_process(Pid::from_child(&child), Signal::TERM).unwrap();
    Ran::from(child.wait_with_output().unwrap()).exits(1).says("added to the corpus");
    sandbox.run("c11analyze --check corpus").exits(0);
}

#[test]
fn in_a_container_nothing_is_left_and_random_addresses_are_named() {
    let sandbox = Sandbox::with("unruly");
    sandbox.command("gcc").args(["-o", "sandbox"]).arg(fixture("run/sandbox.c")).succeeds();
    sandbox.script("test.sh", "setsid sleep 600 & ./unruly thread sleeper");
    sandbox.run("./sandbox c11run --runs 50 --jobs 4 unruly -- thread").exits(0);
    sandbox.run("./sandbox c11run --runs 3 ./test.sh").exits(0);
    sandbox
        .run("./sandbox c11run --runs 3 unruly -- race")
        .exits(1)
        .says_all(&["address randomisation is on", "did not hand over the system calls"]);
}

#[test]
fn many_jobs_fit_the_limit_on_descriptors_and_the_program_keeps_its_own() {
    let sandbox = Sandbox::with("unruly");
    let line = "c11run --runs 400 --jobs 192 unruly -- thread";
    sandbox.run(&format!("ulimit -n 1024; {line}")).exits(0).says("(ulimit -n) allows only");
    sandbox.script("test.sh", "ulimit -Sn; ./unruly");
    sandbox.run("ulimit -Sn 200; c11run --runs 2 --outputs ./test.sh").exits(0).says("2  200\n");
}

#[test]
fn a_limit_that_stops_the_work_is_named() {
    let sandbox = Sandbox::with("unruly");
    for (flag, value) in [("-n", 10), ("-s", 128), ("-f", 0), ("-d", 100_000)] {
        let ran = sandbox
            .run(&format!("ulimit {flag} {value}; c11run --jobs 1 unruly -- thread"))
            .exits(2);
        assert!(
            ran.stderr.contains(&format!("ulimit {flag}")) && !ran.stderr.contains("must not"),
            "{ran:?}"
        );
    }
    sandbox.run("ulimit -s 128; ./unruly").exits(2).complains("ulimit -s");
}
