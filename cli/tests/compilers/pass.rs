//! What the pass emits: valid IR, once, and no more of it than is needed.

use crate::common::{FrontEnd, Run, Sandbox};
use crate::{PASSES, explore};

fn verify_at_every_level(release: u32) {
    let sandbox = Sandbox::new()
        .using(FrontEnd::Pass(release))
        .copying("compilers/programs")
        .copying("compilers/plain/awkward.cpp");
    let c = "atomic_sizes.c updates.c fences.c plain_accesses.c volatile.c lanes.ll";
    let cxx = "awkward.cpp unwinding.cpp vtable.cpp";
    for level in ["-O0", "-O1", "-O2", "-O3"] {
        let flags = format!("{level} -g -w -mcx16 -c -emit-llvm");
        sandbox.cc(&format!("{flags} {c}")).succeeds_silently();
        sandbox.cxx(&format!("{flags} -std=c++20 {cxx}")).succeeds_silently();
        for source in c.split(' ').chain(cxx.split(' ')) {
            let mut opt = sandbox.command(format!("opt-{release}"));
            opt.args(["-passes=verify", "-S"]).arg(sandbox.path(source).with_extension("bc"));
            // Invalid debug information is only a warning.
            let said = opt.succeeds();
            assert!(
                said.contains("@__tsan_func_entry(") && !said.contains("warning: "),
                "{source}"
            );
        }
    }
}

#[test]
fn output_passes_the_verifier_of_llvm_19() {
    verify_at_every_level(19);
}

#[test]
fn output_passes_the_verifier_of_llvm_22() {
    verify_at_every_level(22);
}

/// The hooks that some IR calls, in order of name.
fn hooks_called(ir: &str) -> Vec<&str> {
    let calls = ir.lines().filter(|line| line.starts_with(' '));
    let mut hooks: Vec<&str> =
        calls.filter_map(|line| line.split_once("@__tsan_")?.1.split('(').next()).collect();
    hooks.sort_unstable();
    hooks
}

#[test]
fn constants_private_locals_and_covered_reads_are_skipped() {
    for front_end in PASSES {
        let sandbox = Sandbox::new().using(front_end).copying("compilers/plain/unshared.c");
        for (level, hook) in [("-O0", "write4"), ("-O2", "unaligned_write4")] {
            let ir = sandbox.cc(&format!("{level} -S -emit-llvm unshared.c -o -")).succeeds();
            assert_eq!(hooks_called(&ir), ["func_entry", "func_exit", "init", hook]);
            assert!(!ir.contains("__sanitizer_metadata"));
        }
    }
}

#[test]
fn unoptimised_accessors_and_temporaries_cost_no_events() {
    for front_end in PASSES {
        let sandbox = Sandbox::new().using(front_end).copying("compilers/plain/accessors.cpp");
        let ir = sandbox.cxx("-O0 -g -S -emit-llvm accessors.cpp -o -").succeeds();
        let body = ir.split_once("@_Z6sharedPi(").unwrap().1.split_once("\n}").unwrap().0;
        assert_eq!(hooks_called(body), ["func_entry", "func_exit", "read4"]);
        // The debugger still finds each inlined function's `this`.
        assert!(body.contains("#dbg_declare") && !body.contains("store ptr poison"), "{body}");
    }
}

#[test]
fn instrumented_ir_is_not_instrumented_again() {
    let sandbox = Sandbox::new().using(FrontEnd::Pass(22)).copying("compilers/plain/race.c");
    sandbox.cc("-S -emit-llvm race.c").succeeds();
    let again = sandbox.cc("-S -emit-llvm race.ll -o -").succeeds();
    assert_eq!(hooks_called(&again), hooks_called(&sandbox.read("race.ll")));
    sandbox.cc("race.ll -o race").succeeds();
    assert_eq!(explore(&sandbox, "race").verdict, "race");
}

#[test]
fn a_repeated_access_makes_no_call() {
    for front_end in PASSES {
        let sandbox = Sandbox::new().using(front_end).copying("compilers/plain/count_hook_calls.c");
        let calls = |level: &str| -> u32 {
            sandbox.cc(&format!("{level} count_hook_calls.c -Wl,--wrap=__tsan_write4,--wrap=__tsan_unaligned_write4")).succeeds();
            let said = sandbox.command(sandbox.path("a.out")).succeeds();
            said.lines().next().unwrap().parse().unwrap()
        };
        assert_eq!(calls("-O0"), 10_000);
        assert!((1..10).contains(&calls("-O2")));
    }
}
