//! No race comes from an access that the source does not make, and assembly is followed or warned of.

use crate::common::{FrontEnd, Run, Sandbox};
use crate::{GCC_AND_CLANG, ONE_OF_EACH, explore};

#[test]
fn the_optimiser_invents_no_access() {
    for front_end in ONE_OF_EACH.into_iter().chain([FrontEnd::Pass(19)]) {
        let sandbox = Sandbox::new().using(front_end).copying("compilers/plain/untouched.cpp");
        for level in ["-O1", "-O2", "-Os", "-O3 -mavx2"] {
            sandbox.cxx(&format!("{level} untouched.cpp")).succeeds_silently();
            let found = explore(&sandbox, "a.out");
            assert_eq!(found.verdict, "clean", "{front_end:?} {level}: {}", found.report);
        }
    }
}

#[test]
fn what_the_source_does_access_is_still_checked() {
    for front_end in GCC_AND_CLANG {
        let sandbox = Sandbox::new().using(front_end).copying("compilers/plain/untouched.cpp");
        sandbox.cxx("-O3 -DRACY untouched.cpp").succeeds_silently();
        let report = explore(&sandbox, "a.out").report;
        for variable in "items entries marks weights slots pixels wanted chosen text preferred \
                         other_pair flags left_global row vector single bits odd series modes"
            .split_whitespace()
        {
            assert!(report.contains(&format!("`{variable}")), "{front_end:?}: {variable}");
        }
    }
}

#[test]
fn assembly_that_cannot_take_hooks_gets_one_warning_and_still_runs() {
    for front_end in GCC_AND_CLANG {
        let sandbox = Sandbox::new().using(front_end).copying("compilers/plain/locked_assembly.c");
        let said = sandbox.cc("-O1 -Werror locked_assembly.c").succeeds();
        assert!(said.starts_with("locked_assembly.c:5: warning: c11trace cannot follow"), "{said}");
        assert_eq!(said.lines().count(), 1);
        assert_eq!(explore(&sandbox, "a.out").verdict, "clean");
    }
}

#[test]
fn assembly_is_hooked_however_gcc_is_asked_for_its_output() {
    let sandbox = Sandbox::new()
        .using(FrontEnd::Gcc)
        .copying("compilers/programs/assembly.c")
        .copying("compilers/programs/two_threads.h");
    sandbox.cc("-O1 -S assembly.c").succeeds_silently();
    assert!(sandbox.cc("-S assembly.c -o -").succeeds().contains("__c11trace_instruction"));
    for arguments in ["assembly.s", "-pipe assembly.c", "-save-temps -fno-pie -no-pie assembly.c"] {
        sandbox.cc(arguments).succeeds_silently();
        assert_eq!(explore(&sandbox, "a.out lock:assembly").verdict, "clean", "{arguments}");
    }
}
