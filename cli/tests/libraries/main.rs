//! Ordinary programs run unchanged: every program in `fixtures/libraries`, `prebuilt` and `programs`
//! is built and explored, and must get the verdict that it states.

mod alone;
mod buffers;
mod build;
mod explore;
mod fixture;
mod sanitizer_options;

use std::sync::Arc;

use libtest_mimic::{Arguments, Trial};

use build::Build;
use fixture::{Case, Fixture};

fn trials_of(folder: &str, fixture: &Fixture, compiler: &str, fixed: bool) -> Vec<Trial> {
    let build = Arc::new(Build::new(&fixture.source, compiler, &fixture.flags, fixed));
    let trial = |case: &Case| {
        let mut case = case.clone();
        if fixed {
            (case.expect, case.says) = ("clean".into(), Vec::new());
        }
        let name = [folder, &build.name].into_iter().chain(case.scenario.as_deref());
        let (name, build) = (name.collect::<Vec<_>>().join("::"), Arc::clone(&build));
        Trial::test(name, move || {
            explore::check(build.program(), &case);
            Ok(())
        })
    };
    fixture.cases.iter().filter(|case| !fixed || case.expect != "clean").map(trial).collect()
}

fn main() {
    let mut trials = alone::trials();
    trials.extend(sanitizer_options::trials());
    for folder in ["libraries", "prebuilt", "programs", "sanitizer", "schedules"] {
        for (number, fixture) in fixture::all_in(folder).iter().enumerate() {
            // Programs that name no compiler take turns with the two.
            let in_turn = [["gcc", "clang"][number % 2].to_owned()];
            let named = &fixture.compilers[..];
            for compiler in if named.is_empty() { &in_turn } else { named } {
                trials.extend(trials_of(folder, fixture, compiler, false));
                if fixture.has_fix {
                    trials.extend(trials_of(folder, fixture, compiler, true));
                }
            }
        }
    }
    libtest_mimic::run(&Arguments::from_args(), trials).exit();
}
