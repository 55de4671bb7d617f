//! Runs cargo with our stand-ins for its tools, and a target folder of our own.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, fs, io};

use anyhow::{Context, Result, bail, ensure};
use c11trace_explorer::{Host, Program};
use serde::Deserialize;

use super::build::{Kit, Role, TARGET, output_of, redirect_c_compilers, tool};
use super::handover::{Job, Launch, Receiver};
use crate::run::Arguments;

const LOOK_AGAIN: Duration = Duration::from_millis(10);

/// One command of cargo's, ready to run.
pub struct Cargo {
    /// The subcommand and the user's arguments.
    spelling: Vec<OsString>,
    /// Those of the arguments that cargo gets.
    arguments: Vec<OsString>,
    folder: PathBuf,
    kit: Kit,
    roles: PathBuf,
}

impl Cargo {
    pub fn prepare(subcommand: &str, words: &[OsString]) -> Result<Self> {
        let mut arguments = words.to_vec();
        ensure!(
            !words.iter().any(|word| word == "--doc"),
            "documentation tests cannot be explored; make the example a #[test]"
        );
        if let Some(other) = take(&mut arguments, "--target").iter().find(|it| *it != TARGET) {
            bail!("cannot build for {}: c11trace's runtime is for {TARGET}", other.display());
        }
        let usual = match take(&mut arguments, "--target-dir").pop() {
            Some(chosen) => std::path::absolute(chosen)?,
            None => usual_target_folder(words)?,
        };
        let spelling = [&[subcommand.into()], words].concat();
        let (kit, roles) = (Kit::obtain()?, Role::folder()?);
        let folder = renew(&usual.join("c11trace"), &kit)
            .with_context(|| format!("cannot prepare a folder in {}", usual.display()))?;
        Ok(Self { spelling, arguments, folder, kit, roles })
    }

    /// Gives each job to `work` while cargo waits.
    pub fn run(&self, mut work: impl FnMut(Job) -> Result<()>) -> Result<()> {
        let mut command = self.command()?;
        let receiver = Receiver::open(&mut command)?;
        let mut cargo = command.spawn().context("cannot run cargo")?;
        let is_ours = |name: &OsStr| command.get_envs().any(|(ours, _)| ours == name);
        loop {
            if let Some((mut job, _waiting)) = receiver.poll()? {
                if let Job::Program(launch) = &mut job {
                    launch.environment.retain(|(name, _)| !is_ours(name));
                }
                if let Err(why) = work(job) {
                    // It may have ended already.
                    let _ = cargo.kill().and_then(|()| cargo.wait());
                    return Err(why);
                }
            } else if let Some(status) = cargo.try_wait()? {
                ensure!(status.success(), "cargo failed ({status})");
                return Ok(());
            } else {
                std::thread::sleep(LOOK_AGAIN);
            }
        }
    }

    fn command(&self) -> Result<Command> {
        let mut command = tool("CARGO", "cargo");
        // With a target named, cargo keeps build scripts and procedural macros apart from the rest.
        command.arg(&self.spelling[0]).args(["--target", TARGET, "--target-dir"]).arg(&self.folder);
        command.args(&self.arguments).stdin(Stdio::null()).stdout(io::stderr());
        command.env("CARGO_BUILD_BUILD_DIR", &self.folder).env("CARGO_INCREMENTAL", "0");
        command.env("RUSTC_WRAPPER", self.roles.join(Role::Rustc.name()));
        command.env("RUSTDOC", self.roles.join(Role::Rustdoc.name()));
        // Cargo splits this value at spaces, so it is a bare name.
        let runner = format!("CARGO_TARGET_{}_RUNNER", TARGET.to_uppercase().replace('-', "_"));
        command.env(runner, Role::Runner.name());
        let path = env::var_os("PATH").unwrap_or_default();
        command.env("PATH", env::join_paths(env::split_paths(&path).chain([self.roles.clone()]))?);
        redirect_c_compilers(&mut command, &self.roles, &self.folder.join(TARGET));
        self.kit.pass_on(&mut command);
        Ok(command)
    }

    /// False for the tests of a procedural macro, which cargo builds for the host.
    pub fn has_instrumented(&self, launch: &Launch) -> bool {
        launch.path().starts_with(self.folder.join(TARGET))
    }

    /// A program that runs as it would under cargo.
    pub fn program(&self, launch: Launch, options: &Arguments) -> Result<Program> {
        let target = launch.target();
        let (mut program, _) = options.program_from(&[launch.path()], launch.arguments)?;
        let start = ["cargo".into(), "c11trace".into()];
        let command = [&start, &self.spelling[..], &["--".into()]].concat();
        let (folder, environment) = (launch.folder.into(), launch.environment);
        program.host = Some(Host { command, target, folder, environment }.into());
        Ok(program)
    }
}

/// Removes each `OPTION VALUE` and `OPTION=VALUE`, and gives the values.
fn take(words: &mut Vec<OsString>, option: &str) -> Vec<OsString> {
    let (mut values, mut rest) = (Vec::new(), std::mem::take(words).into_iter().peekable());
    while let Some(word) = rest.next() {
        match word.as_bytes().strip_prefix(option.as_bytes()) {
            Some([]) if rest.peek().is_some() => values.extend(rest.next()),
            Some([b'=', value @ ..]) => values.push(OsStr::from_bytes(value).into()),
            _ => words.push(word),
        }
    }
    values
}

/// Where `cargo build` would put its products.
fn usual_target_folder(words: &[OsString]) -> Result<PathBuf> {
    #[derive(Deserialize)]
    struct Metadata {
        target_directory: PathBuf,
    }
    let mut command = tool("CARGO", "cargo");
    command.args(["metadata", "--no-deps", "--format-version=1"]);
    for option in ["--manifest-path", "--config"] {
        for value in take(&mut words.to_vec(), option) {
            command.arg(option).arg(value);
        }
    }
    Ok(serde_json::from_str::<Metadata>(&output_of(&mut command)?)?.target_directory)
}

/// Cargo does not know of our part in a build, so what another c11trace has built is removed. Gives
/// the folder's path with no link in it, as a runner sees it.
fn renew(folder: &Path, kit: &Kit) -> io::Result<PathBuf> {
    fs::create_dir_all(folder)?;
    let (stamp, built) = (folder.join("built-with"), folder.join(TARGET));
    if fs::read_to_string(&stamp).ok() != Some(kit.stamp()) {
        if built.exists() {
            fs::remove_dir_all(built)?;
        }
        fs::write(stamp, kit.stamp())?;
    }
    folder.canonicalize()
}
