//! Runs rustc so that it leaves bitcode, and has the rlib that it writes instrumented.

use std::ffi::OsString;
use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, ExitStatus};

use anyhow::{Context, Result};

use super::linker::Link;
use super::{Kit, Role, toolchain};
use crate::cc::exit_code;

/// They follow the user's flags, and so override them.
const FLAGS: [&str; 10] = [
    // Objects hold bitcode, and the back end is the only optimiser that sees it.
    "-Clinker-plugin-lto",
    "-Cembed-bitcode=yes",
    "-Cno-prepopulate-passes",
    "-Clto=off",
    // Only at this level does a crate get its own copy of each function that it may inline.
    "-Copt-level=2",
    "-Ccodegen-units=1",
    // Reports need names and lines from the executable itself.
    "-Cstrip=none",
    "-Csplit-debuginfo=off",
    "-Cprefer-dynamic=no",
    "--cfg=c11trace",
];

/// A command line of rustc, as far as we need to know it.
struct Line(Vec<String>);

impl Line {
    /// Cargo puts a line that is too long into a file, one argument to a line.
    fn read(arguments: &[OsString]) -> Self {
        let words = arguments.iter().map(|argument| argument.to_string_lossy());
        let words = words.flat_map(|word| {
            match word.strip_prefix('@').and_then(|file| fs::read_to_string(file).ok()) {
                Some(text) => text.lines().map(String::from).collect(),
                None => vec![word.into_owned()],
            }
        });
        Self(words.collect())
    }

    fn has(&self, flag: &str) -> bool {
        self.0.iter().any(|word| word == flag)
    }

    /// Each value of an option, whether it is joined to the name or follows it.
    fn values<'a>(&'a self, option: &'a str) -> impl Iterator<Item = &'a str> {
        self.0.iter().enumerate().filter_map(move |(at, word)| match word.strip_prefix(option)? {
            "" => self.0.get(at + 1).map(String::as_str),
            joined if option.starts_with("--") => joined.strip_prefix('='),
            joined => Some(joined),
        })
    }

    /// The last value of an option of `-C`, which is empty for one that stands alone.
    fn codegen(&self, key: &str) -> Option<&str> {
        let pairs = self.values("-C").map(|pair| pair.split_once('=').unwrap_or((pair, "")));
        pairs.filter(|(name, _)| name.replace('_', "-") == key).last().map(|(_, value)| value)
    }

    /// Cargo names the target for all but build scripts, procedural macros and what they depend on.
    fn makes_code_for_target(&self) -> bool {
        self.values("--target").next().is_some()
            && self.values("--emit").any(|kinds| kinds.split(',').any(|kind| kind == "link"))
    }

    fn is_optimised(&self) -> bool {
        self.codegen("opt-level").map_or(self.has("-O"), |level| level != "0")
    }

    fn rlib(&self) -> Option<PathBuf> {
        self.values("--crate-type").find(|kind| matches!(*kind, "lib" | "rlib"))?;
        let (folder, name) =
            (self.values("--out-dir").last()?, self.values("--crate-name").last()?);
        let suffix = self.codegen("extra-filename").unwrap_or_default();
        Some(Path::new(folder).join(format!("lib{name}{suffix}.rlib"))).filter(|it| it.exists())
    }
}

/// As cargo's `RUSTC_WRAPPER`: the first argument is the compiler.
pub fn wrap(arguments: &[OsString]) -> Result<ExitCode> {
    let (compiler, arguments) = arguments.split_first().context("cargo named no compiler")?;
    let mut command = Command::new(compiler);
    if !Line::read(arguments).makes_code_for_target() {
        let why = command.args(arguments).exec();
        return Err(why).with_context(|| format!("cannot run {}", compiler.display()));
    }
    compile(command, arguments, &Kit::inherited()?).map(exit_code)
}

/// Builds one source file with no cargo, given rustc's arguments. A file that has tests and no `main`
/// is built as a test.
pub fn compile_file(arguments: &[OsString]) -> Result<ExitCode> {
    let (line, mut command) = (Line::read(arguments), toolchain::rustc());
    if line.values("--edition").next().is_none() {
        command.arg("--edition=2021");
    }
    let source = line.0.iter().find(|word| word.ends_with(".rs"));
    let text = source.and_then(|file| fs::read_to_string(file).ok()).unwrap_or_default();
    let has = |start| text.lines().any(|line| line.trim_start().starts_with(start));
    if has("#[test]") && !has("fn main(") && !line.has("--test") {
        return compile_file(&[arguments, &["--test".into()]].concat());
    }
    compile(command, arguments, &Kit::obtain()?).map(exit_code)
}

fn compile(mut command: Command, arguments: &[OsString], kit: &Kit) -> Result<ExitStatus> {
    let line = Line::read(arguments);
    command.args(arguments).args(FLAGS);
    // Their default follows the level of optimisation, which we have changed.
    if line.codegen("debug-assertions").is_none() && !line.is_optimised() {
        command.arg("-Cdebug-assertions=on");
    }
    if !line.has("-g") && !matches!(line.codegen("debuginfo"), Some("2" | "full")) {
        command.arg("-Cdebuginfo=1");
    }
    if line.values("--check-cfg").next().is_some() {
        command.arg("--check-cfg=cfg(c11trace)");
    }
    let joined =
        |option: &str, path: PathBuf| OsString::from_iter([option.into(), path.into_os_string()]);
    if line.has("--test") {
        command.arg(joined("--extern=test=", kit.harness()));
    }
    command.arg(joined("-Clinker=", Role::folder()?.join(Role::Linker.name())));
    let driver = line.codegen("linker").unwrap_or("cc").into();
    Link { driver, is_release: line.is_optimised() }.pass_on(&mut command);
    kit.pass_on(&mut command);

    let status = command.status().context("cannot run rustc")?;
    if let Some(rlib) = line.rlib().filter(|_| status.success()) {
        kit.instrument_rlib(&rlib, line.is_optimised())?;
    }
    Ok(status)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(text: &str) -> Line {
        Line::read(&text.split(' ').map(OsString::from).collect::<Vec<_>>())
    }

    #[test]
    fn the_last_value_counts_in_any_spelling() {
        assert!(line("-C opt-level=0 -Copt_level=3").is_optimised());
        assert!(!line("-C opt-level=3 -Copt-level=0 -C opt-levels=1").is_optimised());
        assert_eq!(line("-C debug-assertions").codegen("debug-assertions"), Some(""));
    }

    #[test]
    fn probes_and_code_for_the_host_are_left_alone() {
        assert!(line("--emit=dep-info,metadata,link --target t").makes_code_for_target());
        assert!(!line("--emit=dep-info,link --target-cpu=x").makes_code_for_target());
        assert!(!line("--emit=llvm-ir --target t").makes_code_for_target());
        assert!(!line("- --print=file-names --target t").makes_code_for_target());
    }
}
