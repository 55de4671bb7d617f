//! On random C programs with loops, locks, the heap and library calls, sampling must never show what a proof excludes.

use std::fmt::Write;

use c11trace_model::Rng;

use crate::common::Sandbox;
use crate::outputs;

const PROGRAMS: u64 = 48;
/// A search that takes more is left out. Most must take fewer.
const MOST_EXECUTIONS: u32 = 8000;

const FRAME: &str = r#"
#include <assert.h>
#include <pthread.h>
#include <sched.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
static atomic_int cells[2], raised[3], busy[3], spin_lock;
static atomic_long total;
static _Atomic(int *) box;
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static pthread_barrier_t barrier;
static sem_t permits;
static int guarded, spun, posted[3];
static char text[16] = "0";
#define SEE(value) (seen = 5 * seen + (value) + 1)
#define LOCKED(code) pthread_mutex_lock(&mutex); code; pthread_mutex_unlock(&mutex);
#define THREAD(name, code) static void *name(void *unused) { long seen = 0; code; \
  atomic_fetch_add_explicit(&total, seen * seen * (sizeof #code % 97), memory_order_relaxed); return unused; }
static int run(void *(*const *threads)(void *), const char *forbidden) {
  pthread_t handles[3];
  int count = threads[2] ? 3 : 2;
  pthread_barrier_init(&barrier, NULL, count);
  sem_init(&permits, 0, 1);
  for (int at = 0; at < count; at++) pthread_create(&handles[at], NULL, threads[at], NULL);
  for (int at = 0; at < count; at++) pthread_join(handles[at], NULL);
  char result[64];
  snprintf(result, sizeof result, "%ld_%d_%d_%s", (long)total, (int)cells[0], guarded, text);
  assert(strcmp(result, forbidden));
  return fputs(result, stdout) < 0;
}
"#;

fn order(rng: &mut Rng, between: &str) -> String {
    format!("memory_order_{}", ["relaxed", "relaxed", between, "seq_cst"][rng.usize(..4)])
}

/// A statement that ends whatever the other threads do.
fn statement(rng: &mut Rng) -> String {
    let (cell, value) = (format!("&cells[{}]", rng.u8(..2)), rng.u8(1..4));
    let load = format!("atomic_load_explicit({cell}, {})", order(rng, "acquire"));
    let store = format!("atomic_store_explicit({cell}, {value}, {})", order(rng, "release"));
    let update = order(rng, "acq_rel");
    match rng.u8(..15) {
        0 | 1 => format!("SEE({load});"),
        2 | 3 => format!("{store};"),
        4 => format!("SEE(atomic_fetch_add_explicit({cell}, 1, {update}));"),
        5 => format!(
            "{{ int old = {load}; while (!atomic_compare_exchange_weak_explicit({cell}, &old, old + {value}, \
             {update}, memory_order_relaxed)) {{}} SEE(old); }}"
        ),
        6 => format!("for (int turn = 0; turn < 3 && !{load}; turn++) SEE(0), sched_yield();"),
        7 => format!("LOCKED(SEE(guarded); guarded = {value})"),
        8 => format!(
            "if (!pthread_mutex_trylock(&mutex)) SEE(guarded++), {store}, pthread_mutex_unlock(&mutex);"
        ),
        9 => "while (atomic_exchange(&spin_lock, 1)) {} SEE(spun++); spin_lock = 0;".into(),
        10 => format!(
            "{{ int *mine = malloc(sizeof *mine); *mine = {value}; mine = atomic_exchange(&box, mine); \
             SEE(mine ? *mine : 0); free(mine); }}"
        ),
        11 => format!("LOCKED(snprintf(text, sizeof text, \"%d\", 4 * atoi(text) + {value}))"),
        12 => format!("if (!sem_trywait(&permits)) SEE({load}), sem_post(&permits);"),
        13 => "SEE(atomic_load_explicit(&busy[1], memory_order_relaxed));".into(),
        _ => format!("atomic_thread_fence(memory_order_seq_cst); SEE({load});"),
    }
}

/// A statement by which the thread with the next number goes on, and one in which that waits for it.
fn handover(rng: &mut Rng, to: usize) -> [String; 2] {
    let raise = format!("atomic_store_explicit(&raised[{to}], 1, {});", order(rng, "release"));
    let is_down = format!("!atomic_load_explicit(&raised[{to}], {})", order(rng, "acquire"));
    let mark = |value| format!("atomic_store_explicit(&busy[{to}], {value}, memory_order_relaxed)");
    let post = format!("LOCKED(posted[{to}] = 1) pthread_cond_broadcast(&changed);");
    match rng.u8(..6) {
        0 => [raise, format!("while ({is_down}) {{}}")],
        1 => [raise, format!("while ({is_down}) {};", mark(1))],
        2 => [raise, format!("while ({is_down}) {}, {};", mark(1), mark(0))],
        3 => [raise, format!("{{ int last = 0; while ({is_down}) last = cells[0]; SEE(last); }}")],
        4 => [post, format!("LOCKED(while (!posted[{to}]) pthread_cond_wait(&changed, &mutex))")],
        _ => [post, format!("for (int is_up = 0; !is_up;) {{ LOCKED(is_up = posted[{to}]) }}")],
    }
}

/// Its functions, and the list of those that its threads run.
fn program(seed: u64) -> (String, String) {
    let rng = &mut Rng::with_seed(seed);
    let (count, are_alike) = (rng.usize(2..4), seed.is_multiple_of(3));
    let mut threads =
        Vec::from_iter((0..count).map(|_| Vec::from_iter((count..5).map(|_| statement(rng)))));
    let has_barrier = rng.u8(..5) == 0;
    for me in 0..count {
        let at = rng.usize(..=threads[me].len());
        if has_barrier {
            threads[me].insert(at, "SEE(!pthread_barrier_wait(&barrier));".into());
        } else if !are_alike && me + 1 < count && rng.bool() {
            let [raise, wait] = handover(rng, me + 1);
            threads[me].insert(at, raise);
            threads[me + 1].insert(rng.usize(..2), wait);
        }
    }
    let name = |me| format!("thread_{seed}_{}", if are_alike { 0 } else { me });
    let defined = threads.iter().enumerate().take(if are_alike { 1 } else { count });
    let functions =
        defined.map(|(me, code)| format!("THREAD({}, ({{ {} }}))\n", name(me), code.join(" ")));
    (functions.collect(), Vec::from_iter((0..count).map(name)).join(", "))
}

#[test]
fn sampling_shows_nothing_that_a_proof_excludes() {
    let programs = Vec::from_iter((0..PROGRAMS).map(program));
    let mut source = programs.iter().fold(FRAME.to_owned(), |source, it| source + &it.0);
    source += "static void *(*const programs[][3])(void *) = {";
    programs.iter().for_each(|it| write!(source, "{{{}}},", it.1).unwrap());
    source += "};\nint main(int count, char **words) { return run(programs[atoi(words[1])], words[count - 1]); }\n";
    let sandbox = Sandbox::new();
    sandbox.write("programs.c", &source);
    sandbox.run("c11cc -g -O1 -pthread programs.c -o program").exits(0);

    let (search, mut proved) =
        (format!("c11run --exhaustive --no-shrink --runs {MOST_EXECUTIONS}"), 0);
    for (seed, (functions, _)) in programs.iter().enumerate() {
        println!("seed {seed}:\n{functions}");
        let searched =
            sandbox.run(&format!("{search} --outputs --format json ./program -- {seed}"));
        assert!(!searched.stderr.contains("fault"), "{}", searched.stderr);
        let searched: serde_json::Value = serde_json::from_str(&searched.stdout).unwrap();
        if searched["complete"] == false {
            println!("{}", searched["left_out"]);
            continue;
        }
        proved += 1;
        let sampled =
            sandbox.report(&format!("--outputs --seed 1 --runs 1500 ./program -- {seed}"), 0);
        let (sampled, searched) = (outputs(&sampled), outputs(&searched));
        assert!(sampled.is_subset(&searched), "{:?}", sampled.difference(&searched));
        // Threads are only taken to be alike where their output does not count.
        for forbidden in sampled.iter().step_by(sampled.len().div_ceil(4)) {
            sandbox.run(&format!("{search} --fail-fast ./program -- {seed} {forbidden}")).exits(1);
        }
    }
    assert!(proved >= PROGRAMS * 2 / 3, "only {proved} were proved");
}
