//! Turns the runtime into one object that shows a program nothing but hooks and interceptors.
//!
//! Leaves `runtime.o`, and `runtime.exports` with one exported name on each line. `scout.so` and
//! `preloaded.so` are the same code as shared libraries, for programs that were linked without it.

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

    // The scout must replace nothing of the C and C++ libraries'.
    let is_hook = |name: &&str| {
        is_ours_alone(name) || name.contains("Annotate") || name.contains("__sanitizer_")
    };
    shared_library("scout", &exports, exports.iter().copied().filter(is_hook));
    shared_library("preloaded", &exports, exports.iter().copied());
}

/// Links `runtime.o` as a library that starts before any other, and shows only some of its `exports`.
fn shared_library<'a>(name: &str, exports: &[&str], shown: impl Iterator<Item = &'a str>) {
    let [object, script, library] =
        ["o", "map", "so"].map(|it| out_dir().join(format!("{name}.{it}")));
    // Only an executable may have that section.
    let mut copy = Command::new("objcopy");
    run(copy.arg("--remove-section=.preinit_array").arg(out_dir().join("runtime.o")).arg(&object));
    let names: String = shown.map(|name| format!("{name}; ")).collect();
    fs::write(&script, format!("{{ global: {names}local: *; }};\n")).expect("OUT_DIR is writable");
    let mut link = Command::new("cc");
    link.args([
        "-shared",
        "-nostartfiles",
        "-Wl,-Bsymbolic,-z,now,-z,norelro,-z,initfirst,--build-id",
    ]);
    link.arg(format!("-Wl,-init=__c11trace_start_{name}"));
    link.args(
        exports
            .iter()
            .filter_map(|it| it.strip_prefix("__wrap_"))
            .map(|it| format!("-Wl,--wrap={it}")),
    );
    link.args(["-Xlinker", "--version-script", "-Xlinker"]).arg(script).arg(object);
    run(link.args(["-Wl,--as-needed", "-lpthread", "-ldl", "-lm", "-lgcc_s", "-o"]).arg(library));
}
