//! Projects with a shared library build with only CC and CXX changed.

use std::process::Command;

use crate::common::{FrontEnd, Run, Sandbox};
use crate::{C11CC, C11CXX, C11RUN, GCC_AND_CLANG, explore};

fn tool(sandbox: &Sandbox, line: &str) -> Command {
    let mut words = line.split(' ');
    let mut command = sandbox.command(words.next().unwrap());
    command.args(words).env("CC", C11CC).env("CXX", C11CXX);
    command
}

fn traces_left(sandbox: &Sandbox) -> String {
    tool(sandbox, "find . -name *.c11trace").succeeds()
}

#[test]
fn a_makefile_project_builds() {
    for front_end in GCC_AND_CLANG {
        let sandbox = Sandbox::new().using(front_end).copying("compilers/library");
        tool(&sandbox, "make -j2").succeeds();
        tool(&sandbox, "make --question").succeeds();
        assert_eq!(explore(&sandbox, "linked safely").verdict, "clean");
        assert_eq!(explore(&sandbox, "linked racily").verdict, "race");
    }
}

#[test]
fn a_cmake_project_builds_and_ctest_runs_it_under_c11run() {
    for front_end in GCC_AND_CLANG {
        let sandbox = Sandbox::new().using(front_end).copying("compilers/library");
        let launcher = format!("-DCMAKE_CROSSCOMPILING_EMULATOR={C11RUN};--runs;50;--");
        tool(&sandbox, "cmake -S . -B build").succeeds();
        assert_eq!(traces_left(&sandbox), "");
        tool(&sandbox, "cmake build").arg(launcher).succeeds();
        tool(&sandbox, "cmake --build build").succeeds();
        tool(&sandbox, "ctest --test-dir build --no-tests=error -R safely").succeeds();
        tool(&sandbox, "ctest --test-dir build --output-on-failure -R racily")
            .fails_saying("tally_racily");
    }
}

#[test]
fn the_probes_of_build_systems_leave_no_trace() {
    let sandbox = Sandbox::new().using(FrontEnd::Gcc).copying("compilers/plain/race.c");
    let run_as = |name: &str| {
        sandbox.cc(&format!("race.c -o {name}")).succeeds();
        sandbox.command(sandbox.path(name)).succeeds()
    };
    for probe in ["conftest", "cmTC_1a2b3", "sanitycheckc.exe"] {
        assert_eq!(run_as(probe), "");
    }
    assert_eq!(traces_left(&sandbox), "");
    run_as("ordinary");
    assert!(traces_left(&sandbox).starts_with("./ordinary."));
}
