//! Which compiler and front end are chosen, as `--c11-version` reports it.

use std::os::unix::fs::symlink;
use std::process::Command;

use crate::common::{FrontEnd, Run, Sandbox};
use crate::{C11CC, explore};

/// `--c11-version` with no compiler named, and with only `bin` on the PATH.
fn by_default(sandbox: &Sandbox) -> Command {
    let mut command = sandbox.cc("--c11-version");
    command.env_remove("C11TRACE_CC").env("PATH", sandbox.path("bin"));
    command
}

#[track_caller]
fn assert_says(command: &mut Command, expected: &[&str]) {
    let said = command.succeeds();
    assert!(expected.iter().all(|text| said.contains(text)), "not all of {expected:?} in:\n{said}");
}

#[test]
fn the_default_is_the_newest_clang_with_the_pass_then_gcc_then_any_clang() {
    Sandbox::new()
        .using(FrontEnd::Gcc)
        .cc("")
        .env_remove("C11TRACE_CC")
        .env("PATH", "/nowhere")
        .fails_saying("found no compiler");
    let sandbox = Sandbox::new().using(FrontEnd::ClangHooks);
    assert_says(&mut by_default(&sandbox), &["clang's sanitizer hooks", "install llvm-22-dev"]);
    sandbox.link_tools(&["gcc"]);
    assert_says(&mut by_default(&sandbox), &["gcc's sanitizer hooks", "cannot see:", "gathers"]);
    sandbox.link_tools(&["clang-19"]);
    assert_says(&mut by_default(&sandbox), &["(clang 19)", "front end: the LLVM pass"]);
    sandbox.link_tools(&["clang-22"]);
    assert_says(&mut by_default(&sandbox), &["(clang 22)", "front end: the LLVM pass"]);
}

#[test]
fn a_pass_that_does_not_build_gives_one_warning_and_the_hooks() {
    let sandbox = Sandbox::new().using(FrontEnd::ClangHooks).copying("compilers/plain/race.c");
    std::fs::create_dir_all(sandbox.path("include/llvm/Passes")).unwrap();
    sandbox.write("include/llvm/Passes/PassBuilder.h", "");
    sandbox.script("bin/llvm-config", "printf '22.1.0\\n%s/include\\n-std=c++17\\n' \"$PWD\"");
    assert_says(&mut sandbox.cc("race.c"), &["warning: the pass did not build", "failure.log"]);
    sandbox.cc("race.c").succeeds_silently();
    assert_eq!(explore(&sandbox, "a.out").verdict, "race");
}

#[test]
fn either_variable_gives_the_other() {
    let sandbox = Sandbox::new().using(FrontEnd::Gcc);
    assert_says(&mut sandbox.cxx("--c11-version"), &["/g++ (gcc"]);
    let mut cc = sandbox.cc("--c11-version");
    cc.env_remove("C11TRACE_CC");
    assert_says(cc.env("C11TRACE_CXX", "clang++-19"), &["/clang-19 (clang 19)"]);
    cc.env("C11TRACE_CXX", "mine").fails_saying("Set C11TRACE_CC");
}

#[test]
fn a_driver_never_runs_itself() {
    let sandbox = Sandbox::new().using(FrontEnd::Gcc);
    sandbox.link_tools(&["gcc"]);
    assert_says(by_default(&sandbox).env("C11TRACE_CC", C11CC), &["/gcc (gcc"]);

    symlink(C11CC, sandbox.path("gcc")).unwrap();
    let search = std::env::join_paths([sandbox.path(""), sandbox.path("bin")]).unwrap();
    assert_says(by_default(&sandbox).env("PATH", search), &["/bin/gcc (gcc"]);

    sandbox.script("bin/loop", &format!("exec '{C11CC}' \"$@\""));
    by_default(&sandbox).env("C11TRACE_CC", "loop").fails_saying("runs c11cc again");
}

#[test]
fn an_unsuitable_compiler_is_refused_with_the_reason() {
    let sandbox = Sandbox::new().using(FrontEnd::Gcc);
    sandbox.script("bin/old", "echo '#define __GNUC__ 9'");
    sandbox.script("bin/cross", "echo '#define __GNUC__ 13'; echo '#define __aarch64__ 1'");
    sandbox.script("bin/other", "true");
    for (name, reason) in [
        ("absent", "cannot find absent, which C11TRACE_CC asks for"),
        ("old", "is version 9. Install 11 or later"),
        ("cross", "compiles for another target"),
        ("other", "is neither gcc nor clang"),
    ] {
        by_default(&sandbox).env("C11TRACE_CC", name).fails_saying(reason);
    }
}
