//! A folder to work in, with the commands on its `PATH` and none of the user's settings.

use std::ffi::{OsStr, OsString};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use serde_json::Value;
use tempfile::TempDir;

use super::{Header, Ran, Run, fixture};

const SCRATCH: &str = env!("CARGO_TARGET_TMPDIR");

/// A compiler and the front end that it gets.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FrontEnd {
    Gcc,
    /// The pass, in this release of clang.
    Pass(u32),
    /// A clang on a machine that seems to have no llvm-dev.
    ClangHooks,
}

pub fn installed(tool: &str) -> PathBuf {
    let search = env::var_os("PATH").unwrap();
    let found = env::split_paths(&search).map(|it| it.join(tool)).find(|it| it.exists());
    found.unwrap_or_else(|| panic!("this test needs {tool}"))
}

pub struct Sandbox {
    folder: PathBuf,
    variables: Vec<(&'static str, OsString)>,
    _temporary: Option<TempDir>,
}

impl Sandbox {
    pub fn new() -> Self {
        let folder = TempDir::with_prefix("with spaces ").unwrap();
        Self { folder: folder.path().into(), variables: Vec::new(), _temporary: Some(folder) }
    }

    /// One in the build's folder, for a static, which is never dropped. `name` must be its alone.
    pub fn lasting(name: &str) -> Self {
        let folder = Path::new(SCRATCH).join(name);
        if folder.exists() {
            fs::remove_dir_all(&folder).unwrap();
        }
        fs::create_dir_all(&folder).unwrap();
        Self { folder, variables: Vec::new(), _temporary: None }
    }

    /// With `fixtures/run/NAME.c` built as `NAME`.
    pub fn with(name: &str) -> Self {
        let sandbox = Self::new();
        sandbox.build(&format!("run/{name}.c"), name, "");
        sandbox
    }

    /// Gives every command a variable.
    pub fn setting(mut self, name: &'static str, value: impl Into<OsString>) -> Self {
        self.variables.push((name, value.into()));
        self
    }

    pub fn using(self, front_end: FrontEnd) -> Self {
        match front_end {
            FrontEnd::Gcc => self.setting("C11TRACE_CC", "gcc"),
            FrontEnd::Pass(release) => self.setting("C11TRACE_CC", format!("clang-{release}")),
            FrontEnd::ClangHooks => {
                // Scripts, so that no llvm-config is beside them, and a PATH that has none either.
                self.link_tools(&["ld", "as"]);
                for name in ["clang", "clang++"] {
                    let real = installed(&format!("{name}-22"));
                    self.script(
                        &format!("bin/{name}"),
                        &format!("exec '{}' \"$@\"", real.display()),
                    );
                }
                let bin = self.path("bin");
                self.setting("C11TRACE_CC", "clang").setting("PATH", bin)
            }
        }
    }

    /// Copies in a fixture, or all that a folder of them has.
    pub fn copying(self, name: &str) -> Self {
        let source = if fixture(name).is_dir() { fixture(name).join(".") } else { fixture(name) };
        Command::new("cp").arg("-R").arg(source).arg(&self.folder).succeeds();
        self
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.join(name)
    }

    pub fn write(&self, name: &str, text: &str) {
        fs::write(self.path(name), text).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// The names in one of its folders, in order.
    pub fn list(&self, folder: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(folder)).unwrap();
        let mut names: Vec<_> =
            entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    /// Puts installed tools in `bin`, for use as a whole PATH.
    pub fn link_tools(&self, tools: &[&str]) {
        fs::create_dir_all(self.path("bin")).unwrap();
        for tool in tools {
            symlink(installed(tool), self.path("bin").join(tool)).unwrap();
        }
    }

    pub fn script(&self, name: &str, body: &str) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        // Written by another process, so that no thread of ours forks while it is open for writing.
        let write = r#"printf '#!/bin/bash\n%s\n' "$1" >"$0""#;
        Command::new("bash").args(["-c", write]).arg(self.path(name)).arg(body).succeeds();
        fs::set_permissions(self.path(name), fs::Permissions::from_mode(0o755)).unwrap();
    }

    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let ours = Path::new(env!("CARGO_BIN_EXE_c11run")).parent().unwrap();
        let own = Some(ours.join(program.as_ref())).filter(|it| it.is_file());
        let mut command = own.map_or_else(|| Command::new(&program), Command::new);
        let settings = ["CARGO_", "C11TRACE_", "RUSTFLAGS", "TSAN_OPTIONS", "CLICOLOR_FORCE"];
        for (name, _) in env::vars_os() {
            if settings.iter().any(|it| name.to_string_lossy().starts_with(it)) {
                command.env_remove(name);
            }
        }
        let inherited = env::var_os("PATH").unwrap();
        let path = env::join_paths([ours.into()].into_iter().chain(env::split_paths(&inherited)));
        command.current_dir(&self.folder).stdin(Stdio::null()).env("PATH", path.unwrap());
        // Cargo would look in its own folder first, where another c11trace may be installed.
        command.env("CARGO_HOME", Path::new(SCRATCH).join("cargo-home"));
        command.env("C11TRACE_CACHE", Path::new(SCRATCH).join("c11trace-cache"));
        command.envs(self.variables.iter().cloned());
        command
    }

    /// c11cc with arguments that are split at spaces.
    pub fn cc(&self, arguments: &str) -> Command {
        let mut command = self.command("c11cc");
        command.args(arguments.split_whitespace());
        command
    }

    /// Likewise c11cxx.
    pub fn cxx(&self, arguments: &str) -> Command {
        let mut command = self.command("c11cxx");
        command.args(arguments.split_whitespace());
        command
    }

    /// Builds a fixture, with the flags that it asks for and then these.
    #[track_caller]
    pub fn build(&self, source: &str, name: &str, flags: &str) {
        let (driver, source) =
            (if source.ends_with(".c") { Self::cc } else { Self::cxx }, fixture(source));
        let mut command = driver(self, "-g -O1 -pthread -o");
        command.arg(name).arg(&source).args(Header::of(&source).flags.split_whitespace());
        command.args(flags.split_whitespace()).succeeds();
    }

    pub fn shell(&self, line: &str) -> Command {
        let mut bash = self.command("/bin/bash");
        bash.args(["-o", "pipefail", "-c", line]);
        bash
    }

    /// Runs a line of bash.
    pub fn run(&self, line: &str) -> Ran {
        self.shell(line).ran()
    }

    /// The report of `c11run` with a fixed seed, which must exit with `status`.
    #[track_caller]
    pub fn report(&self, arguments: &str, status: i32) -> Value {
        self.run(&format!("c11run --format json --seed 1 {arguments}")).exits(status).json()
    }

    /// Explores until the first finding and gives its trace.
    #[track_caller]
    pub fn first_trace(&self, arguments: &str) -> String {
        let report = self.report(&format!("--runs 5000 --fail-fast {arguments}"), 1);
        report["findings"][0]["trace"].as_str().unwrap().into()
    }
}
