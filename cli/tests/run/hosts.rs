//! Programs that were not linked with the runtime, and load instrumented code.

use crate::common::{Run, Sandbox};

const PLUGIN: &str = r"
#include <pthread.h>
int served;
static void *serve_one(void *unused) { served++; return unused; }
void *(*task)(void *) = serve_one;
";

/// It starts the threads itself, and has a lock of its own making. Its argument says whether it uses that.
const HOST: &str = r#"
#include <dlfcn.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
static void *(**task)(void *);
static int held;
void *(*volatile functions[])() = {(void *)memcpy, (void *)calloc, (void *)free};
static void *work(void *locks) {
  while (locks && __atomic_exchange_n(&held, 1, __ATOMIC_ACQUIRE)) {}
  (*task)(0);
  if (locks) __atomic_store_n(&held, 0, __ATOMIC_RELEASE);
  return 0;
}
int main(int count, char **words) {
  functions[0] = (void *)memcpy, functions[1] = (void *)calloc, functions[2] = (void *)free;
  puts("starting");
  fflush(stdout);
  void *plugin = dlopen("./plugin.so", RTLD_NOW);
  if (!plugin) return 9;
  task = dlsym(plugin, "task");
  pthread_t other;
  void *locks = strcmp(words[1], "locked") ? 0 : &held;
  pthread_create(&other, 0, work, locks);
  work(locks);
  return pthread_join(other, 0) || system("exit 0");
}
"#;

fn built(flags: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("plugin.c", PLUGIN);
    sandbox.write("host.c", HOST);
    sandbox.cc("-O1 -shared -fPIC plugin.c -o plugin.so").succeeds();
    sandbox.run(&format!("gcc -O2 -w host.c -o host {flags}")).exits(0);
    sandbox
}

#[test]
fn a_plugins_race_is_found_and_the_hosts_own_lock_is_honoured() {
    for flags in
        ["", "-fno-pie -no-pie", "-Wl,--no-as-needed,-z,undefs,--allow-shlib-undefined ./plugin.so"]
    {
        let sandbox = built(flags);
        let found = sandbox.run("c11run --seed 1 --runs 20 ./host unlocked").exits(1);
        assert!(!found.says("data race on `served`").stdout.contains("libc11trace"), "{flags}");
        let outputs = sandbox.run("c11run --seed 1 --runs 50 --outputs ./host locked").exits(0);
        assert_eq!(outputs.stdout.matches("starting").count(), 1, "{flags}");
        sandbox
            .run("c11run --replay c11trace-findings/*.c11trace ./host")
            .exits(1)
            .says("is exact");
    }
}

#[test]
fn a_host_is_found_behind_a_script() {
    let sandbox = built("");
    sandbox.script("replaces", r#"name=$(basename ./host); exec "./$name" "$@""#);
    sandbox.script("waits", r#"./host "$@" && echo done"#);
    for script in ["./replaces", "./waits", "env ./host"] {
        sandbox
            .run(&format!("c11run --seed 1 --runs 20 {script} unlocked"))
            .exits(1)
            .says("`served`");
        sandbox.run(&format!("c11run --seed 1 --runs 20 --out none {script} locked")).exits(0);
        assert!(!sandbox.path("none").exists());
    }
}

#[test]
fn a_host_that_loads_nothing_instrumented_does_not_pass() {
    let sandbox = built("");
    sandbox.run("gcc -shared -fPIC plugin.c -o plugin.so").exits(0);
    sandbox.run("c11run ./host unlocked").exits(2).complains("no instrumented library loaded");
}
