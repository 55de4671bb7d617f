//! What `c11run` says when it cannot start.

use std::fs;

use crate::common::Sandbox;

#[test]
fn the_command_line_is_well_formed_and_has_examples() {
    c11trace::run::command().debug_assert();
    Sandbox::new().run("c11run --help").exits(0).says("Examples:").says("--shard <I/N>");
}

#[test]
fn a_program_that_cannot_be_explored_gets_advice() {
    let sandbox = Sandbox::new();
    fs::write(sandbox.path("notes"), "text").unwrap();
    fs::write(sandbox.path("broken.c"), "int main(void) { return missing; }").unwrap();
    sandbox.script("quits", r"printf 'no \033[1mlicence\n' >&2; exit 5");
    sandbox.script("newer", r#"printf '\1\0\0\0\143' >&"${C11TRACE_SERVER%,*}"; sleep 600"#);
    sandbox.script("babbles", r#"echo 'hello there' >&"${C11TRACE_SERVER%,*}"; sleep 600"#);
    for (arguments, advice) in [
        ("absent", "cannot find absent"),
        ("absent.c", "cannot read absent.c"),
        (".", "is not a file"),
        ("notes", "chmod +x"),
        ("true", "is not instrumented; compile and link it with c11cc"),
        ("broken.c", "--cflags"),
        ("--cflags -O2 quits", "--cflags is for sources"),
        ("quits", "ended (exit status: 5) before c11trace's runtime started"),
        ("quits", r"no \x1b[1mlicence"),
        ("newer", "it speaks protocol 99"),
        ("babbles", "cannot talk to the runtime"),
    ] {
        let ran = sandbox.run(&format!("c11run {arguments}")).exits(2).complains(advice);
        assert_eq!(ran.stdout, "", "{arguments}");
    }
}

#[test]
fn bad_options_are_refused_with_what_was_expected() {
    let sandbox = Sandbox::with("unruly");
    sandbox.run("mkdir empty; echo text >text.c11trace").exits(0);
    for (arguments, advice) in [
        ("--runs 0", "--runs"),
        ("--jobs 0", "--jobs"),
        ("--time soon", "a time such as"),
        ("--shard 0/4", "I from 1 to N"),
        ("--strategy best", "pctwm"),
        ("--max-trace big", "a size such as"),
        ("--set colour=red", "the known ones are seed"),
        ("--set trace=t", "use --out"),
        ("--suppressions absent", "cannot read the suppressions in absent"),
        ("--gdb", "--replay"),
        ("--replay absent", "cannot read absent"),
        ("--replay text.c11trace", "not a c11trace file"),
        ("--replay empty", "holds no .c11trace file"),
    ] {
        sandbox.run(&format!("c11run {arguments} unruly")).exits(2).complains(advice);
    }
    sandbox.run("c11run unruly 100").exits(2).complains("put the program's arguments after `--`");
    sandbox.run("C11TRACE_OPTIONS=cpus c11run unruly").exits(2).complains("C11TRACE_OPTIONS");
}
