//! The text of each kind of finding.

use crate::common::Sandbox;
use crate::made;
use crate::programs::{MARKUP_NAME, saved, traced};

/// The report without what depends on the schedule: the seed and the number of events.
fn report(sandbox: &Sandbox, status: i32) -> String {
    let text = sandbox.run("c11analyze t.c11trace").exits(status).stdout;
    let (report, summary) = text.trim_end().rsplit_once("\n\n").unwrap();
    assert!(summary.contains(" in 1 trace of "), "{summary}");
    Vec::from_iter(report.lines().filter(|line| !line.contains("= seed "))).join("\n")
}

macro_rules! snapshots {
    ($($name:ident . $extension:ident),* $(,)?) => {$(
        #[test]
        fn $name() {
            let sandbox = traced(concat!(stringify!($name), ".", stringify!($extension)));
            insta::assert_snapshot!(report(&sandbox, 1));
        }
    )*};
}

snapshots! {
    race_missing_acquire.cpp,
    race_on_heap.c,
    race_on_stack.c,
    use_after_free.c,
    double_free.c,
    assertion_after_spurious_failure.c,
    deadlock_of_two_locks.c,
    deadlock_after_store_buffering.c,
    crash.c,
    exit_status.c,
    timeout.c,
}

#[test]
fn assertion_after_stale_read() {
    let name = "assertion_after_stale_read.c";
    insta::assert_snapshot!(report(&saved(name, name), 1));
}

/// Which instruction of the line meets the guard page is chance, so this has no snapshot.
#[test]
fn stack_overflow() {
    let ran = traced("stack_overflow.c").run("c11analyze t.c11trace").exits(1);
    let ran = ran.says("error[crash]: stack overflow").says("T1 runs out of stack");
    let frames =
        ran.stdout.lines().filter(|line| line.contains("in descend at stack_overflow.c:5"));
    assert!(frames.count() <= 2 && ran.stdout.contains("(recursively)"), "{ran:?}");
}

#[test]
fn memory_outside_the_heap_is_named_for_what_it_is() {
    traced("race_outside_the_heap.c")
        .run("c11analyze t.c11trace")
        .says("data race on the stack or thread-local storage of T1")
        .says("data race on byte 12 of a mapping of 4096 bytes");
}

#[test]
fn broken_axiom() {
    let sandbox = Sandbox::new();
    made::incoherent(&sandbox, "t.c11trace");
    insta::assert_snapshot!(report(&sandbox, 3));
}

#[test]
fn the_programs_text_cannot_command_the_terminal() {
    let text = report(&saved("markup.c", &format!("\x1b[1m{MARKUP_NAME}")), 1);
    assert!(text.contains(r"\x1b[2J\x07") && text.contains(r"--> \x1b[1m<img"), "{text}");
    assert!(!text.contains(['\x1b', '\x07']));
}

#[test]
fn colour_follows_the_terminal_and_no_color() {
    let sandbox = Sandbox::new();
    made::race(&sandbox, "t.c11trace", 0, 16);
    let coloured = |line: &str| {
        let ran = sandbox.run(&format!("unset NO_COLOR CLICOLOR_FORCE; export TERM=xterm; {line}"));
        ran.says("data race").stdout.contains('\x1b')
    };
    let on_terminal = "script -qc 'c11analyze t.c11trace' /dev/null";
    assert!(coloured(on_terminal));
    assert!(!coloured(&format!("NO_COLOR=1 {on_terminal}")));
    assert!(!coloured("c11analyze t.c11trace"));
    assert!(coloured("CLICOLOR_FORCE=1 c11analyze t.c11trace"));
}
