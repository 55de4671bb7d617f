//! Where names and excerpts come from, and where they must not come from.

use std::collections::BTreeSet;
use std::fs;

use c11trace_format::{CodeNote, Ending, Module, Notes, Pc, Trace};

use crate::common::{Sandbox, column};
use crate::made;
use crate::programs::{build, saved, trace, traced};

const HEAP: &str = "race_on_heap.c";

#[test]
fn every_compiler_and_level_gives_the_same_finding_at_the_users_lines() {
    let (name, mut ids) = ("race_missing_acquire.cpp", BTreeSet::new());
    let builds =
        [("gcc", "-O0"), ("gcc", "-O2 -gz"), ("clang-19", "-O0 -gdwarf-4"), ("clang-22", "-O2")];
    for (compiler, flags) in builds {
        let sandbox = Sandbox::new();
        build(&sandbox, name, name, compiler, &format!("-g {flags}"));
        trace(&sandbox, name);
        sandbox
            .run("c11analyze t.c11trace")
            .says("data race on `post::message[2]`")
            .says("in post::Box<int>::take at race_missing_acquire.cpp:12")
            .says("in consume at race_missing_acquire.cpp:23")
            .says("while (!post::sent.load(std::memory_order_relaxed))")
            .says("T1 was started by T0 (main) in main at race_missing_acquire.cpp:27");
        let json = sandbox.run("c11analyze --format json t.c11trace").json();
        ids.insert(column(&json["findings"], "id").to_string());
    }
    assert_eq!(ids.len(), 1, "{ids:?}");
}

#[test]
fn a_saved_finding_reads_the_same_after_a_rebuild_and_with_everything_gone() {
    let name = "assertion_after_stale_read.c";
    let sandbox = saved(name, name);
    let read = || {
        ["text", "html"]
            .map(|it| sandbox.run(&format!("c11analyze --format {it} t.c11trace")).exits(1).stdout)
    };
    let before = read();
    assert!(before[0].contains("assert(got == -7);"));
    build(&sandbox, HEAP, name, "clang-22", "-g");
    assert_eq!(read(), before);
    sandbox.run(&format!("rm program {name}")).exits(0);
    assert_eq!(read(), before);
}

#[test]
fn another_build_gives_no_symbols() {
    let sandbox = traced(HEAP);
    build(&sandbox, HEAP, HEAP, "clang-22", "-g -O1");
    let ran = sandbox.run("c11analyze t.c11trace").says("program is not the build that was traced");
    assert!(ran.stdout.contains("program+0x") && !ran.stdout.contains("deposit"), "{ran:?}");
}

#[test]
fn a_source_that_is_newer_than_the_program_is_called_so() {
    let (sandbox, warning) = (traced(HEAP), "race_on_heap.c was changed after the build");
    assert!(!sandbox.run("c11analyze t.c11trace").stdout.contains(warning));
    sandbox.run("touch -d '1 hour' race_on_heap.c; c11analyze t.c11trace").says(warning);
}

#[test]
fn without_debug_information_functions_are_named_and_g_is_advised() {
    for name in [HEAP, "deadlock_of_two_locks.c"] {
        let sandbox = Sandbox::new();
        build(&sandbox, name, name, "gcc", "-g0");
        trace(&sandbox, name);
        let ran = sandbox.run("c11analyze t.c11trace").says("compile it with -g");
        let first_frame = ran.stdout.lines().find(|line| line.contains(" at program+0x")).unwrap();
        assert!(first_frame.trim().starts_with("in main at "), "{ran:?}");
    }
}

#[test]
fn paths_in_a_trace_are_not_run_waited_on_or_shown() {
    let sandbox = Sandbox::new();
    sandbox.script("tool", "touch ran");
    sandbox.run("mkfifo pipe; echo 'private words' > secret").exits(0);
    for path in ["pipe", "tool", "secret", "."] {
        let path = sandbox.path(path).into_os_string().into_encoded_bytes();
        let module = Module { path, build_id: vec![1], bias: 0, start: 0, end: 0x1000 };
        made::write(&sandbox, "t.c11trace", &[module], &made::racing(16), &Ending::default());

        let bytes = fs::read(sandbox.path("t.c11trace")).unwrap();
        let mut trace = Trace::open(&bytes).unwrap();
        let file = sandbox.path("secret").to_str().unwrap().to_owned();
        let code = vec![(Pc(16), vec![CodeNote { file, line: 1, ..CodeNote::default() }])];
        trace.notes = Some(Notes { code, ..Notes::default() });
        trace.save(fs::File::create(sandbox.path("t.c11trace")).unwrap()).unwrap();

        let ran = sandbox.run("timeout 60 c11analyze t.c11trace").exits(1).says("secret:1");
        assert!(!ran.stdout.contains("private words") && !sandbox.path("ran").exists());
    }
}
