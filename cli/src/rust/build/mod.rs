//! Builds instrumented Rust with the stable compiler.
//!
//! rustc is asked for bitcode in place of machine code, and our back end, linked against rustc's own
//! LLVM, finishes the job. The standard library's rlibs carry their bitcode too. To get between cargo
//! and the tools that it starts, this executable also runs under the name of each [`Role`].

mod c_compiler;
mod kit;
mod linker;
mod role;
mod rustc;
mod toolchain;

use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

pub use c_compiler::{redirect_c_compilers, run as run_c_compiler};
pub use kit::Kit;
pub use linker::run as run_linker;
pub use role::Role;
pub use rustc::{compile_file, wrap as wrap_rustc};

/// The one target that the runtime is for.
pub const TARGET: &str = "x86_64-unknown-linux-gnu";

/// Runs a tool that has to succeed, and gives its stdout. Its stderr goes into the error.
pub fn output_of(command: &mut Command) -> Result<String> {
    let name = command.get_program().display().to_string();
    let done =
        command.stdin(Stdio::null()).output().with_context(|| format!("cannot run {name}"))?;
    let messages = String::from_utf8_lossy(&done.stderr);
    ensure!(done.status.success(), "{name} failed ({}):\n{}", done.status, messages.trim_end());
    Ok(String::from_utf8_lossy(&done.stdout).into_owned())
}

/// The program that a variable such as `RUSTC` names, or else the usual one.
pub fn tool(variable: &str, usual: &str) -> Command {
    Command::new(std::env::var_os(variable).filter(|it| !it.is_empty()).unwrap_or(usual.into()))
}
