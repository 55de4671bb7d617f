//! Turns the LLVM pass into two objects, which are linked against an LLVM on the user's machine:
//! `pass.o` for clang's plugin, and `rust.o` for the back end that takes rustc's bitcode.

use std::path::Path;
use std::process::Command;

use crate::nested::{out_dir, run, static_library};

/// What `llvm-pass/plugin.cpp` calls.
const FOR_CLANG: [&str; 2] = ["c11trace_prepare", "c11trace_instrument"];

/// The back end's `main`, and what takes the place of `plugin.cpp` in it.
const FOR_RUST: [&str; 6] = [
    "c11trace_rust_main",
    "c11trace_portable_underlying_object",
    "c11trace_portable_may_escape",
    "c11trace_portable_insert_if",
    "c11trace_portable_add_constructor",
    "c11trace_portable_defined_in_executable",
];

pub fn build() {
    let archive = static_library("c11trace-llvm-pass", &["instrument", "llvm-pass"]);
    extract(&archive, &FOR_CLANG, "pass.o");
    extract(&archive, &FOR_RUST, "rust.o");
}

/// Most of the archive is parts of std that the entry points never reach.
fn extract(archive: &Path, entry_points: &[&str], name: &str) {
    let object = out_dir().join(name);
    let mut link = Command::new("ld");
    link.args(["-r", "--gc-sections", "--strip-debug", "--force-group-allocation"]);
    link.args(entry_points.iter().map(|name| format!("-u{name}")));
    run(link.arg(archive).arg("-o").arg(&object));

    let mut hide = Command::new("objcopy");
    hide.args(entry_points.iter().map(|name| format!("--keep-global-symbol={name}")));
    hide.args(["--remove-section=.llvmbc", "--remove-section=.llvmcmd", "--strip-unneeded"]);
    run(hide.arg(&object));
}
