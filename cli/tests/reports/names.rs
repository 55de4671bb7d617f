//! The names that reports take from debug information, wherever that is kept.

use std::fs;

use crate::common::{Sandbox, column, fixture};
use crate::programs::{build, saved, trace, traced};

const HEAP: &str = "race_on_heap.c";
const MEMBERS: &str = "members.cpp";

#[test]
fn members_elements_statics_and_heap_fields_are_named_under_both_compilers() {
    let source = fs::read_to_string(fixture("reports/members.cpp")).unwrap();
    let names =
        Vec::from_iter(source.lines().filter_map(|line| Some(line.split_once("// NAME ")?.1)));
    for (compiler, flags) in [("clang-22", "-g -O0"), ("gcc", "-g -O0 -gdwarf-4")] {
        let sandbox = Sandbox::new();
        build(&sandbox, MEMBERS, MEMBERS, compiler, flags);
        trace(&sandbox, MEMBERS);
        let report = sandbox.run("c11analyze --format json t.c11trace").exits(1).json();
        let titles = column(&report["findings"], "title");
        for name in &names {
            let has_it = |title: &serde_json::Value| title.as_str().unwrap().ends_with(name);
            assert!(
                titles.as_array().unwrap().iter().any(has_it),
                "{compiler}: no {name} in {titles:#}"
            );
        }
        let listed =
            sandbox.run("c11analyze --events --location 'queue.slots[3]' t.c11trace").exits(0);
        assert_eq!(listed.stdout.lines().count(), 2, "{listed:?}");
    }
}

#[test]
fn a_saved_trace_keeps_the_names_of_members() {
    let sandbox = saved(HEAP, HEAP);
    sandbox.run(&format!("rm program {HEAP}; c11analyze t.c11trace")).says("`account::balance`");
}

#[test]
fn a_debug_file_is_found_by_its_link_or_its_build_id_and_no_other_is_taken() {
    let sandbox = traced(HEAP);
    let read = || sandbox.run("C11TRACE_DEBUG_PATH=debug c11analyze t.c11trace").exits(1);
    let whole = read().says("`account::balance`").stdout;
    sandbox.run("objcopy --only-keep-debug program program.debug && strip program").exits(0);
    let stripped = read().says("program was stripped");
    assert!(!stripped.stdout.contains("with -g"), "{stripped:?}");

    sandbox.run("objcopy --add-gnu-debuglink=program.debug program").exits(0);
    assert_eq!(read().stdout, whole);
    let file = r#"id=$(readelf -n program | sed -n 's/.*Build ID: //p'); file=debug/.build-id/${id:0:2}/${id:2}.debug"#;
    sandbox.run(&format!("{file}; mkdir -p ${{file%/*}} && mv program.debug $file")).exits(0);
    assert_eq!(read().stdout, whole);
    sandbox.run("mv program away").exits(0);
    assert_eq!(read().stdout, whole);
    build(&sandbox, HEAP, HEAP, "clang-22", "-g -O1");
    sandbox.run(&format!("mv program other; mv away program; {file}; cp other $file")).exits(0);
    read().says("program was stripped");
}

#[test]
fn a_check_that_aborts_keeps_its_line_and_merged_code_is_not_blamed_on_a_lack_of_g() {
    let (sandbox, source) = (Sandbox::new(), "causes/abort_checks_share_no_line.c");
    sandbox.build(source, "program", "");
    let ran = sandbox.run("c11run --seed 1 program").exits(1);
    assert!(ran.stdout.lines().nth(3).unwrap().ends_with("== 9);"), "{ran:?}");

    // The same program, as a compiler that merges the calls leaves it.
    let merged = "c11cc -g -O2 -S -emit-llvm -o merged.ll \"$0\" && clang-22 -O2 -Xclang -disable-llvm-passes -c merged.ll && c11cc merged.o -o merged";
    let built = sandbox.command("bash").args(["-c", merged]).arg(fixture(source)).output();
    crate::common::Ran::from(built.unwrap()).exits(0);
    let ran = sandbox.run("c11run --seed 1 merged").says("the optimiser merged several lines");
    assert!(!ran.stdout.contains("with -g"), "{ran:?}");
}
