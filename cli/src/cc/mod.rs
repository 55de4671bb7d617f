//! `c11cc` and `c11cxx`: run the user's compiler on the user's arguments, with ours around them.
//!
//! The compiler sees every argument as it was given, so its diagnostics and exit status stand. Only
//! [`ignore_lists`] are taken out, and prebuilt [`archives`] marked.

mod archives;
mod arguments;
mod cache;
mod compile;
mod compiler;
mod front_end;
mod ignore_lists;
mod link;
mod listing;
mod manual;
mod plugin;
mod refusal;
mod response_file;
mod stage;

pub use link::shared_runtime;

use std::env;
use std::ffi::{OsStr, OsString};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Command, ExitCode, ExitStatus};

use anyhow::{Context, Result, bail};
use c11trace_instrument::ignore_list;

use arguments::{Invocation, Product};
pub use cache::{Cache, unpack};
use front_end::Toolchain;
use ignore_lists::IgnoreLists;
pub use plugin::SUPPORTED as SUPPORTED_LLVM;
pub use response_file::expand as expand_response_files;

/// Which of the two drivers this is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Language {
    /// `c11cc`.
    C,
    /// `c11cxx`.
    Cxx,
}

impl Language {
    fn driver(self) -> &'static str {
        match self {
            Self::C => "c11cc",
            Self::Cxx => "c11cxx",
        }
    }
}

/// Runs a driver on the process's arguments.
pub fn main(language: Language) -> ExitCode {
    let arguments: Vec<OsString> = env::args_os().skip(1).collect();
    drive(language, &arguments).unwrap_or_else(|why| {
        eprintln!("{}: error: {why:#}", language.driver());
        ExitCode::FAILURE
    })
}

fn drive(language: Language, arguments: &[OsString]) -> Result<ExitCode> {
    if let [option, program, rest @ ..] = arguments
        && option == stage::OPTION
    {
        return stage::run(program, rest);
    }
    if let Some(at) = arguments.iter().position(|it| it.as_bytes().starts_with(b"--c11-")) {
        answer(language, &arguments[at..])?;
        return Ok(ExitCode::SUCCESS);
    }
    let words = response_file::expand(arguments)?;
    let invocation = Invocation::parse(&words);
    refusal::check(&words, invocation.product)?;
    let cache = Cache::open()?;
    let toolchain = Toolchain::choose(language, &cache)?;
    let compiler = &toolchain.compiler;

    let ignored =
        if invocation.compiles { IgnoreLists::read(&words)? } else { IgnoreLists::default() };
    let compiling = compile::flags(&invocation, &toolchain, &ignored, &cache)?;
    let linking = link::flags(&invocation, &cache)?;
    let mut command = compiler.command();
    stage::announce(&mut command)?;
    command.env(ignore_list::VARIABLE, ignored.paths.join("\n"));
    command.args(linking.before).args(compiling.before);
    let is_executable = invocation.product == Product::Executable;
    let marked = if is_executable { archives::mark(&words, compiler, &cache)? } else { None };
    // The members of a static C++ library would take the place of the runtime's interceptors.
    let is_unwanted =
        |word: &str| ignore_lists::is_about_lists(word) || word == "-static-libstdc++";
    command.args(response_file::without(
        marked.as_deref().unwrap_or(arguments),
        &words,
        is_unwanted,
    ));
    // After an option that lacks its value, our first flag would be taken for that value.
    if !invocation.lacks_value {
        command.args(compiling.after).args(linking.after);
    }
    if is_executable {
        return link::run(command, language);
    }
    Err(command.exec()).with_context(|| format!("cannot run {}", compiler.path.display()))
}

/// Links instrumented objects with any gcc or clang, since nothing has to be compiled.
pub fn link_with(mut driver: Command, arguments: &[OsString]) -> Result<ExitCode> {
    let words = response_file::expand(arguments)?;
    let invocation = Invocation::parse(&words);
    refusal::check(&words, invocation.product)?;
    let linking = link::flags(&invocation, &Cache::open()?)?;
    driver.args(linking.before).args(arguments).args(linking.after);
    link::run(driver, Language::C)
}

/// Acts on an option of our own, which is the first of `arguments`.
fn answer(language: Language, arguments: &[OsString]) -> Result<()> {
    let option = arguments[0].as_bytes();
    if let Some(folder) = option.strip_prefix(b"--c11-generate=") {
        return answer(language, &["--c11-generate".into(), OsStr::from_bytes(folder).into()]);
    }
    let text = match option {
        b"--c11-help" => manual::command(language).render_help().to_string(),
        b"--c11-version" => {
            let toolchain = Toolchain::choose(language, &Cache::open()?)?;
            format!("{} {}\n{toolchain}", language.driver(), env!("CARGO_PKG_VERSION"))
        }
        b"--c11-generate" => {
            let folder = arguments.get(1).filter(|folder| !folder.is_empty());
            let folder = folder.context("--c11-generate needs a folder, such as ~/.local/share")?;
            return manual::generate(Path::new(folder));
        }
        _ => bail!("unknown option {}. --c11-help lists ours", arguments[0].display()),
    };
    match io::stdout().write_all(text.as_bytes()) {
        Err(why) if why.kind() != io::ErrorKind::BrokenPipe => Err(why.into()),
        _ => Ok(()),
    }
}

/// What we put around the user's arguments: they can override the first part, and not the second.
#[derive(Default)]
struct Flags {
    before: Vec<OsString>,
    after: Vec<OsString>,
}

/// The status of a program that we ran, as a shell would give it.
pub fn exit_code(status: ExitStatus) -> ExitCode {
    let code = status.code().or(status.signal().map(|signal| 128 + signal));
    code.and_then(|code| u8::try_from(code).ok()).map_or(ExitCode::FAILURE, ExitCode::from)
}

/// `option` and `value` as one argument, without taking the value for UTF-8.
fn joined(option: &str, value: impl Into<OsString>) -> OsString {
    OsString::from_iter([option.into(), value.into()])
}
