//! Runs the cases that the programs in fixtures/compilers/programs state in their headers.

use crate::common::{Case, FrontEnd, Header, Run, Sandbox, programs_in};
use crate::explore_with;

fn check_all(front_end: FrontEnd, level: &str) {
    let sandbox = Sandbox::new().using(front_end).copying("compilers/programs");
    let (mut failures, mut checked) = (Vec::new(), 0);
    for source in programs_in("compilers/programs") {
        let (name, header) = (source.file_name().unwrap().to_str().unwrap(), Header::of(&source));
        if !applies(&header.compilers, front_end) {
            continue;
        }
        let line = format!("{level} -pthread {name} {} -o program", header.flags);
        if name.ends_with(".c") { sandbox.cc(&line) } else { sandbox.cxx(&line) }.succeeds();
        for case in header.cases.iter().filter(|case| applies(&case.on, front_end)) {
            checked += 1;
            if let Err(got) = check(&sandbox, case) {
                failures.push(format!("{name}: {case:?}\n  got {got}"));
            }
        }
    }
    assert!(checked > 0 && failures.is_empty(), "{}", failures.join("\n"));
}

fn applies(list: &[String], front_end: FrontEnd) -> bool {
    let names = |name: &String| match name.as_str() {
        "gcc" => front_end == FrontEnd::Gcc,
        "clang" => matches!(front_end, FrontEnd::Pass(_)),
        "clang-hooks" => front_end == FrontEnd::ClangHooks,
        _ => panic!("no front end is called {name}"),
    };
    list.is_empty() || list.iter().any(names)
}

fn check(sandbox: &Sandbox, case: &Case) -> Result<(), String> {
    let line = format!("program {}", case.argument.as_ref().expect("it states a case"));
    let found = explore_with(sandbox, &line, &case.options.join(" "));
    if found.verdict != case.expect {
        return Err(found.verdict);
    }
    let has = |text: &String| found.report.contains(text);
    if case.says.iter().all(has) && !case.hides.iter().any(has) {
        Ok(())
    } else {
        Err(found.report)
    }
}

#[test]
fn gcc_hooks() {
    check_all(FrontEnd::Gcc, "-O2");
}

#[test]
fn clang_hooks() {
    check_all(FrontEnd::ClangHooks, "-O2");
}

#[test]
fn pass_in_clang_19() {
    check_all(FrontEnd::Pass(19), "-O2");
}

#[test]
fn pass_in_clang_22() {
    check_all(FrontEnd::Pass(22), "-O2");
}

#[test]
fn pass_without_optimisation() {
    check_all(FrontEnd::Pass(22), "-O0");
}
