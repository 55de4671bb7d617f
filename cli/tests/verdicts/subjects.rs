//! The default exploration finds each subject's bug, and nothing in its twin.

use crate::common::{FrontEnd, Header, Sandbox, programs_in};

#[test]
fn each_bug_is_found_and_each_twin_is_silent() {
    let sources = programs_in("subjects");
    assert_eq!(sources.len(), 9);
    for source in sources {
        let sandbox = Sandbox::new().using(FrontEnd::Gcc).copying("subjects");
        let (name, kind) =
            (source.file_name().unwrap().display(), Header::only_case(&source).expect);
        let report = sandbox.report(&format!("--runs 1000 --verify --cflags=-UFIXED {name}"), 1);
        let mut findings = report["findings"].as_array().unwrap().iter();
        let trace = &findings.find(|finding| finding["kind"] == kind).unwrap()["trace"];
        sandbox
            .run(&format!("c11analyze --format json {trace}"))
            .exits(1)
            .says(&format!("\"{kind}\""));
        sandbox.report(&format!("--runs 1000 --verify --cflags=-DFIXED {name}"), 0);
    }
}
