//! What all tests of the commands share: a folder to work in, what a command did there, and what a
//! fixture says of itself.

// Each test program uses a part.
#![allow(dead_code, unused_imports)]

mod header;
mod ran;
mod sandbox;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

pub use header::{Case, Header, marked_lines};
pub use ran::{Ran, Run, column};
pub use sandbox::{FrontEnd, Sandbox, installed};

pub fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap().join("fixtures").join(name)
}

/// The C and C++ programs in a folder of fixtures, in order of name.
pub fn programs_in(folder: &str) -> Vec<PathBuf> {
    let entries = fixture(folder).read_dir().unwrap().map(|entry| entry.unwrap().path());
    let mut sources: Vec<PathBuf> =
        entries.filter(|path| path.extension().is_some_and(|e| e == "c" || e == "cpp")).collect();
    assert!(!sources.is_empty(), "fixtures/{folder} has no programs");
    sources.sort();
    sources
}

/// Waits for something that should happen at once. The limit only keeps a failure from hanging.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < Duration::from_secs(60), "it never happened that {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}
