//! Asks a test program for its tests. `rust/support/harness.rs` answers.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use c11trace_explorer::Program;
use c11trace_format::{MappedFile, options};
use object::Object;

const MARKER_SECTION: &str = ".c11trace.tests";

/// A `#[test]`, or a whole program that has no harness.
pub struct Test {
    pub name: String,
    pub should_panic: bool,
    /// The reason, which may be empty, if it is marked `#[ignore]`.
    pub ignored: Option<String>,
}

/// False for a target with `harness = false`, and for anything that is no test.
pub fn has_harness(executable: &Path) -> bool {
    MappedFile::open(executable).is_ok_and(|bytes| {
        object::File::parse(&*bytes).is_ok_and(|elf| elf.section_by_name(MARKER_SECTION).is_some())
    })
}

/// The tests of a program that has the harness, in order of name.
pub fn tests(program: &Program) -> Result<Vec<Test>> {
    let mut command = program.command();
    let context = || format!("cannot list the tests of {}", program.name());
    let done = command.arg("--list").env(options::VARIABLE, "trace=/dev/null").output();
    let done = done.with_context(context)?;
    let [listing, messages] = [&done.stdout, &done.stderr].map(|it| String::from_utf8_lossy(it));
    ensure!(done.status.success(), "{} ({}): {}", context(), done.status, messages.trim_end());
    // A constructor of the program's may print too.
    let rows = listing.lines().filter_map(|line| Some(line.split_once("c11trace-test\t")?.1));
    let test = |row: &str| match row.split('\t').collect::<Vec<_>>()[..] {
        [name, should_panic, ignored, reason] => Some(Test {
            name: name.into(),
            should_panic: should_panic == "true",
            ignored: (ignored == "true").then(|| reason.into()),
        }),
        _ => None,
    };
    let mut tests: Vec<Test> = rows.filter_map(test).collect();
    tests.sort_by(|one, other| one.name.cmp(&other.name));
    Ok(tests)
}

/// The name of an executable without the hash that cargo appends, which changes with the features.
pub fn target_name(executable: &Path) -> String {
    let name = executable.file_name().unwrap_or_default().to_string_lossy();
    let is_hash = |text: &str| text.len() == 16 && text.bytes().all(|it| it.is_ascii_hexdigit());
    name.rsplit_once('-').filter(|(_, end)| is_hash(end)).map_or(&*name, |(stem, _)| stem).into()
}
