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
fn a_prebuilt_archive_orders_as_a_shared_library_does_however_it_is_found() {
    for (front_end, linker, archive) in [
        (FrontEnd::Gcc, "bfd", "lib/libplain.a"),
        (FrontEnd::Gcc, "bfd", "-lplain"),
        (FrontEnd::Gcc, "bfd", "-no-pie -Wl,--start-group,-l,listed,--end-group"),
        (FrontEnd::Gcc, "gold", "-Wl,-L,lib -l:thin"),
        (FrontEnd::Pass(22), "lld", "-Wl,--whole-archive,lib/libplain.a,--no-whole-archive"),
    ] {
        let sandbox = Sandbox::new().using(front_end).setting("LIBRARY_PATH", "lib");
        let source = fixture("prebuilt/unnamed_library.c");
        let mut compile = sandbox.command("gcc");
        compile.args(["-O2", "-DPREBUILT", "-c", "-o", "plain.o"]).arg(&source).succeeds();
        sandbox.run("mkdir lib; ar rc lib/libplain.a plain.o; ar rcT lib/thin plain.o").exits(0);
        sandbox.write("lib/liblisted.so", "INPUT(libplain.a)\n");
        let mut link = sandbox.cc(&format!("-O1 -fuse-ld={linker} -Wl,--gc-sections"));
        link.arg(&source).args(archive.split(' ')).succeeds_silently();
        for (case, verdict) in [
            ("spin_lock", "clean"),
            ("neighbouring_locks", "race"),
            ("futex_by_instruction", "clean"),
        ] {
            assert_eq!(explore(&sandbox, &format!("a.out {case}")).verdict, verdict, "{archive}");
        }
        let native = sandbox
            .run("c11run --seed 1 --runs 20 --set native=lib,thin ./a.out -- futex_by_instruction");
        native.exits(1).says("data race on `data`");
    }
}

#[test]
fn an_archives_cold_code_orders_and_an_instrumented_archive_is_checked() {
    const LOCK: &str = "static int held;
        __attribute__((cold)) void lock(void) { while (__atomic_exchange_n(&held, 1, __ATOMIC_ACQUIRE)) {} }
        __attribute__((hot)) void unlock(void) { __atomic_store_n(&held, 0, __ATOMIC_RELEASE); }";
    const COUNT: &str = "void lock(void), unlock(void); int total;
        void *count(void *locks) { if (locks) lock(); total++; if (locks) unlock(); return 0; }";
    const MAIN: &str = "#include <pthread.h>\nvoid *count(void *);
        int main(int words, char **word) {
          pthread_t other; pthread_create(&other, 0, count, word[1]); count(word[1]); return pthread_join(other, 0); }";
    for (front_end, flags) in
        [(FrontEnd::Gcc, "-fuse-ld=bfd"), (FrontEnd::Pass(22), "-fuse-ld=lld -fno-plt")]
    {
        let sandbox = Sandbox::new().using(front_end);
        [("lock.c", LOCK), ("count.c", COUNT), ("main.c", MAIN)]
            .iter()
            .for_each(|it| sandbox.write(it.0, it.1));
        sandbox.cc("-O1 -fPIC -fno-plt -c count.c").succeeds();
        sandbox
            .run("gcc -O2 -c lock.c && ar rc liblock.a lock.o && ar rc libcount.a count.o")
            .exits(0);
        sandbox.cc(&format!("-O1 {flags} main.c -L. -lcount -llock")).succeeds_silently();
        assert_eq!(explore(&sandbox, "a.out locked").verdict, "clean", "{flags}");
        assert_eq!(explore(&sandbox, "a.out").verdict, "race", "{flags}");
    }
}

#[test]
fn an_allocators_function_that_cannot_be_patched_is_left_alone_and_named() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "bump.c",
        r#"static char pool[1 << 20], *next = pool;
        void *malloc(unsigned long size) { return (next += size / 16 * 16 + 16) - size / 16 * 16 - 16; }
        __asm__(".text; .globl free; .type free, @function; free: ret; .size free, 1\n"
                ".globl seven; seven: mov $7, %eax; ret");"#,
    );
    sandbox.write("main.c", "int seven(void); int main(void) { return seven(); }");
    sandbox.run("gcc -O2 -c bump.c").exits(0);
    sandbox.cc("main.c bump.o").succeeds();
    sandbox.run("./a.out").exits(7).complains("`free` in a.out cannot be patched safely");
}
