//! Repeats an execution under gdb and stops at its first finding, in the user's frame.
//!
//! The commands that gdb gets hold only numbers of ours: nothing from a trace or a program.

use std::ffi::OsString;
use std::fmt::Write;
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use c11trace_analyzer::{Kind, Language, Report, Stack};
use c11trace_explorer::{Case, Replayed, run_debugger};
use c11trace_format::Outcome;
use c11trace_format::control::{self, PLAN_VARIABLE, Plan};
use c11trace_format::options::{self, Options};

/// Wherever a module is loaded, an address keeps its place within the page.
const PAGE_MASK: u64 = 0xfff;
/// Takes the program's name to the shell that starts it, as text.
const NAME_VARIABLE: &str = "C11TRACE_NAME";

/// With no finding, gdb stops where the execution ends. `more` are options for gdb.
pub fn debug(replayed: &Replayed<'_>, more: &[OsString]) -> Result<()> {
    let &Replayed { program, case, report, .. } = replayed;
    eprintln!("c11run: {}", replayed.summary);
    if let Some(process) = case.trace().header.process {
        let process = c11trace_analyzer::printable(&process.to_string());
        anyhow::bail!(
            "--gdb stops only in an execution's first process, and this trace is of {process}; run that part of the test by itself"
        );
    }
    let folder = tempfile::tempdir().context("cannot make a folder for gdb; set TMPDIR")?;
    let (plan_file, commands) = (folder.path().join("plan"), folder.path().join("frame.gdb"));
    plan(case, report)?.send(File::create(&plan_file)?, control::PROTOCOL)?;
    let stacks = report.iter().flat_map(|report| &report.sites).map(|site| &site.stack);
    let trapped = if trap(case, report) == u32::MAX { usize::MAX } else { 1 };
    fs::write(&commands, frame_search(stacks.take(trapped)))?;

    let mut gdb = Command::new("gdb");
    program.surround(&mut gdb);
    // gdb quotes the program's arguments for a Bourne shell.
    gdb.env("SHELL", "/bin/sh").env(PLAN_VARIABLE, &plan_file);
    gdb.env(options::VARIABLE, "trace=/dev/null").arg("--quiet");
    let stdin = program.input.open()?;
    // A program that looks at its name has other events under the full path that gdb would give it.
    let mut start = format!("exec -a \"${NAME_VARIABLE}\" \"$@\"");
    if stdin.has_data() {
        start += &format!(" </proc/{}/fd/{}", std::process::id(), stdin.file.as_raw_fd());
        gdb.stdin(File::open("/dev/tty").map_or(Stdio::null(), Stdio::from));
    }
    gdb.env(NAME_VARIABLE, program.arg0());
    gdb.arg("-ex").arg(format!("set exec-wrapper /bin/bash -p -c '{start}' bash"));
    // A panic has unwound its stack by the time that the execution ends.
    if let Some(line) = panic_line(case, report) {
        gdb.arg("-ex")
            .arg(format!("with language c -- tbreak *__c11trace_panic if $edx == {line}"));
    }
    for command in [
        // The runtime's watchdog, and the system calls and the ways into libraries that it traps.
        "handle SIG63 SIGSYS SIGSEGV nostop noprint pass",
        "set print thread-events off",
        "set $c11_level = 0",
        "run",
    ] {
        gdb.args(["-ex", command]);
    }
    gdb.arg("-x").arg(&commands).args(["-ex", "frame level $c11_level"]);
    gdb.args(more).arg("--args").arg(&program.path).args(&program.arguments);
    run_debugger(&mut gdb).context("cannot run gdb; install it, or leave out --gdb")?;
    Ok(())
}

fn trap(case: &Case, report: Option<&Report>) -> u32 {
    let findings = c11trace_analyzer::findings(&case.trace(), &case.verdict);
    let own = findings.iter().find(|it| report.is_some_and(|report| report.keys.contains(&it.key)));
    own.and_then(|finding| finding.conflict).map_or(u32::MAX, |conflict| conflict.later.event.0)
}

/// The line of the panic that is the finding, if it is one.
fn panic_line(case: &Case, report: Option<&Report>) -> Option<u32> {
    report.filter(|report| report.kind == Kind::Assertion)?;
    match case.trace().ending.ok()?.outcome {
        Outcome::Assertion { file, line, .. } if Language::of_file(&file) == Language::Rust => {
            Some(line)
        }
        _ => None,
    }
}

fn plan(case: &Case, report: Option<&Report>) -> Result<Plan> {
    let plan = case.plan();
    let mut options: Options = plan.options.parse()?;
    // Time spent at a breakpoint is not the program's.
    if report.is_none_or(|report| report.kind != Kind::Timeout) {
        options.timeout = 0;
    }
    Ok(Plan {
        options: format!("{options} trace=/dev/null"),
        changes: case.trace().header.changes,
        trap: Some(trap(case, report)),
        ..plan
    })
}

/// Commands that walk up gdb's stack and set `$c11_level` at the user's frame of one of `stacks`.
fn frame_search<'a>(stacks: impl Iterator<Item = &'a Stack>) -> String {
    let mut tests = String::new();
    for stack in stacks {
        let Some(user) = stack.user_frame() else { continue };
        // Calls that were inlined share their caller's address, and gdb has a frame for each.
        let inner = stack.0.iter().take_while(|frame| !std::ptr::eq(*frame, user));
        let inlined = inner.filter(|it| (it.offset, &it.module) == (user.offset, &user.module));
        // A fault is recorded as if it were a call, one byte past the instruction that gdb shows.
        write!(
            tests,
            "  if (($c11_pc + $c11_is_top) & {PAGE_MASK}) == {}\n    \
             set $c11_level = $c11_at + {}\n    loop_break\n  end\n",
            user.offset & PAGE_MASK,
            inlined.count()
        )
        .expect("a string takes any text");
    }
    if tests.is_empty() {
        return tests;
    }
    // gdb reads expressions in the language of the frame. All but the cast are the same in C and in Rust.
    format!(
        "set $c11_at = 0\nset $c11_is_top = 1\nwhile 1\n  \
         with language c -- set $c11_pc = (unsigned long) $pc\n{tests}  \
         up-silently\n  set $c11_at = $c11_at + 1\n  set $c11_is_top = 0\nend\n"
    )
}
