//! Finds the user's rustc, its standard library and its LLVM, and refuses what we cannot use.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::{TARGET, output_of, tool};
use crate::cc::SUPPORTED_LLVM;

/// One release of Rust.
#[derive(Hash)]
pub struct Toolchain {
    /// All that `rustc -vV` says.
    description: String,
    sysroot: PathBuf,
}

impl Toolchain {
    /// The one that cargo would use in the current folder.
    pub fn find() -> Result<Self> {
        let ask = |question| {
            output_of(rustc().arg(question))
                .context("Rust code needs rustc, from https://rustup.rs")
        };
        let description = ask("-vV")?;
        check(&description, &SUPPORTED_LLVM)?;
        Ok(Self { description, sysroot: ask("--print=sysroot")?.trim_end().into() })
    }

    /// Such as `rustc 1.95.0`.
    pub fn name(&self) -> &str {
        name(&self.description)
    }

    /// The folder of the standard library's rlibs.
    pub fn libraries(&self) -> PathBuf {
        self.sysroot.join("lib/rustlib").join(TARGET).join("lib")
    }

    /// The shared library that rustc itself loads: rustup's own, or the distribution's.
    pub fn llvm(&self) -> Result<PathBuf> {
        let loaded = output_of(Command::new("ldd").arg(self.sysroot.join("bin/rustc")))?;
        let line = loaded.lines().find(|line| line.trim_start().starts_with("libLLVM"));
        let path = line.and_then(|line| Some(line.split_once(" => ")?.1.rsplit_once(" (")?.0));
        let path = path.with_context(|| {
            format!(
                "{} has its LLVM linked in, and c11trace needs it as a shared library; use a \
                 toolchain from rustup",
                self.name()
            )
        })?;
        Ok(Path::new(path).canonicalize()?)
    }
}

pub fn rustc() -> Command {
    tool("RUSTC", "rustc")
}

fn name(description: &str) -> &str {
    description.lines().next().and_then(|line| line.split(" (").next()).unwrap_or("rustc")
}

fn check(description: &str, supported: &RangeInclusive<u32>) -> Result<()> {
    let field = |key: &str| description.lines().find_map(|line| line.strip_prefix(key));
    let (name, host) = (name(description), field("host: ").unwrap_or("an unknown target"));
    ensure!(host == TARGET, "{name} is for {host}, and c11trace's runtime is for {TARGET}");
    let llvm = field("LLVM version: ").and_then(|it| it.split('.').next()?.parse::<u32>().ok());
    let llvm = llvm.with_context(|| format!("{name} does not use LLVM, which c11trace needs"))?;
    ensure!(
        supported.contains(&llvm),
        "{name} has LLVM {llvm}, and c11trace's pass is for LLVM {} to {}; choose another \
         toolchain, as in `cargo +1.95 c11trace test`",
        supported.start(),
        supported.end()
    );
    Ok(())
}
