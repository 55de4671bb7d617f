//! Turns the runtime into one object that shows a program nothing but hooks and interceptors.
//!
//! Leaves `runtime.o`, and `runtime.exports` with one exported name on each line.

use std::fs;
use std::process::Command;

use crate::nested::{out_dir, run, static_library};

/// The runtime puts what it exports in sections whose names hold this.
const EXPORT_SECTION: &str = ".c11trace";

/// Thousands of sections would slow every link. Hooks go together, so that an execution faults in
/// few pages. The symbols tell the runtime's variables from the program's.
const MERGE_SECTIONS: &str = "SECTIONS {
    .text 0 : { *(.text.c11trace) *(.text.*c11trace_runtime*hooks*) *(.text.*c11trace*) *(.text .text.*) }
    .eh_frame 0 : { KEEP(*(.eh_frame)) }
    .rodata 0 : { *(.rodata .rodata.*) }
    .gcc_except_table 0 : { *(.gcc_except_table .gcc_except_table.*) }
    .data.rel.ro 0 : { *(.data.rel.ro .data.rel.ro.*) }
    .data 0 : { c11trace_data = .; *(.data .data.*) c11trace_data_end = .; }
    .bss 0 : { c11trace_bss = .; *(.bss .bss._*) *(.bss.*) c11trace_bss_end = .; }
}";

pub fn build() {
    let archive = static_library("c11trace-runtime", &["format", "tracer"]);
    let (object, list) = (out_dir().join("runtime.o"), out_dir().join("runtime.exports"));

    let table = run(Command::new("objdump").arg("-t").arg(&archive));
    let exports: Vec<&str> = table
        .lines()
        .filter(|line| line.get(17..19).is_some_and(|flags| flags == "g " || flags == " w"))
        .filter(|line| line.split('\t').next().is_some_and(|head| head.contains(EXPORT_SECTION)))
        .filter_map(|line| line.split_whitespace().last())
        .collect();
    fs::write(&list, exports.join("\n") + "\n").expect("OUT_DIR is writable");

    let script = out_dir().join("runtime.ld");
    fs::write(&script, MERGE_SECTIONS).expect("OUT_DIR is writable");
    let mut link = Command::new("ld");
    link.arg("-T").arg(&script);
    link.args(["-r", "--gc-sections", "--strip-debug", "--force-group-allocation"]);
    run(link
        .args(exports.iter().map(|name| format!("-u{name}")))
        .arg(&archive)
        .arg("-o")
        .arg(&object));

    let mut hide = Command::new("objcopy");
    hide.arg("--keep-global-symbols").arg(&list);
    hide.args(["--remove-section=.llvmbc", "--remove-section=.llvmcmd", "--strip-unneeded"]);
    hide.args(["--wildcard", "--keep-symbol=*c11trace*"]);
    // The program's calls to these are wrapped by the linker. The runtime's own go straight to libc.
    for wrapped in exports.iter().filter_map(|name| name.strip_prefix("__wrap_")) {
        hide.arg(format!("--redefine-sym={wrapped}=__real_{wrapped}"));
    }
    // A program that defines one of the others itself keeps its own, as it would over the C library's.
    let is_ours_alone =
        |name: &str| ["__tsan_", "__c11trace_", "__wrap_"].iter().any(|own| name.starts_with(own));
    let replaceable = exports.iter().filter(|name| !is_ours_alone(name));
    hide.args(replaceable.map(|name| format!("--weaken-symbol={name}")));
    run(hide.arg(&object));
}
