//! Builds a static library of this workspace with a second cargo, optimised in every profile.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

/// Where the build script leaves its products.
pub fn out_dir() -> PathBuf {
    env::var_os("OUT_DIR").expect("cargo sets OUT_DIR").into()
}

/// Runs a tool and gives its stdout.
pub fn run(command: &mut Command) -> String {
    let done = command.output().unwrap_or_else(|why| panic!("cannot run {command:?}: {why}"));
    assert!(done.status.success(), "{command:?}:\n{}", String::from_utf8_lossy(&done.stderr));
    String::from_utf8_lossy(&done.stdout).into_owned()
}

/// Builds `package`, whose sources are in the workspace's `folders`, and gives the archive's path.
pub fn static_library(package: &str, folders: &[&str]) -> PathBuf {
    let manifest_dir = env::var_os("CARGO_MANIFEST_DIR").expect("cargo sets CARGO_MANIFEST_DIR");
    let workspace = Path::new(&manifest_dir).parent().expect("cli/ is inside the workspace");
    for watched in folders.iter().chain(&["Cargo.toml", "Cargo.lock"]) {
        println!("cargo::rerun-if-changed={}", workspace.join(watched).display());
    }
    // OUT_DIR is TARGET/PROFILE/build/PACKAGE/out. One folder beside the profiles serves them all.
    let out = out_dir();
    let target = out.ancestors().nth(4).unwrap_or(&out).join("carried");
    let mut cargo = Command::new(env::var_os("CARGO").expect("cargo sets CARGO"));
    cargo.current_dir(workspace).args(["build", "--locked", "--profile=embedded", "-p", package]);
    // Lints, coverage and sanitizers that are meant for the commands must not reach users' programs.
    for inherited in ["RUSTC_WORKSPACE_WRAPPER", "RUSTFLAGS", "CARGO_BUILD_TARGET"] {
        cargo.env_remove(inherited);
    }
    run(cargo.env("CARGO_ENCODED_RUSTFLAGS", "").arg("--target-dir").arg(&target));
    target.join("embedded").join(format!("lib{}.a", package.replace('-', "_")))
}
