//! The plan and the trace file of a program that runs by itself.

use std::io;

use c11trace_format::control::{PLAN_VARIABLE, Plan};
use c11trace_format::options::{self, Options};

use super::process;
use crate::execution::trace::sink::Sink;
use crate::platform::sys;

/// The path that asks for no trace at all.
const NO_TRACE: &str = "/dev/null";

pub fn plan() -> Plan {
    let value = process::variable(options::VARIABLE).unwrap_or_default();
    let Ok(text) = String::from_utf8(value.c_bytes()) else {
        sys::fail(2, &format!("{} is not UTF-8", options::VARIABLE))
    };
    // A program that this one starts must not write over its trace.
    for pair in options::pairs(&text).unwrap_or_default() {
        if pair.key == "trace" && pair.value != NO_TRACE {
            value.add(pair.place.start).fill(b' ', pair.place.len());
        }
    }
    match process::take_variable(PLAN_VARIABLE) {
        Some(path) => super::read_plan(&path),
        None => Plan { options: text, ..Plan::default() },
    }
}

fn program_name(command: &[Vec<u8>]) -> &[u8] {
    let name = command.first().and_then(|path| path.rsplit(|&byte| byte == b'/').next());
    name.filter(|name| !name.is_empty()).unwrap_or(b"program")
}

/// Autoconf, CMake and Meson run these to probe the compiler.
pub fn is_compiler_probe(command: &[Vec<u8>]) -> bool {
    let name = program_name(command);
    let is_hash = |it: &[u8]| it.len() == 5 && it.iter().all(u8::is_ascii_hexdigit);
    let is_mesons = |start: &[u8]| name.starts_with(start) && name.ends_with(b".exe");
    name == b"conftest"
        || name.strip_prefix(b"cmTC_").is_some_and(is_hash)
        || is_mesons(b"sanitycheck")
        || is_mesons(b"sanity_check_for_")
}

pub fn sink(options: &Options, command: &[Vec<u8>], debugging: bool) -> Option<Sink> {
    let refuse = |path: &[u8], why: io::Error| -> ! {
        let path = String::from_utf8_lossy(path);
        sys::fail(
            2,
            &format!(
                "cannot create {path}: {why}; name another place with {}=trace=PATH",
                options::VARIABLE
            ),
        )
    };
    if let Some(path) = &options.trace {
        let create = || {
            Sink::create(path.as_bytes(), true).unwrap_or_else(|why| refuse(path.as_bytes(), why))
        };
        return (path != NO_TRACE).then(create);
    }
    if debugging || is_compiler_probe(command) {
        return None;
    }
    let name = program_name(command);
    // Process ids come round again, above all in containers.
    (0..).find_map(|attempt| {
        let again = if attempt == 0 { String::new() } else { format!("-{attempt}") };
        let path = [name, format!(".{}{again}.c11trace", sys::pid()).as_bytes()].concat();
        match Sink::create(&path, false) {
            Err(why) if why.kind() == io::ErrorKind::AlreadyExists => None,
            created => Some(created.unwrap_or_else(|why| refuse(&path, why))),
        }
    })
}
