//! The runtime reaches executables and their libraries, whatever the linker and its options.

use crate::common::{FrontEnd, Run, Sandbox, fixture};
use crate::{GCC_AND_CLANG, ONE_OF_EACH, explore};

fn check_opened_library(sandbox: &Sandbox, flags: &str) {
    sandbox.cc(&format!("-O1 {flags} -fPIC -shared -Wl,-z,defs tally.c -o tally.so")).succeeds();
    sandbox.cc(&format!("-O1 {flags} opened.c -o opened")).succeeds_silently();
    assert_eq!(explore(sandbox, "opened ./tally.so tally_safely").verdict, "clean", "{flags}");
    let found = explore(sandbox, "opened ./tally.so tally_racily");
    assert_eq!(found.verdict, "race", "{flags}");
    assert!(found.report.contains("tally.c\""), "{flags}: {}", found.report);
}

#[test]
fn a_library_opened_with_dlopen_is_checked() {
    for front_end in ONE_OF_EACH {
        check_opened_library(&Sandbox::new().using(front_end).copying("compilers/library"), "");
    }
}

#[test]
fn every_linker_keeps_and_exports_the_runtime() {
    let sandbox = Sandbox::new().using(FrontEnd::Pass(22)).copying("compilers/library");
    for linker in ["bfd", "gold", "lld"] {
        check_opened_library(&sandbox, &format!("-fuse-ld={linker} -Wl,--gc-sections"));
    }
}

#[test]
fn an_executable_need_not_be_position_independent() {
    for front_end in GCC_AND_CLANG {
        let sandbox = Sandbox::new().using(front_end).copying("compilers/plain/race.c");
        sandbox.cc("-O2 -fno-pie -no-pie race.c").succeeds_silently();
        assert_eq!(explore(&sandbox, "a.out").verdict, "race");
    }
}

#[test]
fn the_cxx_library_may_be_static_or_llvms() {
    for (front_end, flags) in [
        (FrontEnd::Gcc, "-static-libstdc++ -static-libgcc"),
        (FrontEnd::Pass(22), "-stdlib=libc++"),
    ] {
        let sandbox = Sandbox::new().using(front_end).copying("compilers/library");
        sandbox.cc("-c tally.c").succeeds();
        sandbox.cxx(&format!("{flags} linked.cpp tally.o")).succeeds_silently();
        assert_eq!(explore(&sandbox, "a.out safely").verdict, "clean", "{flags}");
        assert_eq!(explore(&sandbox, "a.out racily").verdict, "race", "{flags}");
    }
}

#[test]
fn a_programs_own_hook_is_explained() {
    let sandbox = Sandbox::new().using(FrontEnd::Pass(22));
    sandbox.write("own.c", "void __tsan_read16(void *at) {}\nint main(void) { return 0; }\n");
    for linker in ["bfd", "gold", "lld"] {
        let mut link = sandbox.cc(&format!("-fuse-ld={linker} own.c"));
        link.fails_saying("note: the program defines a hook that c11trace's runtime must");
    }
    sandbox.write("twice.c", "int main(void) { return 0; }\n");
    assert!(!sandbox.cc("twice.c twice.c").ran().exits(1).stderr.contains("c11cc: note"));
}

#[test]
fn a_prebuilt_archive_orders_as_a_shared_library_does() {
    for (front_end, linker, archive) in [
        (FrontEnd::Gcc, "bfd", "libplain.a"),
        (FrontEnd::Gcc, "gold", "-L. -lplain"),
        (FrontEnd::Pass(22), "lld", "-Wl,--whole-archive,libplain.a,--no-whole-archive"),
    ] {
        let sandbox = Sandbox::new().using(front_end);
        let source = fixture("prebuilt/unnamed_library.c");
        sandbox
            .command("gcc")
            .args(["-O2", "-DPREBUILT", "-c", "-o", "plain.o"])
            .arg(&source)
            .succeeds();
        sandbox.command("ar").args(["rc", "libplain.a", "plain.o"]).succeeds();
        let mut link = sandbox.cc(&format!("-O1 -fuse-ld={linker} -Wl,--gc-sections"));
        link.arg(&source).args(archive.split(' ')).succeeds_silently();
        assert_eq!(explore(&sandbox, "a.out spin_lock").verdict, "clean", "{linker}");
        assert_eq!(explore(&sandbox, "a.out neighbouring_locks").verdict, "race", "{linker}");
        let found = explore(&sandbox, "a.out futex_by_instruction");
        assert_eq!(found.verdict, "clean", "{linker}");
        assert!(found.report.contains("the prebuilt library libplain.a was trusted"), "{linker}");
    }
}
