//! Builds programs, runs them and takes their cost.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

/// The commands under test, and a folder to work in.
pub struct Tools {
    commands: PathBuf,
    scratch: TempDir,
}

/// What a command cost, in seconds, and what it printed.
pub struct Run {
    pub cpu: f64,
    pub wall: f64,
    pub output: Output,
}

/// What a command cost, in seconds and at its peak.
pub struct Cost {
    pub cpu: f64,
    pub mib: u64,
}

impl Tools {
    pub fn new() -> Result<Self> {
        Ok(Self { commands: std::env::current_exe()?.with_file_name(""), scratch: TempDir::new()? })
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    pub fn ours(&self, name: &str) -> PathBuf {
        self.commands.join(name)
    }

    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.current_dir(&self.scratch);
        command
    }

    /// A command that is kept to one core.
    pub fn pinned(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = self.command("taskset");
        command.args(["-c", "0"]).arg(program);
        command
    }

    /// Builds a source with `c11cc` and with ThreadSanitizer, and gives the two programs.
    pub fn build(&self, source: &Path, level: &str) -> Result<[PathBuf; 2]> {
        let clang = std::env::var_os("CLANG").unwrap_or_else(|| "clang-22".into());
        let is_c = source.extension() == Some("c".as_ref());
        let language: &[&str] = if is_c { &[] } else { &["--driver-mode=g++"] };
        let (ours, peer) = (self.path("ours"), self.path("peer"));
        succeed(
            self.command(self.ours(if is_c { "c11cc" } else { "c11cxx" }))
                .args([level, "-g", "-pthread", "-o"])
                .args([&ours, source]),
        )?;
        succeed(
            self.command(clang)
                .args(language)
                .args([level, "-g", "-pthread", "-fsanitize=thread", "-o"])
                .args([&peer, source]),
        )?;
        Ok([ours, peer])
    }
}

/// The C and C++ programs in a folder of the repository, in order, with their names.
pub fn sources(folder: &str) -> Result<Vec<(String, PathBuf)>> {
    let entries = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(folder).read_dir()?;
    let mut paths = entries.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    paths.retain(|path| path.extension().is_some_and(|it| it == "c" || it == "cpp"));
    paths.sort();
    Ok(paths
        .into_iter()
        .map(|path| (path.file_stem().unwrap_or_default().display().to_string(), path))
        .collect())
}

fn children_cpu() -> f64 {
    // SAFETY: zeros are a valid `rusage`, and the call only fills it in.
    let usage = unsafe {
        let mut usage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_CHILDREN, &mut usage);
        usage
    };
    cpu_of(&usage)
}

fn cpu_of(usage: &libc::rusage) -> f64 {
    [usage.ru_utime, usage.ru_stime]
        .iter()
        .map(|time| time.tv_sec as f64 + time.tv_usec as f64 / 1e6)
        .sum()
}

pub fn run(command: &mut Command) -> Result<Run> {
    let (before, start) = (children_cpu(), Instant::now());
    let output = command.output().with_context(|| format!("cannot run {command:?}"))?;
    Ok(Run { cpu: children_cpu() - before, wall: start.elapsed().as_secs_f64(), output })
}

pub fn succeed(command: &mut Command) -> Result<Run> {
    let done = run(command)?;
    ensure!(
        done.output.status.success(),
        "{command:?} failed:\n{}",
        String::from_utf8_lossy(&done.output.stderr)
    );
    Ok(done)
}

/// Runs a command that must succeed, and drops what it prints.
pub fn measure(command: &mut Command) -> Result<Cost> {
    let child = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn();
    let pid = child.with_context(|| format!("cannot run {command:?}"))?.id() as libc::pid_t;
    let mut status = -1;
    // SAFETY: zeros are a valid `rusage`, and the call only fills in that and the status.
    let usage = unsafe {
        let mut usage = std::mem::zeroed();
        libc::wait4(pid, &mut status, 0, &mut usage);
        usage
    };
    ensure!(status == 0, "{command:?} failed");
    Ok(Cost { cpu: cpu_of(&usage), mib: usage.ru_maxrss as u64 / 1024 })
}

/// A number in the JSON that a command printed.
pub fn number(run: &Run, pointer: &str) -> Result<f64> {
    let json: serde_json::Value = serde_json::from_slice(&run.output.stdout)?;
    json.pointer(pointer)
        .and_then(serde_json::Value::as_f64)
        .with_context(|| format!("the report has no {pointer}"))
}

pub fn print_head(columns: &[&str]) {
    println!("| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}

pub fn print_row(name: &str, cells: impl IntoIterator<Item = String>) {
    println!("| {name} | {} |", cells.into_iter().collect::<Vec<_>>().join(" | "));
}
