//! What the commands conclude about broken axioms, the evaluation subjects and the committed corpus.

mod axioms;
#[allow(dead_code)]
#[path = "../../../analyzer/tests/check/builder.rs"]
mod builder;
mod corpus;
mod places;
mod subjects;

use std::path::{Path, PathBuf};
use std::process::Command;

const C11ANALYZE: &str = env!("CARGO_BIN_EXE_c11analyze");
const C11RUN: &str = env!("CARGO_BIN_EXE_c11run");

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../fixtures").join(name)
}

/// Gives the exit status, and stdout followed by stderr.
fn run(command: &mut Command) -> (i32, String) {
    let cache = Path::new(env!("CARGO_TARGET_TMPDIR")).join("c11trace-cache");
    let done = command.env("C11TRACE_CACHE", cache).output().unwrap();
    (
        done.status.code().unwrap(),
        String::from_utf8_lossy(&[done.stdout, done.stderr].concat()).into_owned(),
    )
}
