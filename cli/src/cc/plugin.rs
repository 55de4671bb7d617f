//! Links the pass into a plugin for one clang, against that clang's LLVM headers.

use std::fs;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result};

use super::cache::{self, Cache};
use super::compiler::{self, Compiler};

/// The releases of LLVM whose C interface the pass is written for.
pub const SUPPORTED: RangeInclusive<u32> = 19..=22;

const PASS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/pass.o"));
const REGISTRATION: &[u8] = include_bytes!("../../../llvm-pass/plugin.cpp");
const FLATTENER: &[u8] = include_bytes!("../../../llvm-pass/flatten.h");
const PLUGIN_FILE: &str = "c11trace-pass.so";
const FAILURE_FILE: &str = "failure.log";

/// The plugin, or why this clang cannot have one and what to do about it.
pub type Outcome = Result<PathBuf, String>;

/// Builds the plugin unless the cache has it. A failure is remembered too, since it takes seconds.
pub fn obtain(clang: &Compiler, cache: &Cache) -> Result<Outcome> {
    let major = clang.major;
    if !SUPPORTED.contains(&major) {
        let (oldest, newest) = SUPPORTED.into_inner();
        return Ok(Err(format!("the pass is for clang {oldest} to {newest}")));
    }
    let Some(headers) = find_headers(clang, cache)? else {
        return Ok(Err(format!("LLVM {major}'s headers are missing; install llvm-{major}-dev")));
    };
    let key = (
        env!("PASS_DIGEST"),
        [REGISTRATION, FLATTENER],
        compiler::identity(&clang.path)?,
        &headers,
    );
    let mut failed_now = false;
    let entry = cache.entry("pass", key, |folder| {
        cache::unpack(
            folder,
            &[("pass.o", PASS), ("plugin.cpp", REGISTRATION), ("flatten.h", FLATTENER)],
        )?;
        if let Some(log) = build(clang, &headers, folder)? {
            failed_now = true;
            return cache::unpack(folder, &[(FAILURE_FILE, &log)]);
        }
        Ok(fs::remove_file(folder.join("pass.o"))?)
    })?;
    let log = entry.join(FAILURE_FILE);
    if !log.exists() {
        return Ok(Ok(entry.join(PLUGIN_FILE)));
    }
    let why = format!(
        "the pass did not build for clang {major}; see {}, and delete its folder to try again",
        log.display()
    );
    if failed_now {
        eprintln!("c11trace: warning: {why}");
    }
    Ok(Err(why))
}

/// Gives the compiler's messages if the plugin does not build, or if clang cannot load it.
fn build(clang: &Compiler, flags: &[String], folder: &Path) -> Result<Option<Vec<u8>>> {
    let plugin = folder.join(PLUGIN_FILE);
    let mut link = clang.command();
    link.arg("--driver-mode=g++").args(flags);
    link.args(["-w", "-shared", "-fPIC", "-fvisibility=hidden", "-DNDEBUG", "-fno-rtti"]);
    // Binding now makes a function that this LLVM lacks fail the trial and not some later build.
    link.args(["-Wl,--gc-sections,-z,now", "-o"]).arg(&plugin);
    link.arg(folder.join("plugin.cpp")).arg(folder.join("pass.o"));
    let mut trial = clang.command();
    trial.arg(super::joined("-fpass-plugin=", &plugin));
    trial.args(["-S", "-x", "c", "/dev/null", "-o", "-"]);
    for step in [&mut link, &mut trial] {
        let done = step.stdin(Stdio::null()).output().context("cannot build the pass")?;
        // Being interrupted or running out of memory says nothing about the next attempt.
        done.status.code().context("the build of the pass was killed. Try again")?;
        if !done.status.success() {
            return Ok(Some([format!("{step:?}\n").into_bytes(), done.stderr].concat()));
        }
    }
    Ok(None)
}

/// The flags that compile against the headers of the LLVM that is inside `clang`.
fn find_headers(clang: &Compiler, cache: &Cache) -> Result<Option<Vec<String>>> {
    let beside = clang.path.canonicalize()?.with_file_name("llvm-config");
    let names = [beside, format!("llvm-config-{}", clang.major).into(), "llvm-config".into()];
    for config in names.iter().filter_map(|name| compiler::find_program(name.as_os_str())) {
        let entry = cache.entry("llvm-config", compiler::identity(&config)?, |folder| {
            let mut ask = Command::new(&config);
            let said = ask.args(["--version", "--includedir", "--cxxflags"]).output();
            cache::unpack(folder, &[("answers", &said.map(|said| said.stdout).unwrap_or_default())])
        })?;
        let answers = fs::read_to_string(entry.join("answers")).unwrap_or_default();
        let [version, folder, flags] = answers.lines().collect::<Vec<_>>()[..] else { continue };
        // Debian ships llvm-config in one package and the headers in another.
        if version.starts_with(&format!("{}.", clang.major))
            && Path::new(folder).join("llvm/Passes/PassBuilder.h").exists()
        {
            // The folder's name may hold spaces, so it is kept out of the splitting.
            let include = format!("-I{folder}");
            let others = flags.replace(&include, "");
            return Ok(Some(
                others.split_whitespace().map(String::from).chain([include]).collect(),
            ));
        }
    }
    Ok(None)
}
