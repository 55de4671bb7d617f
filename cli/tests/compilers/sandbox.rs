//! A folder to build in, and the commands under test set up for one front end.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use tempfile::TempDir;

pub const C11CC: &str = env!("CARGO_BIN_EXE_c11cc");
pub const C11CXX: &str = env!("CARGO_BIN_EXE_c11cxx");
pub const C11RUN: &str = env!("CARGO_BIN_EXE_c11run");

/// A compiler and the front end that it gets.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FrontEnd {
    Gcc,
    /// The pass, in this release of clang.
    Pass(u32),
    /// A clang on a machine that seems to have no llvm-dev.
    ClangHooks,
}

pub const PASSES: [FrontEnd; 2] = [FrontEnd::Pass(19), FrontEnd::Pass(22)];
pub const ONE_OF_EACH: [FrontEnd; 3] = [FrontEnd::Gcc, FrontEnd::Pass(22), FrontEnd::ClangHooks];
/// For what depends on the compiler's own driver and not on how it instruments.
pub const GCC_AND_CLANG: [FrontEnd; 2] = [FrontEnd::Gcc, FrontEnd::Pass(22)];

pub fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../fixtures/compilers").join(name)
}

pub fn installed(tool: &str) -> PathBuf {
    let search = std::env::var_os("PATH").unwrap();
    let found = std::env::split_paths(&search).map(|it| it.join(tool)).find(|it| it.exists());
    found.unwrap_or_else(|| panic!("this test needs {tool}"))
}

pub struct Sandbox {
    folder: TempDir,
    pub front_end: FrontEnd,
}

impl Sandbox {
    pub fn new(front_end: FrontEnd) -> Self {
        let folder = TempDir::with_prefix("with spaces ").unwrap();
        let sandbox = Self { folder, front_end };
        if front_end == FrontEnd::ClangHooks {
            // Scripts, so that no llvm-config is beside them, and a PATH that has none either.
            sandbox.link_tools(&["ld", "as"]);
            for name in ["clang", "clang++"] {
                let real = installed(&format!("{name}-22"));
                sandbox.script(name, &format!("exec '{}' \"$@\"", real.display()));
            }
        }
        sandbox
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, text: &str) {
        fs::write(self.path(name), text).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// Copies in a file, or all the files of a folder, of fixtures/compilers.
    pub fn with(self, name: &str) -> Self {
        let files = match fs::read_dir(fixture(name)) {
            Ok(entries) => entries.map(|entry| entry.unwrap().path()).collect(),
            Err(_) => vec![fixture(name)],
        };
        for file in files {
            fs::copy(&file, self.folder.path().join(file.file_name().unwrap())).unwrap();
        }
        self
    }

    /// Puts installed tools in `bin`, for use as a whole PATH.
    pub fn link_tools(&self, tools: &[&str]) {
        fs::create_dir_all(self.path("bin")).unwrap();
        for tool in tools {
            symlink(installed(tool), self.path("bin").join(tool)).unwrap();
        }
    }

    /// Puts a shell script in `bin`.
    pub fn script(&self, name: &str, body: &str) {
        self.link_tools(&[]);
        let script = self.path("bin").join(name);
        // Another test's fork could inherit a descriptor of ours, and make the script busy.
        self.write("draft", &format!("#!/bin/sh\n{body}\n"));
        self.command("cp")
            .env("PATH", installed("cp").parent().unwrap())
            .arg("draft")
            .arg(&script)
            .succeeds();
        fs::set_permissions(script, fs::Permissions::from_mode(0o755)).unwrap();
    }

    /// A command that runs in the folder, with the variables that choose the front end.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.current_dir(&self.folder).env_remove("C11TRACE_CXX").env_remove("C11TRACE_OPTIONS");
        command
            .env("C11TRACE_CACHE", Path::new(env!("CARGO_TARGET_TMPDIR")).join("c11trace-cache"));
        match self.front_end {
            FrontEnd::Gcc => command.env("C11TRACE_CC", "gcc"),
            FrontEnd::Pass(release) => command.env("C11TRACE_CC", format!("clang-{release}")),
            FrontEnd::ClangHooks => {
                command.env("C11TRACE_CC", "clang").env("PATH", self.path("bin"))
            }
        };
        command
    }

    /// c11cc with arguments that are split at spaces.
    pub fn cc(&self, arguments: &str) -> Command {
        let mut command = self.command(C11CC);
        command.args(arguments.split_whitespace());
        command
    }

    /// Likewise c11cxx.
    pub fn cxx(&self, arguments: &str) -> Command {
        let mut command = self.command(C11CXX);
        command.args(arguments.split_whitespace());
        command
    }

    /// Explores `PROGRAM ARGUMENTS...`.
    pub fn explore(&self, line: &str) -> Exploration {
        self.explore_with(line, "")
    }

    /// Likewise, with a value for `C11TRACE_OPTIONS`.
    pub fn explore_with(&self, line: &str, options: &str) -> Exploration {
        let (program, arguments) = line.split_once(' ').unwrap_or((line, ""));
        let mut command = self.command(C11RUN);
        command.args(["--format", "json", "--seed", "1", "--runs", "100", "--jobs", "1"]);
        command.arg(self.path(program)).arg("--").args(arguments.split_whitespace());
        let output = command.env("C11TRACE_OPTIONS", options).output().unwrap();
        assert!(matches!(output.status.code(), Some(0 | 1)), "{command:?}\n{}", said(&output));
        let json: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
        let findings = json["findings"].as_array().unwrap().iter();
        let mut kinds: Vec<&str> = findings.map(|it| it["kind"].as_str().unwrap()).collect();
        kinds.sort_unstable();
        kinds.dedup();
        let verdict = if kinds.is_empty() { "clean".into() } else { kinds.join("+") };
        Exploration { verdict, report: json.to_string() }
    }
}

pub struct Exploration {
    /// `clean`, or the kinds of finding joined by `+`.
    pub verdict: String,
    pub report: String,
}

fn said(output: &Output) -> String {
    String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()).into_owned()
}

/// Runs a command, and gives its stdout and then its stderr.
pub trait Outcome {
    fn exits(&mut self, success: bool) -> String;

    #[track_caller]
    fn succeeds(&mut self) -> String {
        self.exits(true)
    }

    #[track_caller]
    fn succeeds_silently(&mut self) {
        assert_eq!(self.succeeds(), "");
    }

    #[track_caller]
    fn fails_saying(&mut self, expected: &str) {
        let said = self.exits(false);
        assert!(said.contains(expected), "no `{expected}` in:\n{said}");
    }
}

impl Outcome for Command {
    #[track_caller]
    fn exits(&mut self, success: bool) -> String {
        let output = self.output().unwrap_or_else(|why| panic!("cannot run {self:?}: {why}"));
        assert_eq!(output.status.success(), success, "{self:?}\n{}", said(&output));
        said(&output)
    }
}
