//! A copy of the fixtures, and the commands that run in it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;

use serde_json::Value;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../fixtures/rust");
const SCRATCH: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/rust");
/// The guide's test uses it too.
const CACHE: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/c11trace-cache");

/// For the tests that change no source and use no feature.
pub static SHARED: LazyLock<Project> = LazyLock::new(|| Project::copy("workspace", "shared"));

pub struct Project(pub PathBuf);

/// What a command wrote.
pub struct Said {
    pub stdout: String,
    pub stderr: String,
}

impl Project {
    /// `name` must be this test's alone.
    pub fn copy(fixture: &str, name: &str) -> Self {
        let folder = Path::new(SCRATCH).join(format!("{name} project"));
        if folder.exists() {
            fs::remove_dir_all(&folder).unwrap();
        }
        fs::create_dir_all(SCRATCH).unwrap();
        exits(0, Command::new("cp").arg("-R").arg(Path::new(FIXTURES).join(fixture)).arg(&folder));
        Self(folder)
    }

    /// A shell's command line, with our commands on the `PATH`.
    pub fn command(&self, line: &str) -> Command {
        let ours = Path::new(env!("CARGO_BIN_EXE_cargo-c11trace")).parent().unwrap();
        let mut command = Command::new("sh");
        command.args(["-c", line]).current_dir(&self.0).stdin(Stdio::null());
        for (name, _) in std::env::vars_os() {
            let text = name.to_string_lossy();
            let is_ours =
                ["CARGO_", "C11TRACE_", "RUSTFLAGS"].iter().any(|it| text.starts_with(it));
            if is_ours && text != "CARGO_HOME" {
                command.env_remove(name);
            }
        }
        command.env("PATH", format!("{}:{}", ours.display(), std::env::var("PATH").unwrap()));
        // Cargo would look in its own folder first, where another c11trace may be installed.
        command.env("CARGO_HOME", Path::new(SCRATCH).join("cargo-home"));
        command.env("C11TRACE_CACHE", CACHE).env("C11TRACE_CC", "gcc");
        command
    }

    #[track_caller]
    pub fn run(&self, status: i32, line: &str) -> Said {
        exits(status, &mut self.command(line))
    }

    /// `line` ends in `c11run`'s options.
    #[track_caller]
    pub fn json(&self, status: i32, line: &str) -> Value {
        let said = self.run(status, &format!("{line} --seed 1 --format json"));
        serde_json::from_str(&said.stdout).unwrap()
    }

    /// The number of the line that ends in the comment `mark`.
    pub fn line(&self, file: &str, mark: &str) -> usize {
        let (text, end) = (fs::read_to_string(self.0.join(file)).unwrap(), format!("// {mark}"));
        1 + text.lines().position(|line| line.ends_with(&end)).expect("a line has the mark")
    }
}

impl Said {
    #[track_caller]
    pub fn shows(&self, parts: &[&str]) {
        for part in parts {
            assert!(self.stdout.contains(part), "no {part:?} in:\n{}", self.stdout);
        }
    }

    #[track_caller]
    pub fn complains(&self, part: &str) {
        assert!(self.stderr.contains(part), "no {part:?} in:\n{}", self.stderr);
    }
}

#[track_caller]
pub fn exits(status: i32, command: &mut Command) -> Said {
    let output = command.output().unwrap();
    let [stdout, stderr] =
        [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes).into_owned());
    assert_eq!(output.status.code(), Some(status), "{command:?}\n{stdout}{stderr}");
    Said { stdout, stderr }
}

pub fn items<'a>(report: &'a Value, key: &str) -> &'a [Value] {
    report[key].as_array().unwrap_or_else(|| panic!("no list {key} in {report:#}"))
}

/// The line of the innermost frame that is not the standard library's.
pub fn line_of(site: &Value) -> usize {
    let frame = items(site, "stack").iter().find(|frame| frame["library"] == false);
    frame.unwrap_or_else(|| panic!("no frame of the user's in {site:#}"))["line"].as_u64().unwrap()
        as usize
}
