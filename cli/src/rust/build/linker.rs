//! Stands in for rustc's linker: instruments the last crate, swaps the standard library for its
//! instrumented twin, and adds the runtime.

use std::env;
use std::ffi::OsString;
use std::path::Path;
use std::process::{Command, ExitCode};

use anyhow::{Context, Result, ensure};

use super::Kit;
use crate::cc;

const DRIVER: &str = "C11TRACE_RUST_LINKER";
const IS_RELEASE: &str = "C11TRACE_RUST_RELEASE";

/// What the link needs to know of rustc's own command line.
pub struct Link {
    /// The compiler driver that rustc would have linked with.
    pub driver: OsString,
    pub is_release: bool,
}

impl Link {
    pub fn pass_on(&self, rustc: &mut Command) {
        rustc.env(DRIVER, &self.driver).env(IS_RELEASE, self.is_release.to_string());
    }

    fn inherited() -> Self {
        Self {
            driver: env::var_os(DRIVER).unwrap_or("cc".into()),
            is_release: env::var_os(IS_RELEASE).is_some_and(|it| it == "true"),
        }
    }
}

pub fn run(arguments: &[OsString]) -> Result<ExitCode> {
    let (kit, link) = (Kit::inherited()?, Link::inherited());
    let scratch = tempfile::tempdir().context("cannot make a folder to link in; set TMPDIR")?;
    let words = cc::expand_response_files(arguments)?;
    let is_executable = !words.iter().any(|word| word == "-shared");
    let mut line: Vec<OsString> = Vec::new();
    // The options for the linker's own code generator go, as it gets no bitcode.
    for word in words.iter().filter(|word| !word.starts_with("-Wl,-plugin-opt=")) {
        let path = Path::new(word);
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let (object, twin) = (scratch.path().join(format!("{}.o", line.len())), kit.twin(path));
        if name.starts_with("libstd-") || word.starts_with("-lstd-") {
            ensure!(
                twin.is_some(),
                "{name} is not the standard library that was instrumented. It must be linked \
                 statically, and come from the rustc that RUSTC or the PATH names"
            );
            line.extend(is_executable.then(|| kit.panic_hook().into()));
        }
        line.push(match twin {
            Some(twin) => twin.into(),
            None if name.ends_with(".o")
                && kit.instrument_file(path, &object, link.is_release)? =>
            {
                object.into()
            }
            None => word.into(),
        });
    }
    cc::link_with(Command::new(link.driver), &line)
}
