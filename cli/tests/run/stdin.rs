//! Every execution sees the same stdin.

use std::process::Stdio;

use serde_json::json;

use crate::common::{Ran, Sandbox};

const CAT: &str = "c11run --format json --runs 30 --jobs 3 --outputs unruly -- cat";

#[test]
fn each_execution_reads_all_of_a_file_or_a_pipe() {
    let sandbox = Sandbox::with("unruly");
    sandbox.run(r"printf 'one\ntwo\n' >input").exits(0);
    for (line, stdout) in [
        (format!("{CAT} <input"), "one\ntwo\n"),
        (format!("{{ read first; {CAT}; }} <input"), "two\n"),
        (format!("cat input | {CAT}"), "one\ntwo\n"),
        (format!("true | {CAT}"), ""),
        (format!("{CAT} </dev/null"), ""),
        (format!("{CAT} <&-"), ""),
    ] {
        let report = sandbox.run(&line).exits(0).json();
        assert_eq!(report["outputs"], json!([{"stdout": stdout, "count": 30}]), "{line}");
    }
}

#[test]
fn a_pipe_that_stays_open_is_not_waited_for_unless_it_is_read() {
    let sandbox = Sandbox::with("unruly");
    let mut command = sandbox.command("c11run");
    command.args(["--runs", "20", "--time", "60", "unruly"]);
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let _held_open = child.stdin.take();
    Ran::from(child.wait_with_output().unwrap()).exits(0).says("20 executions");
}

#[test]
fn on_a_terminal_the_input_is_asked_for_once() {
    let line =
        r"printf 'typed\n\4' | script -qec 'c11run --runs 7 --outputs unruly -- cat' /dev/null";
    let ran = Sandbox::with("unruly").run(line).exits(0).says("7  typed");
    assert_eq!(ran.stdout.matches("then Ctrl-D").count(), 1);
}

#[test]
fn an_endless_stream_is_refused() {
    let ran = Sandbox::with("unruly").run(&format!("{CAT} </dev/zero"));
    ran.exits(2).complains("save it to a file");
}
