//! Stands between a compiler and its assembler, for the front ends that have no pass of ours.
//!
//! gcc runs each of its programs through the driver, by `-wrapper`. Clang finds the driver as its
//! assembler. Either way the assembly goes through [`listing`](super::listing) before it is assembled.

use std::ffi::{OsStr, OsString};
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, ExitCode, Stdio};
use std::{env, fs};

use anyhow::{Context, Result, anyhow};
use c11trace_instrument::ignore_list::{self, IgnoreList};

use super::{exit_code, listing};

/// The first argument of the driver in this role.
pub const OPTION: &str = "--c11-stage";
/// Names the driver, whose path `-wrapper` would split at any comma.
pub const DRIVER: &str = "_C11TRACE_DRIVER";
pub const GCC_WRAPPER: &str = r#"/bin/sh,-c,exec "$_C11TRACE_DRIVER" --c11-stage "$@",sh"#;
pub const CLANG_ASSEMBLER: &str = "#!/bin/sh\nexec \"$_C11TRACE_DRIVER\" --c11-stage '' \"$@\"\n";

/// Runs a program of the compiler's. An empty name is clang's assembler.
pub fn run(program: &OsStr, arguments: &[OsString]) -> Result<ExitCode> {
    let name = Path::new(program).file_name().unwrap_or_default();
    if (name == "cc1" || name == "cc1plus") && !arguments.iter().any(|it| it == "-E") {
        return compile(program, arguments);
    }
    let mut command = Command::new(if program.is_empty() { "as".as_ref() } else { program });
    // Clang names the input after the output. It may be the user's own file, and is not to be changed.
    let input_at = arguments.iter().rposition(|it| it == "-o").map_or(0, |at| at + 2);
    let input = arguments.get(input_at).filter(|_| program.is_empty());
    let original = input.and_then(|input| fs::read(input).ok()).unwrap_or_default();
    let Some(text) = rewritten(&original)? else {
        return Err(command.args(arguments).exec()).with_context(|| cannot_run(&command));
    };
    command.args(&arguments[..input_at]).args(&arguments[input_at + 1..]).stdin(Stdio::piped());
    let mut child = command.spawn().with_context(|| cannot_run(&command))?;
    // If it has stopped reading, its status says why.
    let _ = child.stdin.take().expect("stdin is piped").write_all(&text);
    Ok(exit_code(child.wait()?))
}

/// Runs gcc's compiler proper, and rewrites its output.
fn compile(program: &OsStr, arguments: &[OsString]) -> Result<ExitCode> {
    let mut arguments = arguments.to_vec();
    let output_at = arguments.iter().rposition(|it| it == "-o").map(|at| at + 1);
    let output = output_at.and_then(|at| arguments.get_mut(at)).context("gcc named no output")?;
    let output = std::mem::replace(output, "-".into());
    let pass = |more: &[&str]| {
        let mut command = Command::new(program);
        command.args(&arguments).args(more).stdin(Stdio::inherit()).stderr(Stdio::inherit());
        command.output().with_context(|| cannot_run(&command))
    };
    let mut done = pass(&[])?;
    // The runtime must see each call to the program's own allocator, and gcc inlines no function that
    // another module may replace. Even an empty one needs room for a jump. Standard input cannot be read again.
    let reads_stdin = arguments.iter().filter(|it| *it == "-").count() > 1;
    if done.status.success() && !reads_stdin && listing::defines_allocator(&done.stdout) {
        done = pass(&["-w", "-fPIC", "-fsemantic-interposition", "-fpatchable-function-entry=5"])?;
    }
    if done.status.success() {
        add_dependencies(&arguments)?;
    }
    let text = rewritten(&done.stdout)?.unwrap_or(done.stdout);
    if output == "-" { io::stdout().write_all(&text) } else { fs::write(&output, text) }
        .with_context(|| format!("cannot write {}", output.display()))?;
    Ok(exit_code(done.status))
}

/// Puts the ignore lists at the end of the rule that `-MD` or `-MMD` has had written.
fn add_dependencies(arguments: &[OsString]) -> Result<()> {
    let value = |option: &str| arguments.get(arguments.iter().rposition(|it| it == option)? + 1);
    let lists = env::var(ignore_list::VARIABLE).unwrap_or_default();
    let written = value("-MD").or(value("-MMD")).map(|usual| value("-MF").unwrap_or(usual));
    let Some(path) = written.filter(|it| !lists.is_empty() && Path::new(it).is_file()) else {
        return Ok(());
    };
    let mut text = fs::read(path)?;
    let ends_rule = |at: &usize| text[*at] == b'\n' && !text[..*at].ends_with(b"\\");
    let end = (0..text.len()).find(ends_rule).unwrap_or(text.len());
    for list in lists.lines().rev() {
        let name = list.replace(' ', "\\ ").replace('#', "\\#").replace('$', "$$");
        text.splice(end..end, format!(" {name}").into_bytes());
        if arguments.iter().any(|it| it == "-MP") {
            text.extend(format!("{name}:\n").bytes());
        }
    }
    fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
}

fn rewritten(text: &[u8]) -> Result<Option<Vec<u8>>> {
    Ok(listing::rewrite(text, &IgnoreList::from_environment().map_err(|why| anyhow!(why))?))
}

fn cannot_run(command: &Command) -> String {
    format!("cannot run {}", command.get_program().display())
}

/// Lets the scripts above find this driver.
pub fn announce(command: &mut Command) -> Result<()> {
    command.env(DRIVER, env::current_exe().context("cannot find the driver's own path")?);
    Ok(())
}
