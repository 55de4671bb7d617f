//! Turns the LLVM pass into `pass.o`, which c11cc links into a plugin on the user's machine.

use std::process::Command;

use crate::nested::{out_dir, run, static_library};

/// What `llvm-pass/plugin.cpp` calls. Most of the archive is parts of std that they never reach.
const ENTRY_POINTS: [&str; 2] = ["c11trace_prepare", "c11trace_instrument"];

pub fn build() {
    let archive = static_library("c11trace-llvm-pass", &["instrument", "llvm-pass"]);
    let object = out_dir().join("pass.o");

    let mut link = Command::new("ld");
    link.args(["-r", "--gc-sections", "--strip-debug", "--force-group-allocation"]);
    link.args(ENTRY_POINTS.map(|name| format!("-u{name}")));
    run(link.arg(&archive).arg("-o").arg(&object));

    let mut hide = Command::new("objcopy");
    hide.args(ENTRY_POINTS.map(|name| format!("--keep-global-symbol={name}")));
    hide.args(["--remove-section=.llvmbc", "--remove-section=.llvmcmd", "--strip-unneeded"]);
    run(hide.arg(&object));
}
