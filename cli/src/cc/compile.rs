//! The flags that make each front end emit the hooks of docs/internals/hooks.md.

use std::ffi::OsString;

use anyhow::Result;

use super::arguments::Invocation;
use super::cache::{self, Cache};
use super::front_end::{FrontEnd, Toolchain};
use super::{Flags, joined, link};

const SUPPORT: &[(&str, &[u8])] = &[
    ("gcc.specs", include_bytes!("support/gcc.specs")),
    ("include/bits/basic_string.tcc", include_bytes!("support/basic_string.tcc")),
    ("include/bits/os_defines.h", include_bytes!("support/os_defines.h")),
    ("include/bits/shared_ptr_atomic.h", include_bytes!("support/shared_ptr_atomic.h")),
];

const EVERY_FRONT_END: &[&str] = &[
    // A hook or an interceptor takes its site from its return address.
    "-fno-optimize-sibling-calls",
    // Each front end turns on what it needs in a way that does not link the sanitizer's runtime.
    "-fno-sanitize=thread",
    // Libraries that see this switch to code other than the code that ships.
    "-U__SANITIZE_THREAD__",
    // Fortified headers turn memcpy and its kin into builtins and `__*_chk`, which go unseen.
    "-U_FORTIFY_SOURCE",
    "-Wp,-U_FORTIFY_SOURCE",
    // libstdc++'s futex semaphore loses wake-ups (GCC bug 104928); sem_t is modelled exactly.
    "-D_GLIBCXX_USE_POSIX_SEMAPHORE=1",
];

const GCC: &[&str] = &[
    // Inline copies are made after instrumentation.
    "-mstringop-strategy=libcall",
    // Two hook calls merged into one would report one line for both.
    "-fno-crossjumping",
    "-fno-tree-tail-merge",
    "-fno-ipa-icf",
];

const CLANG: &[&str] = &[
    // Optimising after instrumentation would move and merge hooks.
    "-fno-lto",
    "-fno-whole-program-vtables",
    "-fno-virtual-function-elimination",
];

/// An access that is merged from the two arms of a branch has the line of neither.
const KEEP_LINES: &[&str] =
    &["-mllvm", "-simplifycfg-hoist-common=false", "-mllvm", "-simplifycfg-sink-common=false"];

/// Makes clang record `no_sanitize("thread")` in the IR. The pass keeps the metadata out.
const PASS: &[&str] = &["-fexperimental-sanitize-metadata=atomics"];

const CLANG_HOOKS: &[&str] = &["-fsanitize=thread", "-mllvm", "-tsan-distinguish-volatile"];

/// Nothing unless the invocation compiles C or C++.
pub fn flags(invocation: &Invocation, toolchain: &Toolchain, cache: &Cache) -> Result<Flags> {
    if !invocation.compiles {
        return Ok(Flags::default());
    }
    let support = cache.entry("support", SUPPORT, |folder| cache::unpack(folder, SUPPORT))?;
    let is_clang = toolchain.compiler.is_clang;
    let mut before = Vec::new();
    let mut after = owned(EVERY_FRONT_END);
    if !invocation.other_cxx_library {
        before.extend(["-isystem".into(), support.join("include").into()]);
    }
    if !invocation.chose_debug_level {
        // The second flag keeps the qualified names of inlined functions.
        let clang = ["-gline-tables-only", "-fdebug-info-for-profiling"];
        before.extend(owned(if is_clang { &clang } else { &["-g1"] }));
    }
    match &toolchain.front_end {
        FrontEnd::Pass(plugin) => {
            after.push(joined("-fpass-plugin=", plugin));
            after.extend(past_clang_driver(PASS));
        }
        FrontEnd::ClangHooks(_) => after.extend(past_clang_driver(CLANG_HOOKS)),
        FrontEnd::GccHooks => {
            after.push(joined("-specs=", support.join("gcc.specs")));
            after.extend(owned(GCC));
            after.extend(link::wrapped().map(|name| joined("-fno-builtin-", name)));
        }
    }
    if is_clang {
        after.extend(owned(CLANG));
        after.extend(past_clang_driver(KEEP_LINES));
        for flags in [&mut before, &mut after] {
            flags.insert(0, "--start-no-unused-arguments".into());
            flags.push("--end-no-unused-arguments".into());
        }
    }
    Ok(Flags { before, after })
}

fn past_clang_driver(flags: &[&str]) -> impl Iterator<Item = OsString> {
    flags.iter().flat_map(|flag| ["-Xclang".into(), flag.into()])
}

fn owned(flags: &[&str]) -> Vec<OsString> {
    flags.iter().map(OsString::from).collect()
}
