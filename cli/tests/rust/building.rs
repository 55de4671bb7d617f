//! What is built, where and how often, and what is refused.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::common::Run;
use crate::project::{SHARED, items, json, line, line_of, project};

#[test]
fn c_from_a_build_script_is_instrumented_and_a_macro_is_not() {
    let report =
        json(&SHARED, 1, "cargo c11trace test -p native -p macros -- --runs 20 --no-shrink");
    let race = &report["findings"][0];
    assert_eq!(line_of(&race["sites"][0]), line(&SHARED, "native/count.c", "increment"));
    assert_eq!(items(&report, "tests").len(), 1);
    let skipped = report["caveats"].to_string();
    assert!(skipped.contains("procedural macro") && skipped.contains("documentation"), "{skipped}");
}

#[test]
fn only_what_changed_is_built_again_and_in_a_folder_of_its_own() {
    let project = project("workspace", "edits");
    let compiled = |status| {
        let said = project.run("cargo c11trace test --test own_main --no-run").exits(status);
        let lines = said.stderr.lines().filter_map(|line| line.trim().strip_prefix("Compiling "));
        lines.map(|line| line.split(' ').next().unwrap().to_owned()).collect::<Vec<_>>()
    };
    assert_eq!(compiled(0), ["macros", "ring"]);
    assert!(compiled(0).is_empty());
    assert!(!project.path("target/debug").exists());
    fs::write(project.path("target/c11trace/built-with"), "another release").unwrap();
    assert_eq!(compiled(0), ["ring"]);
    fs::write(project.path("ring/tests/own_main.rs"), "fn main() { 1 }").unwrap();
    assert_eq!(compiled(2), ["ring"]);
}

#[test]
fn a_release_build_with_the_users_flags_finds_the_same() {
    let flags =
        "CARGO_PROFILE_RELEASE_LTO=true CARGO_PROFILE_RELEASE_STRIP=true RUSTFLAGS=-Dwarnings";
    let test =
        "cargo c11trace test --release --target-dir other --lib message -- --runs 100 --no-shrink";
    let report = json(&SHARED, 1, &format!("{flags} {test}"));
    assert_eq!(
        line_of(&report["findings"][0]["sites"][1]),
        line(&SHARED, "ring/src/lib.rs", "write")
    );
    assert!(SHARED.path("other/c11trace").exists());
}

#[test]
fn a_compiler_that_we_cannot_use_is_refused_with_the_reason() {
    let project = project("workspace", "refusals");
    let ours = "host: x86_64-unknown-linux-gnu";
    for (description, reason) in [
        (format!("{ours}\nLLVM version: 17.0.6"), "rustc 1.0.0 has LLVM 17"),
        (format!("{ours}\nLLVM version: 99.1.0"), "rustc 1.0.0 has LLVM 99"),
        (ours.to_owned(), "does not use LLVM"),
        ("host: aarch64-apple-darwin".to_owned(), "is for aarch64-apple-darwin"),
    ] {
        let rustc = project.path("rustc");
        fs::write(&rustc, format!("#!/bin/sh\necho 'rustc 1.0.0 (0 0)\n{description}'\n")).unwrap();
        fs::set_permissions(&rustc, fs::Permissions::from_mode(0o755)).unwrap();
        let mut command = project.shell("cargo c11trace test --target-dir target");
        command.env("RUSTC", &rustc).ran().exits(2).complains(reason);
    }
}

#[test]
fn mistakes_on_the_command_line_are_named() {
    for (line, reason) in [
        ("test --doc", "documentation tests cannot"),
        ("test --target wasm32-wasip1", "cannot build for wasm32-wasip1"),
        ("test -- --runs many", "--runs"),
        ("test -- --suppressions missing.txt", "missing.txt"),
        ("run -- 41", "after a second `--`"),
        ("bench", "bench"),
    ] {
        SHARED.run(&format!("cargo c11trace {line}")).exits(2).complains(reason);
    }
    SHARED.run("cargo c11trace test -- --help").exits(0).says_all(&["--include-ignored", "--runs"]);
}
