//! Stands in for the C and C++ compilers of build scripts.
//!
//! The `cc` and `cmake` crates choose a compiler by the target's name, which is also the host's. But
//! code for a build script or a procedural macro is linked without the runtime, so it must stay plain.

use std::env;
use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, ExitCode};

use anyhow::{Context, Result};

use super::{Role, TARGET};

/// The folder under which cargo puts all that is built for the target.
const TARGET_FOLDER: &str = "C11TRACE_RUST_TARGET";

/// `roles` is [`Role::folder`].
pub fn redirect_c_compilers(cargo: &mut Command, roles: &Path, target_folder: &Path) {
    cargo.env(TARGET_FOLDER, target_folder);
    for (variable, role) in [("CC", Role::Cc), ("CXX", Role::Cxx)] {
        // A shell between cargo and a build script would drop the name that has hyphens.
        for target in [TARGET.to_owned(), TARGET.replace('-', "_")] {
            cargo.env(format!("{variable}_{target}"), roles.join(role.name()));
        }
    }
}

pub fn run(role: Role, arguments: &[OsString]) -> Result<ExitCode> {
    let (driver, variable, usual) =
        if role == Role::Cc { ("c11cc", "CC", "cc") } else { ("c11cxx", "CXX", "c++") };
    let folders = env::var_os("OUT_DIR").zip(env::var_os(TARGET_FOLDER));
    let mut command;
    if folders.is_some_and(|(out, target)| Path::new(&out).starts_with(target)) {
        command = Command::new(env::current_exe()?.with_file_name(driver));
    } else {
        // The variable may hold a launcher or flags, as in `ccache gcc`.
        let chosen = env::var(variable).unwrap_or_default();
        let mut words = chosen.split_whitespace();
        command = Command::new(words.next().unwrap_or(usual));
        command.args(words);
    }
    let why = command.args(arguments).exec();
    Err(why).with_context(|| format!("cannot run {}", command.get_program().display()))
}
