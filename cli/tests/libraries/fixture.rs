//! Reads what a program in `fixtures/` says must happen to it. `fixtures/libraries/README.md` lists
//! the keys.

use std::fs;
use std::path::{Path, PathBuf};

/// One exploration of a program, and its verdict.
#[derive(Clone, Default)]
pub struct Case {
    /// The program's argument, if it has several scenarios.
    pub scenario: Option<String>,
    /// `clean`, `abandoned`, or the kind of a finding.
    pub expect: String,
    /// A set of `c11run` options for each exploration.
    pub options: Vec<String>,
    pub says: Vec<String>,
    /// The kinds of all its warnings.
    pub warns: Vec<String>,
    pub stdin: String,
    /// How many distinct outputs there are: a number, or `many`.
    pub outputs: Option<String>,
}

pub struct Fixture {
    pub source: PathBuf,
    pub flags: Vec<String>,
    pub compilers: Vec<String>,
    /// Whether `-DFIXED` mends its bugs.
    pub has_fix: bool,
    pub cases: Vec<Case>,
}

pub fn folder(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../fixtures").join(name)
}

/// The programs of a folder, in order of name.
pub fn all_in(name: &str) -> Vec<Fixture> {
    let entries = fs::read_dir(folder(name)).unwrap().map(|entry| entry.unwrap().path());
    let mut sources: Vec<PathBuf> =
        entries.filter(|path| path.extension().is_some_and(|e| e == "c" || e == "cpp")).collect();
    assert!(!sources.is_empty(), "fixtures/{name} has no programs");
    sources.sort();
    sources.into_iter().map(read).collect()
}

fn words(text: &str) -> Vec<String> {
    text.split_whitespace().map(str::to_owned).collect()
}

fn read(source: PathBuf) -> Fixture {
    let text = fs::read_to_string(&source).unwrap();
    let mut fixture =
        Fixture { source, flags: vec![], compilers: vec![], has_fix: false, cases: vec![] };
    let mut case = Case::default();
    for line in text.lines() {
        if let Some((name, _)) = line.strip_prefix("SCENARIO(").and_then(|it| it.split_once(')')) {
            case.scenario = Some(name.to_owned());
            fixture.cases.push(std::mem::take(&mut case));
        }
        match line.strip_prefix("// ").and_then(|it| it.split_once(": ")) {
            Some(("flags", value)) => fixture.flags = words(value),
            Some(("compilers", value)) => fixture.compilers = words(value),
            Some(("fixed", value)) => fixture.has_fix = value == "yes",
            Some(("expect", value)) => case.expect = value.to_owned(),
            Some(("options", value)) => case.options.push(value.to_owned()),
            Some(("says", value)) => case.says.push(value.to_owned()),
            Some(("warns", value)) => case.warns.push(value.to_owned()),
            Some(("stdin", value)) => case.stdin = format!("{value}\n"),
            Some(("outputs", value)) => case.outputs = Some(value.to_owned()),
            _ => {}
        }
    }
    if fixture.cases.is_empty() {
        fixture.cases.push(case);
    }
    let is_labelled = fixture.cases.iter().all(|case| !case.expect.is_empty());
    assert!(is_labelled, "{} lacks an `// expect:` line", fixture.source.display());
    fixture
}
