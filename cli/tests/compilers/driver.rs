//! The drivers take cc's options and give cc's answers, and refuse what cannot work.

use std::fs::File;

use crate::common::{FrontEnd, Run, Sandbox};
use crate::{GCC_AND_CLANG, ONE_OF_EACH, explore};

#[test]
fn each_stage_can_be_run_alone_without_a_warning() {
    for front_end in GCC_AND_CLANG {
        let sandbox = Sandbox::new().using(front_end).copying("compilers/plain/race.c");
        for stage in ["-E race.c -o race.i", "-S race.i", "-c race.s", "-r race.o -o whole.o"] {
            sandbox.cc(&format!("-Wall -Werror {stage}")).succeeds_silently();
        }
        sandbox.cc("-Werror whole.o").succeeds_silently();
        assert_eq!(explore(&sandbox, "a.out").verdict, "race");
    }
}

#[test]
fn dependencies_are_the_compilers_own() {
    for (front_end, compiler) in GCC_AND_CLANG.into_iter().zip(["gcc", "clang-22"]) {
        let sandbox = Sandbox::new().using(front_end).copying("compilers/library");
        sandbox.cc("-MD -MF ours.d -c tally.c").succeeds_silently();
        sandbox.command(compiler).args(["-MD", "-c", "tally.c"]).succeeds();
        let [ours, theirs] = ["ours.d", "tally.d"].map(|name| sandbox.read(name));
        let is_theirs = |word: &&str| *word != "\\" && !word.ends_with("/libc/features.h");
        let [ours, theirs] =
            [&ours, &theirs].map(|it| Vec::from_iter(it.split_whitespace().filter(is_theirs)));
        assert_eq!(ours, theirs);
    }
}

#[test]
fn standard_input_is_compiled_as_the_language_given() {
    for front_end in GCC_AND_CLANG {
        let sandbox = Sandbox::new().using(front_end).copying("compilers/plain/race.c");
        sandbox.cxx("-x c++ -").stdin(File::open(sandbox.path("race.c")).unwrap()).succeeds();
        assert_eq!(explore(&sandbox, "a.out").verdict, "race");
    }
}

#[test]
fn response_files_nest_and_hold_many_sources() {
    for front_end in GCC_AND_CLANG {
        let sandbox = Sandbox::new()
            .using(front_end)
            .copying("compilers/plain/race.c")
            .copying("compilers/library");
        sandbox.write("compile", "-c @sources");
        sandbox.write("sources", "race.c\n'tally.c'");
        sandbox.write("link", "race.o tally.o -o \"a.out\"");
        sandbox.cc("@compile").succeeds_silently();
        sandbox.cc("@link").succeeds_silently();
        assert_eq!(explore(&sandbox, "a.out").verdict, "race");
    }
}

#[test]
fn link_time_optimisation_is_instrumented_and_links_no_sanitizer() {
    for front_end in ONE_OF_EACH {
        let sandbox = Sandbox::new().using(front_end).copying("compilers/plain/race.c");
        let other = if front_end == FrontEnd::Gcc { "-flto=auto" } else { "-flto=thin" };
        for flags in ["-flto", other, "-fsanitize=thread"] {
            sandbox.cc(&format!("-O2 {flags} -c race.c")).succeeds_silently();
            sandbox.cc(&format!("-O2 {flags} race.o")).succeeds_silently();
            assert_eq!(explore(&sandbox, "a.out").verdict, "race", "{front_end:?} {flags}");
        }
    }
}

#[test]
fn a_precompiled_header_is_used() {
    for front_end in GCC_AND_CLANG {
        let sandbox = Sandbox::new().using(front_end).copying("compilers/plain/race.c");
        sandbox.write("all.h", "#include <pthread.h>\n");
        sandbox.cc("-x c-header all.h -o all.h.gch").succeeds_silently();
        sandbox.cc("-Winvalid-pch -Werror -include all.h race.c").succeeds_silently();
        assert_eq!(explore(&sandbox, "a.out").verdict, "race");
    }
}

#[test]
fn versions_diagnostics_and_status_are_the_compilers_own() {
    for (front_end, compiler) in GCC_AND_CLANG.into_iter().zip(["gcc", "clang-22"]) {
        let sandbox = Sandbox::new().using(front_end);
        sandbox.write("bad.c", "int main(void) { return undeclared; }\n");
        for line in ["--version", "-dumpmachine", "", "-c bad.c", "-c absent.c", "-c bad.c -o"] {
            let theirs = sandbox.command(compiler).args(line.split_whitespace()).output().unwrap();
            assert_eq!(sandbox.cc(line).output().unwrap(), theirs, "{compiler} {line}");
        }
        sandbox.cc("bad.c").fails_saying("bad.c:1:25: error:");
    }
}

#[test]
fn programs_cannot_tell_that_sanitizer_hooks_are_on() {
    for front_end in GCC_AND_CLANG {
        let sandbox = Sandbox::new().using(front_end);
        let probe = "#ifdef __SANITIZE_THREAD__\n#error macro\n#endif\n\
                     #ifdef __clang__\n#if __has_feature(thread_sanitizer)\n#error feature\n#endif\n#endif\n";
        sandbox.write("probe.c", probe);
        sandbox.cc("-c probe.c").succeeds_silently();
    }
}

#[test]
fn reports_have_lines_unless_the_user_declines_debug_information() {
    for front_end in GCC_AND_CLANG {
        let sandbox = Sandbox::new().using(front_end).copying("compilers/plain/race.c");
        for (flags, has_lines) in [("", true), ("-g0", false)] {
            sandbox.cc(&format!("{flags} race.c")).succeeds();
            assert_eq!(
                explore(&sandbox, "a.out").report.contains("race.c\""),
                has_lines,
                "{flags}"
            );
        }
    }
}

#[test]
fn what_cannot_work_is_refused_with_the_reason() {
    let sandbox = Sandbox::new().using(FrontEnd::Gcc).copying("compilers/plain/race.c");
    sandbox.write("hidden", "-static-pie");
    for (flags, reason) in [
        ("-static", "-static cannot work: the runtime stands between"),
        ("@hidden", "-static-pie cannot work"),
        ("-fsanitize=thread,address", "-fsanitize=address cannot work"),
        ("-m32", "only on 64-bit x86 Linux"),
        ("--target=aarch64-linux-gnu", "the target aarch64-linux-gnu cannot work"),
        ("-target x86_64-linux-musl", "with glibc"),
        ("-fsplit-stack", "each thread's stack"),
    ] {
        sandbox.cc(&format!("{flags} race.c")).fails_saying(reason);
        assert!(!sandbox.path("a.out").exists());
    }
    sandbox.cc("-fsanitize=address -fno-sanitize=all -m32 -m64 race.c").succeeds_silently();
}
