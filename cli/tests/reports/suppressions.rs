//! Suppression files.

use std::fs;

use crate::common::{Ran, Sandbox};
use crate::programs::traced;

fn with(sandbox: &Sandbox, rules: impl AsRef<[u8]>) -> Ran {
    fs::write(sandbox.path("rules"), rules).unwrap();
    sandbox.run("c11analyze --suppressions rules t.c11trace")
}

#[test]
fn rules_match_functions_files_modules_and_variables() {
    let sandbox = traced("race_missing_acquire.cpp");
    let hiding = [
        "race:^produce$",
        "race:consume",
        "race:post::Box<*>::take(int)",
        "race:missing_acquire.cpp",
        "race:^program$",
        "race:post::message",
        "race_top:take",
        "called_from_lib:program",
    ];
    for rule in hiding {
        with(&sandbox, rule).exits(0).says(&format!("1 finding suppressed by {rule}\n"));
    }
    for rule in ["race:^roduce", "race:post::sent", "race_top:consume", "deadlock:*", "mutex:*"] {
        with(&sandbox, rule).exits(1);
    }
    with(&sandbox, "race:*");
    let json = sandbox.run("c11analyze --format json --suppressions rules t.c11trace").json();
    assert_eq!((&json["suppressed"], json["traces"][0]["findings"].get(0)), (&1.into(), None));
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let sandbox = traced("race_on_heap.c");
    let text = "\u{feff}# für später\r\n\r\n\t race : deposit \u{a0}\r\nthread:other";
    let wide =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let files: [Vec<u8>; 7] = [
        text.into(),
        text.replace('\n', "").into(),
        wide(text, u16::to_le_bytes),
        wide(text, u16::to_be_bytes),
        wide(&text[3..], u16::to_le_bytes),
        text.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
        b"# f\xfcr sp\xe4ter\nrace:deposit\n".into(),
    ];
    for file in files {
        with(&sandbox, file).exits(0).says("1 finding suppressed by race:deposit\n");
    }
}

#[test]
fn a_line_that_is_no_rule_is_refused_with_its_number() {
    let sandbox = Sandbox::new();
    with(&sandbox, "race:a\r\nrase:b").exits(2).complains("rules:2: `rase:b` has an unknown type");
    with(&sandbox, "deposit").exits(2).complains("write TYPE:PATTERN");
    with(&sandbox, "race:").exits(2).complains("write TYPE:PATTERN");
    with(&sandbox, b"gr\xf6\xdfe").exits(2).complains("`größe` is no rule");
    with(&sandbox, b"race:a\0b").exits(2).complains("save the file as UTF-8");
    sandbox.run("c11analyze --suppressions none t").exits(2).complains("suppressions in none");
}
