//! The flags that make each front end emit the hooks of docs/internals/hooks.md.

use std::ffi::OsString;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use anyhow::Result;

use super::arguments::Invocation;
use super::cache::{self, Cache};
use super::front_end::{FrontEnd, Toolchain};
use super::ignore_lists::IgnoreLists;
use super::{Flags, compiler, joined, link, listing, stage};

const SUPPORT: &[(&str, &[u8])] = &[
    ("bin/as", stage::CLANG_ASSEMBLER.as_bytes()),
    ("gcc.specs", include_bytes!("support/gcc.specs")),
    ("libc/features.h", include_bytes!("support/features.h")),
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
];

const GCC: &[&str] = &[
    // Inline copies are made after instrumentation.
    "-mstringop-strategy=libcall",
    // Two hook calls merged into one would report one line for both.
    "-fno-crossjumping",
    "-fno-tree-tail-merge",
    "-fno-ipa-icf",
    // These run before instrumentation, and access memory on paths where the source does not.
    "-fno-tree-loop-im",
    "-fno-tree-cselim",
    "-fno-hoist-adjacent-loads",
    "-fno-allow-store-data-races",
    // These would become copies, and those in turn stores that are not instrumented.
    "-fno-builtin-sprintf",
    "-fno-builtin-snprintf",
    "-fno-builtin-stpncpy",
    "-fno-builtin-bcopy",
];

const CLANG: &[&str] = &[
    // Optimising after instrumentation would move and merge hooks.
    "-fno-lto",
    "-fno-whole-program-vtables",
    "-fno-virtual-function-elimination",
    // It loads across the gaps between fields.
    "-fno-slp-vectorize",
];

/// LLVM's options against reading what the source does not, each with the first release that has it.
const NO_INVENTED_READS: &[(u32, &str)] = &[
    // A variable that a loop may update is loaded before the loop.
    (0, "-disable-licm-promotion"),
    // A vectorised loop loads the elements between its strides, or that a condition skips, or that
    // come after its exit.
    (0, "-enable-interleaved-mem-accesses=false"),
    (0, "-enable-if-conversion=false"),
    (20, "-enable-early-exit-vectorization=false"),
];

/// The pass turns this one off by itself.
const NO_PROMOTED_ARGUMENTS: (u32, &str) = (22, "-opt-disable=argpromotion");

/// An access that is merged from the two arms of a branch has the line of neither. Nor has the one
/// call of `abort` that is left of several checks.
const KEEP_LINES: &[&str] = &[
    "-mllvm",
    "-simplifycfg-hoist-common=false",
    "-mllvm",
    "-simplifycfg-sink-common=false",
    "-mllvm",
    "-enable-tail-merge=false",
];

/// Makes clang record `no_sanitize("thread")` in the IR. The pass keeps the metadata out.
const PASS: &[&str] = &["-fexperimental-sanitize-metadata=atomics"];

const CLANG_HOOKS: &[&str] = &["-fsanitize=thread", "-mllvm", "-tsan-distinguish-volatile"];

/// Nothing unless the invocation compiles C or C++.
pub fn flags(
    invocation: &Invocation,
    toolchain: &Toolchain,
    ignored: &IgnoreLists,
    cache: &Cache,
) -> Result<Flags> {
    if !invocation.compiles {
        return Ok(Flags::default());
    }
    let support = cache.entry("support", SUPPORT, |folder| {
        cache::unpack(folder, SUPPORT)?;
        Ok(fs::set_permissions(folder.join("bin/as"), Permissions::from_mode(0o700))?)
    })?;
    let is_clang = toolchain.compiler.is_clang;
    let for_llvm = |&(since, option): &(u32, &str)| -> Vec<OsString> {
        past_clang_driver(&["-mllvm", option])
            .filter(|_| toolchain.compiler.major >= since)
            .collect()
    };
    let mut before = vec!["-isystem".into(), support.join("libc").into()];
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
        FrontEnd::ClangHooks(_) => {
            after.extend(past_clang_driver(CLANG_HOOKS));
            after.extend(for_llvm(&NO_PROMOTED_ARGUMENTS));
            for path in &ignored.paths {
                after.extend(["-Xclang".into(), joined("-fsanitize-ignorelist=", path)]);
            }
            if compiler::find_program("as".as_ref()).is_some() {
                before.extend(["-fno-integrated-as".into(), joined("-B", support.join("bin"))]);
            }
        }
        FrontEnd::GccHooks => {
            after.push(joined("-specs=", support.join("gcc.specs")));
            before.extend(owned(&["-wrapper", stage::GCC_WRAPPER]));
            // A listed function is known by its symbol.
            after.extend(ignored.entries.names_functions().then(|| "-fno-inline".into()));
            after.extend(owned(GCC));
            after.extend(link::wrapped().map(|name| joined("-fno-builtin-", name)));
        }
    }
    if is_clang {
        after.extend(owned(CLANG));
        for path in &ignored.paths {
            after.extend(["-Xclang".into(), joined("-fdepfile-entry=", path)]);
        }
        after.extend(past_clang_driver(KEEP_LINES));
        after.extend(NO_INVENTED_READS.iter().flat_map(for_llvm));
        // The runtime must see each call to the program's own allocator.
        let allocator = listing::ALLOCATOR.split_whitespace();
        after.extend(
            allocator.flat_map(|name| for_llvm(&(0, &format!("-force-attribute={name}:noinline")))),
        );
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
