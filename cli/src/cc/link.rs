//! Links the runtime into executables, and leaves shared libraries to find it there.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, IsTerminal, Write};
use std::path::PathBuf;
use std::process::{Command, ExitCode, Stdio};

use anyhow::{Context, Result};
use c11trace_format::control::{PRELOADED, SCOUT};

use super::arguments::{Invocation, Product};
use super::cache::{self, Cache};
use super::{Flags, Language, exit_code, joined};

const RUNTIME: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/runtime.o"));
const EXPORTS: &str = include_str!(concat!(env!("OUT_DIR"), "/runtime.exports"));
const RUNTIME_FILE: &str = "c11trace-runtime.o";

/// The folder with the runtime as the two shared libraries that `c11run` preloads.
pub fn shared_runtime() -> Result<PathBuf> {
    const SCOUT_BYTES: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/scout.so"));
    const PRELOADED_BYTES: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/preloaded.so"));
    Cache::open()?.entry("shared-runtime", env!("RUNTIME_DIGEST"), |folder| {
        cache::unpack(folder, &[(SCOUT, SCOUT_BYTES), (PRELOADED, PRELOADED_BYTES)])
    })
}

/// The C library's functions that instrumented modules reach through the runtime.
pub fn wrapped() -> impl Iterator<Item = &'static str> {
    EXPORTS.lines().filter_map(|name| name.strip_prefix("__wrap_"))
}

/// Nothing unless the invocation makes an executable or a shared library.
pub fn flags(invocation: &Invocation, cache: &Cache) -> Result<Flags> {
    let mut flags = Flags::default();
    if invocation.product == Product::Unlinked {
        return Ok(flags);
    }
    // A build that is set up for ThreadSanitizer would link that runtime beside ours.
    flags.after.push("-fno-sanitize=thread".into());
    // Lazy binding would run the dynamic linker in the middle of an execution.
    flags.after.push("-Wl,-z,now".into());
    flags.before.push("-Wl,--build-id".into());
    flags.after.extend(wrapped().map(|name| joined("-Wl,--wrap=", name)));
    if invocation.product == Product::SharedLibrary {
        if invocation.forbids_undefined {
            flags.after.push("-Wl,--unresolved-symbols=ignore-all".into());
        }
        return Ok(flags);
    }
    let folder = cache.entry("runtime", env!("RUNTIME_DIGEST"), |folder| {
        let names: String = EXPORTS.lines().map(|name| format!("  {name};\n")).collect();
        let list = format!("{{\n{names}}};\n");
        cache::unpack(folder, &[(RUNTIME_FILE, RUNTIME), ("exports", list.as_bytes())])
    })?;
    // The runtime comes first, so that no archive's member is pulled in for a name it defines.
    // What is exported also survives --gc-sections. -Wl would split a path at its commas.
    let exports = joined("--dynamic-list=", folder.join("exports"));
    for argument in [folder.join(RUNTIME_FILE).into(), exports] {
        flags.before.extend(["-Xlinker".into(), argument]);
    }
    flags.after.push(OsString::from("-Wl,--push-state,--as-needed,-lpthread,-ldl,-lm,--pop-state"));
    if io::stderr().is_terminal() && std::env::var_os("TERM").is_some_and(|term| term != "dumb") {
        // `run` puts a pipe between the compiler and the terminal.
        flags.before.push("-fdiagnostics-color=always".into());
    }
    Ok(flags)
}

/// Runs a link of an executable. Its messages pass through, and a clash with the runtime is
/// explained after them.
pub fn run(mut command: Command, language: Language) -> Result<ExitCode> {
    let mut child = (command.stderr(Stdio::piped()).spawn())
        .with_context(|| format!("cannot run {}", command.get_program().display()))?;
    let mut messages = BufReader::new(child.stderr.take().expect("stderr is piped"));
    let (mut duplicate, mut names_runtime) = (false, false);
    let mut line = Vec::new();
    while messages.read_until(b'\n', &mut line)? > 0 {
        // A closed stderr is no reason to abandon the link.
        let _ = io::stderr().write_all(&line);
        let text = String::from_utf8_lossy(&line);
        duplicate |= text.contains("multiple definition") || text.contains("duplicate symbol");
        names_runtime |= duplicate && text.contains(RUNTIME_FILE);
        line.clear();
    }
    let status = child.wait()?;
    if names_runtime && !status.success() {
        eprintln!(
            "{}: note: the program defines a hook that c11trace's runtime must provide to \
             follow memory and threads. Leave that definition out of this build",
            language.driver()
        );
    }
    Ok(exit_code(status))
}
