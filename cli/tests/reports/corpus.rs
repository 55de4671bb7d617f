//! `--check` and `--bless`.

use std::fs;

use crate::common::Sandbox;
use crate::made;
use crate::programs::traced;

fn blessed() -> Sandbox {
    let sandbox = Sandbox::new();
    made::race(&sandbox, "corpus/race.c11trace", 0, 16);
    made::clean(&sandbox, "corpus/clean.c11trace");
    made::incoherent(&sandbox, "corpus/more/broken.c11trace");
    sandbox
        .run("c11analyze --check corpus")
        .exits(1)
        .says("race.c11trace: no verdict was recorded");
    sandbox.run("c11analyze --bless corpus").exits(0).says("3 verdicts recorded");
    sandbox.run("c11analyze --check corpus").exits(0).says("3 of 3 traces as recorded");
    sandbox
}

#[test]
fn any_difference_fails_until_it_is_blessed() {
    let sandbox = blessed();
    made::clean(&sandbox, "corpus/race.c11trace");
    made::race(&sandbox, "corpus/more/broken.c11trace", 0, 16);
    sandbox.run("truncate -s -1 corpus/clean.c11trace").exits(0);
    sandbox
        .run("c11analyze --check corpus")
        .exits(1)
        .says("race.c11trace: no longer found: race of events 1 and 2")
        .says("race.c11trace: expected 3 events, found 2 events")
        .says("broken.c11trace: newly found: race")
        .says("expected a breach of the coherence axiom, found no broken axiom")
        .says("clean.c11trace: expected a whole trace, found an incomplete trace");
    sandbox.run("c11analyze --check corpus --bless && c11analyze --check corpus").exits(0);
}

#[test]
fn a_missing_trace_an_unreadable_file_and_an_empty_corpus_all_fail() {
    let sandbox = blessed();
    sandbox.run("mkdir empty; c11analyze --check empty").exits(2).complains("found no .c11trace");
    let ran = sandbox.run("echo '{' > corpus/race.verdict; c11analyze --check corpus");
    ran.exits(2).complains("corpus/race.verdict: ");
    let ran = sandbox.run("rm corpus/clean.c11trace; c11analyze --check corpus");
    ran.exits(1).says("clean.verdict: its trace is missing");
}

#[test]
fn blessing_does_not_write_through_a_link() {
    let sandbox = blessed();
    let line = "echo mine > other; ln -sf ../other corpus/race.verdict; c11analyze --bless corpus";
    sandbox.run(line).exits(0);
    assert_eq!(fs::read_to_string(sandbox.path("other")).unwrap(), "mine\n");
}

#[test]
fn a_verdict_does_not_depend_on_the_program() {
    let sandbox = traced("race_on_heap.c");
    sandbox.run("c11analyze --bless . && rm program *.c && c11analyze --check .").exits(0);
}
