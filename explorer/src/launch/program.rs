//! Finds the program to run, or compiles it, and sees whether it has the runtime.

use std::ffi::{OsStr, OsString};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::{env, io};

use anyhow::{Context, Result, bail, ensure};
use c11trace_format::MappedFile;
use c11trace_format::control::MARKER_SECTION;
use object::Object;
use rustix::fs::Access;
use tempfile::TempDir;

use super::input::Input;
use super::preload::{Libraries, Preload};
use super::process;
use super::workspace::Reset;
use crate::text::{shell_line, shown};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Language {
    C,
    Cxx,
    Rust,
}

/// A build tool that a program is run for, and how that tool would have run it.
pub struct Host {
    /// The command that builds and explores the program, up to `c11run`'s options.
    pub command: Vec<OsString>,
    /// Its name for the program, which is the same on any machine.
    pub target: String,
    /// The program's current folder.
    pub folder: PathBuf,
    /// Variables to set for it.
    pub environment: Vec<(OsString, OsString)>,
}

/// A program with its arguments and its stdin.
#[derive(Clone)]
pub struct Program {
    /// The executable or script.
    pub path: PathBuf,
    /// Those after `argv[0]`.
    pub arguments: Vec<OsString>,
    /// What every execution reads.
    pub input: Arc<Input>,
    /// What is done before each execution.
    pub reset: Reset,
    /// Nothing for a program that the user names.
    pub host: Option<Arc<Host>>,
    pub(super) preload: Arc<Preload>,
    /// Whether it was linked with the runtime. Nothing for a script.
    pub has_runtime: Option<bool>,
    /// Its `argv[0]`, which does not show where a source was compiled to.
    zeroth: OsString,
    /// The words that name it to `c11run`.
    spelling: Vec<OsString>,
}

impl Program {
    /// A compiled program lasts as long as the folder that comes with it.
    pub fn prepare(
        inputs: &[PathBuf],
        cflags: &[String],
        mut arguments: Vec<OsString>,
        input: Input,
        libraries: Libraries,
    ) -> Result<(Self, Option<TempDir>)> {
        // An interpreter's script needs no `--` before it.
        let inputs = match inputs {
            [first, rest @ ..]
                if !rest.is_empty() && language(first).is_none() && !may_have_runtime(first) =>
            {
                arguments.splice(..0, rest.iter().map(Into::into));
                &inputs[..1]
            }
            _ => inputs,
        };
        let mut spelling: Vec<OsString> =
            cflags.iter().map(|flags| format!("--cflags={flags}").into()).collect();
        spelling.extend(inputs.iter().map(|input| as_operand(input).into()));
        let (path, zeroth, folder) = match inputs {
            [first, ..] if language(first).is_some() => {
                let folder = tempfile::Builder::new().prefix("c11run-").tempdir();
                let folder = folder.context("cannot make a folder to compile in; set TMPDIR")?;
                process::note_folder(folder.path());
                let name = first.file_stem().unwrap_or_default();
                let path = folder.path().join(name);
                compile(inputs, cflags, &path)?;
                (path, name.to_owned(), Some(folder))
            }
            [program] => {
                ensure!(
                    cflags.is_empty(),
                    "--cflags is for sources, and {} is none",
                    shown(program)
                );
                (find(program)?, program.into(), None)
            }
            [program, extra, ..] => bail!(
                "{} follows the program {}; put the program's arguments after `--`",
                shown(extra),
                shown(program)
            ),
            [] => bail!("name a program or its sources; see `c11run --help`"),
        };
        let (has_runtime, preload) = (check(&path)?, Arc::new(Preload::new(libraries)));
        if has_runtime == Some(false) {
            preload.turn_on()?;
        }
        let (input, reset) = (Arc::new(input), Reset::default());
        Ok((
            Self {
                path,
                arguments,
                input,
                reset,
                host: None,
                preload,
                has_runtime,
                zeroth,
                spelling,
            },
            folder,
        ))
    }

    /// The same with another `argv[0]`.
    #[must_use]
    pub fn called(self, zeroth: &OsStr) -> Self {
        Self { zeroth: zeroth.into(), ..self }
    }

    /// Its `argv`.
    pub(crate) fn words(&self) -> Vec<Vec<u8>> {
        let words = [&self.zeroth].into_iter().chain(&self.arguments);
        words.map(|word| word.as_encoded_bytes().to_vec()).collect()
    }

    /// See [`Host::target`]. Nothing for a program that the user names.
    pub fn target(&self) -> &str {
        self.host.as_ref().map_or("", |host| &host.target)
    }

    /// For messages.
    pub fn name(&self) -> String {
        shown(&self.zeroth)
    }

    /// Its file's name.
    pub fn file_name(&self) -> &OsStr {
        self.path.file_name().unwrap_or_default()
    }

    /// The command that replays a trace on this program. The trace holds the arguments.
    pub fn replay_command(&self, trace: &Path) -> String {
        let replay = ["--replay".into(), as_operand(trace).into()];
        let (start, program) = match &self.host {
            Some(host) => (&host.command[..], &[][..]),
            None => (&["c11run".into()][..], &self.spelling[..]),
        };
        shell_line(start.iter().chain(&replay).chain(&self.reset.flags()).chain(program))
    }

    /// The command that performs the one execution that has these options.
    pub fn rerun_command(&self, options: &str) -> String {
        let start = ["c11run", "--runs", "1", "--set", options].map(OsString::from);
        let divider = (!self.arguments.is_empty()).then(|| "--".into());
        shell_line(
            start
                .iter()
                .chain(&self.reset.flags())
                .chain(&self.spelling)
                .chain(&divider)
                .chain(&self.arguments),
        )
    }

    /// The command that starts it.
    pub fn command(&self) -> Command {
        let mut command = Command::new(self.absolute_path().as_ref().unwrap_or(&self.path));
        command.arg0(self.arg0()).args(&self.arguments);
        self.surround(&mut command);
        command
    }

    /// The name that the program is told it has.
    pub fn arg0(&self) -> OsString {
        let is_path = self.zeroth.as_encoded_bytes().contains(&b'/');
        self.absolute_path().filter(|_| is_path).map_or(self.zeroth.clone(), Into::into)
    }

    /// From a private folder, a relative path would lead elsewhere.
    fn absolute_path(&self) -> Option<PathBuf> {
        std::path::absolute(&self.path).ok().filter(|_| self.reset.private_folder)
    }

    /// Gives a command the program's folder and environment.
    pub fn surround(&self, command: &mut Command) {
        self.preload.surround(command);
        if let Some(host) = &self.host {
            command.current_dir(&host.folder).envs(host.environment.iter().cloned());
        }
    }
}

/// The path in a form that no command takes for an option.
fn as_operand(path: &Path) -> PathBuf {
    let like_option = matches!(path.as_os_str().as_encoded_bytes(), [b'-' | b'@', ..]);
    if like_option { Path::new(".").join(path) } else { path.into() }
}

fn language(path: &Path) -> Option<Language> {
    match path.extension()?.to_str()? {
        "c" => Some(Language::C),
        "cc" | "cpp" | "cxx" | "c++" | "C" => Some(Language::Cxx),
        "rs" => Some(Language::Rust),
        _ => None,
    }
}

fn compile(inputs: &[PathBuf], cflags: &[String], output: &Path) -> Result<()> {
    let cxx = inputs.iter().any(|input| language(input) == Some(Language::Cxx));
    let own = env::current_exe().context("cannot tell where c11run is installed")?;
    let (driver, flags, example) = match language(&inputs[0]) {
        Some(Language::Rust) => ("cargo-c11trace", &["compile", "-g"][..], "--edition=2024"),
        _ => (
            if cxx { "c11cxx" } else { "c11cc" },
            &["-g", "-O1", "-pthread"][..],
            "-std=c++20 -Iinclude",
        ),
    };
    let driver = own.with_file_name(driver);
    let mut command = Command::new(&driver);
    command.args(flags).arg("-o").arg(output);
    for input in inputs {
        input.metadata().with_context(|| format!("cannot read {}", shown(input)))?;
        if cxx && language(input) == Some(Language::C) {
            command.args(["-x", "c"]).arg(as_operand(input)).args(["-x", "none"]);
        } else {
            command.arg(as_operand(input));
        }
    }
    command.args(cflags.iter().flat_map(|flags| flags.split_whitespace()));
    let status = command.stdin(Stdio::null()).stdout(io::stderr()).status().with_context(|| {
        format!("cannot run {}, which should be installed beside c11run", shown(&driver))
    })?;
    ensure!(
        status.success(),
        "cannot compile {}; if it needs more flags, give them as in --cflags='{example}'",
        shown(&inputs[0])
    );
    Ok(())
}

/// A bare name is looked for in the current folder, then along `PATH`.
fn find(program: &Path) -> Result<PathBuf> {
    let bare = !program.as_os_str().as_encoded_bytes().contains(&b'/');
    let here = if bare { Path::new(".").join(program) } else { program.into() };
    let Err(why) = here.metadata() else { return Ok(here) };
    let folders = env::var_os("PATH").filter(|_| bare).unwrap_or_default();
    let found =
        env::split_paths(&folders).map(|folder| folder.join(program)).find(|it| it.is_file());
    found.with_context(|| {
        format!(
            "cannot find {}: {why}. Name a program built with c11cc or c11cxx, or its sources",
            shown(program)
        )
    })
}

/// Whether it was linked with the runtime, or cannot be found.
fn may_have_runtime(program: &Path) -> bool {
    find(program).and_then(|path| check(&path)).unwrap_or(Some(true)) == Some(true)
}

/// Says whether an ELF file was linked with the runtime. Anything else may be a script, and is just tried.
fn check(path: &Path) -> Result<Option<bool>> {
    let name = shown(path);
    ensure!(path.is_file(), "{name} is not a file; name a program or its sources");
    let bytes = MappedFile::open(path).ok();
    let bytes = bytes.as_deref().unwrap_or_default();
    if c11trace_format::Trace::open(bytes).is_ok() {
        bail!("{name} is a trace; read it with c11analyze, or use `c11run --replay TRACE PROGRAM`");
    }
    ensure!(
        rustix::fs::access(path, Access::EXEC_OK).is_ok(),
        "{name} is not executable; if it is a program, `chmod +x` it. A source's name ends in .c, \
         .cc, .cpp, .cxx or .rs"
    );
    Ok(object::File::parse(bytes).ok().map(|elf| elf.section_by_name(MARKER_SECTION).is_some()))
}
