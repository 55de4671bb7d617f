//! An instrumented program that runs by itself, and what becomes of its trace when things go wrong.

use std::fs;
use std::path::PathBuf;
use std::sync::LazyLock;

use libtest_mimic::Trial;

use crate::build::Build;
use crate::common::{Ran, Run as _, Sandbox};

static PROGRAM: LazyLock<Build> =
    LazyLock::new(|| Build::new("libraries/alone/mishaps.c", "gcc", false));

/// One execution, in a folder of its own.
struct Run {
    sandbox: Sandbox,
    ran: Ran,
}

fn run(scenario: &str, options: &str) -> Run {
    let sandbox = Sandbox::new();
    // Where the loader puts things is the kernel's choice, and not the seed's.
    let mut program = sandbox.command("setarch");
    let ran = program
        .arg("-R")
        .arg(PROGRAM.program())
        .arg(scenario)
        .env("C11TRACE_OPTIONS", options)
        .ran();
    Run { sandbox, ran }
}

impl Run {
    fn traces(&self) -> Vec<PathBuf> {
        let paths = fs::read_dir(self.sandbox.path("")).unwrap().map(|entry| entry.unwrap().path());
        paths.filter(|path| path.extension().is_some_and(|it| it == "c11trace")).collect()
    }

    /// The one trace is sound, shows the race with which every scenario starts, and is whole or not.
    fn assert_trace(&self, complete: bool) {
        let traces = self.traces();
        assert_eq!(traces.len(), 1, "{traces:?} {}", self.ran.stderr);
        let trace = &self.sandbox.run("c11analyze --format json *.c11trace").json()["traces"][0];
        assert_eq!(trace["complete"], complete, "{trace} {}", self.ran.stderr);
        assert_eq!(trace["consistent"], true, "{trace}");
        assert_eq!(trace["findings"].as_array().unwrap().len(), 1, "{trace}");
        assert_eq!(trace["findings"][0]["kind"], "race", "{trace}");
    }

    fn assert_ended(&self, status: i32, words: &str) {
        assert_eq!(self.ran.status, Some(status), "{}", self.ran.stderr);
        assert!(self.ran.stderr.contains(words), "`{words}` is not in: {}", self.ran.stderr);
    }
}

fn says_in_one_line_where_its_trace_is() {
    let run = run("brief", "");
    run.assert_trace(true);
    run.assert_ended(0, run.traces()[0].file_name().unwrap().to_str().unwrap());
    run.assert_ended(0, "nothing is judged until");
    assert_eq!(run.ran.stderr.lines().count(), 1);
}

fn a_kill_leaves_the_whole_chunks() {
    let run = run("killed", "");
    assert_eq!(run.ran.signal, Some(libc::SIGKILL));
    run.assert_trace(false);
}

fn a_full_disk_is_an_error() {
    run("brief", "trace=/dev/full").assert_ended(2, "No space left");
}

fn a_disk_that_fills_leaves_the_whole_chunks() {
    let run = run("file_size_limit", "");
    run.assert_ended(0, "too large");
    run.assert_trace(false);
}

/// A file stands in for the folder, since permissions do not stop root.
fn an_unwritable_folder_is_an_error() {
    run("brief", "trace=/dev/null/t.c11trace").assert_ended(2, "name another place");
}

fn the_trace_survives_closing_every_descriptor() {
    let run = run("closes_everything", "");
    run.assert_trace(true);
    assert_eq!(fs::read(run.sandbox.path("own")).unwrap(), b"mine");
}

fn the_trace_survives_chdir() {
    run("moves", "trace=t.c11trace").assert_trace(true);
}

fn a_fork_has_a_trace_of_its_own() {
    let run = run("forks", "trace=t.c11trace");
    run.assert_ended(0, "and a trace for each fork");
    fs::remove_file(run.sandbox.path("t+1.c11trace")).unwrap();
    run.assert_trace(true);
}

fn max_trace_closes_the_trace() {
    let run = run("lengthy", "max_trace=200K");
    run.assert_ended(0, "max_trace");
    assert!(fs::metadata(&run.traces()[0]).unwrap().len() < 400 << 10);
    run.assert_trace(false);
}

fn an_unknown_key_lists_the_known_ones() {
    let run = run("brief", "sead=1");
    run.assert_ended(2, "`sead`; the known ones are seed, trace");
    assert!(run.traces().is_empty());
}

fn the_seed_fixes_the_trace_and_the_output() {
    let [first, again, other] = [7, 7, 8].map(|seed| {
        let run = run("draws", &format!("seed={seed} trace=t.c11trace"));
        (fs::read(&run.traces()[0]).unwrap(), run.ran.stdout)
    });
    assert_eq!(first.1, again.1);
    assert!(first.0 == again.0, "the traces differ");
    assert_ne!(first.1, other.1);
}

pub fn trials() -> Vec<Trial> {
    macro_rules! trials {
        ($($test:ident)*) => {
            vec![$(Trial::test(concat!("alone::", stringify!($test)), || {
                $test();
                Ok(())
            })),*]
        };
    }
    trials! {
        says_in_one_line_where_its_trace_is
        a_kill_leaves_the_whole_chunks
        a_full_disk_is_an_error
        a_disk_that_fills_leaves_the_whole_chunks
        an_unwritable_folder_is_an_error
        the_trace_survives_closing_every_descriptor
        the_trace_survives_chdir
        a_fork_has_a_trace_of_its_own
        max_trace_closes_the_trace
        an_unknown_key_lists_the_known_ones
        the_seed_fixes_the_trace_and_the_output
    }
}
