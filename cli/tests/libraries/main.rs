//! Ordinary programs run unchanged: every program in `fixtures/libraries`, `prebuilt` and `programs`
//! is built and explored, and must get the verdict that it states.

mod alone;
mod buffers;
mod build;
#[path = "../common/mod.rs"]
mod common;
mod explore;
mod sanitizer_options;

use std::path::Path;
use std::sync::Arc;

use libtest_mimic::{Arguments, Trial};

use build::Build;
use common::{Case, Header, programs_in};

fn trials_of(source: &str, header: &Header, compiler: &str, fixed: bool) -> Vec<Trial> {
    let build = Arc::new(Build::new(source, compiler, fixed));
    let trial = |case: &Case| {
        let mut case = case.clone();
        assert!(!case.expect.is_empty(), "{source} lacks an `// expect:` line");
        if fixed {
            (case.expect, case.says) = ("clean".into(), Vec::new());
        }
        let name = [&*build.name].into_iter().chain(case.argument.as_deref());
        let (name, build) = (name.collect::<Vec<_>>().join("::"), Arc::clone(&build));
        Trial::test(name, move || {
            explore::check(build.program(), &case);
            Ok(())
        })
    };
    header.cases.iter().filter(|case| !fixed || case.expect != "clean").map(trial).collect()
}

/// A program that names no compiler gets one by its own name, so that both are used.
fn default_compiler(source: &Path) -> String {
    let sum: usize =
        source.file_name().unwrap().as_encoded_bytes().iter().map(|&it| usize::from(it)).sum();
    ["gcc", "clang"][sum % 2].into()
}

fn main() {
    let mut trials = alone::trials();
    trials.extend(sanitizer_options::trials());
    for folder in ["libraries", "prebuilt", "programs", "progress", "sanitizer", "schedules"] {
        for path in programs_in(folder) {
            let (header, default) = (Header::of(&path), [default_compiler(&path)]);
            let source = format!("{folder}/{}", path.file_name().unwrap().display());
            for compiler in
                if header.compilers.is_empty() { &default } else { &header.compilers[..] }
            {
                trials.extend(trials_of(&source, &header, compiler, false));
                if header.has_fix {
                    trials.extend(trials_of(&source, &header, compiler, true));
                }
            }
        }
    }
    libtest_mimic::run(&Arguments::from_args(), trials).exit();
}
