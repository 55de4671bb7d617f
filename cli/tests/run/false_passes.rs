//! Ways in which a racy program could pass, or see something other than it does by itself.

use crate::common::{FrontEnd, Sandbox};

/// A program in which `body` may call `race()`.
fn racy(body: &str) -> String {
    format!(
        "#include <pthread.h>\n#include <stdio.h>\n#include <stdlib.h>\n#include <string.h>\n\
         #include <sys/resource.h>\n#include <sys/wait.h>\n#include <unistd.h>\n\
         int hits;\nvoid *hit(void *unused) {{ hits++; return unused; }}\n\
         void race(void) {{ pthread_t other; pthread_create(&other, 0, hit, 0); hit(0); pthread_join(other, 0); }}\n\
         int main(int count, char **words) {{ {body} }}\n"
    )
}

fn built(source: &str) -> Sandbox {
    let sandbox = Sandbox::new().using(FrontEnd::Gcc);
    sandbox.write("p.c", source);
    sandbox.run("c11cc -O1 -pthread p.c -o p").exits(0);
    sandbox
}

#[test]
fn a_child_that_cannot_write_its_trace_is_not_judged() {
    for limit in ["RLIMIT_NOFILE", "RLIMIT_FSIZE"] {
        let child = format!("setrlimit({limit}, &(struct rlimit){{0, 0}}); race(); _exit(0);");
        let sandbox = built(&racy(&format!("if (!fork()) {{ {child} }} wait(0);")));
        let ran = sandbox.run("c11run --runs 3 ./p").exits(2);
        assert!(ran.text().contains("could not write its trace"), "{ran:?}");
    }
}

#[test]
fn a_version_script_that_hides_the_runtime_is_no_pass() {
    let sandbox = Sandbox::new().using(FrontEnd::Gcc);
    sandbox.write("hide", "{ global: main; local: *; };");
    for start in [
        "std::thread([] {}).join();",
        "pthread_t it; pthread_create(&it, 0, [](void *it) { return it; }, new int);",
    ] {
        sandbox.write("p.cpp", &format!("#include <thread>\nint main() {{ {start} }}"));
        sandbox.run("c11cxx p.cpp -Wl,--version-script=hide -o p").exits(0);
        let ran = sandbox.run("c11run --runs 3 ./p").exits(2);
        assert!(ran.text().contains("version script"), "{ran:?}");
    }
}

#[test]
fn only_a_build_systems_own_names_are_probes() {
    let sandbox = built(&racy("race();"));
    for (name, status) in
        [("sanitycheck_queue", 66), ("cmTC_queue", 66), ("sanitycheckc.exe", 0), ("cmTC_0a1f3", 0)]
    {
        sandbox.run(&format!("cp p {name}; C11TRACE_OPTIONS=explore=5 ./{name}")).exits(status);
    }
}

#[test]
fn input_by_its_path_is_the_true_input() {
    let sandbox = built(&racy(r#"if (fgetc(fopen("/dev/stdin", "r")) == 'y') race();"#));
    sandbox.run("echo y | c11run --runs 3 ./p").exits(1);
    sandbox.run("echo y | C11TRACE_OPTIONS=explore=3 ./p").exits(66);
}

#[test]
fn a_filter_runs_once_and_takes_only_what_it_reads() {
    let copy = r#"FILE *log = fopen("log", "a"); for (int c; count > 1 && (c = getchar()) != EOF;) fputc(c, log);"#;
    let sandbox = built(&racy(copy)).setting("C11TRACE_OPTIONS", "explore=20");
    sandbox.run("{ sleep 0.2; seq 30000; } | ./p copy && seq 30000 | cmp - log").exits(0);
    sandbox.run("echo left | { ./p; cat; }").exits(0).says("left\n");
}

#[test]
fn threads_that_read_a_pipe_get_all_of_it_each_time() {
    let sum = "long bytes = 0; while (getchar() != EOF) bytes++; pthread_t it; pthread_create(&it, 0, hit, 0); \
               pthread_join(it, 0); if (bytes != 20000) abort();";
    built(&racy(sum)).run("head -c 20000 /dev/zero | C11TRACE_OPTIONS=explore=5 ./p").exits(0);
}

#[test]
fn binding_is_as_lazy_as_without_c11run() {
    built(&racy(r#"return getenv("LD_BIND_NOW") != 0;"#)).run("c11run --runs 2 ./p").exits(0);
}

#[test]
fn suppressed_races_leave_room_for_others() {
    let tallies = |each: fn(u32) -> String| String::from_iter((0..1100).map(each));
    let source = racy("race();")
        .replace("int hits;", &(tallies(|at| format!("int tally{at};")) + "int hits;"));
    let sandbox =
        built(&source.replace("hits++;", &(tallies(|at| format!("tally{at}++;\n")) + "hits++;")));
    sandbox.write("rules", "race:^tally");
    sandbox
        .run("c11run --runs 1 --no-shrink --suppressions rules ./p")
        .exits(1)
        .says("data race on `hits`");
}

#[test]
fn a_rule_may_name_the_library_function_and_hides_nothing_else() {
    let source = racy("race();").replace("hits++;", "memset(&hits, 1, getpid() ? 4 : 3);");
    let sandbox = built(&source);
    for (rule, status) in
        [("race:^memset$", 0), ("race:memcpy", 1), ("race:*(anonymous namespace)::bump", 1)]
    {
        sandbox.write("rules", rule);
        sandbox.run("c11run --runs 3 --suppressions rules ./p").exits(status);
    }
}

#[test]
fn the_allocator_says_what_it_owns() {
    let asks = "int __sanitizer_get_ownership(void *); size_t __sanitizer_get_allocated_size(void *); void *it = malloc(40); \
                return !__sanitizer_get_ownership(it) || __sanitizer_get_ownership(&hits) || __sanitizer_get_allocated_size(it) != 40;";
    built(&racy(asks)).run("c11run --runs 1 ./p").exits(0);
}
