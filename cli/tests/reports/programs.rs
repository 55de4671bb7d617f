//! Traces of the real programs in `fixtures/reports/`.

use std::fs;

use crate::common::{Header, Run, Sandbox, fixture};

/// Copies a fixture into the sandbox as `source`, and builds it as `program`.
pub fn build(sandbox: &Sandbox, name: &str, source: &str, compiler: &str, flags: &str) {
    fs::copy(fixture(&format!("reports/{name}")), sandbox.path(source)).unwrap();
    let mut command = sandbox.command(if name.ends_with(".c") { "c11cc" } else { "c11cxx" });
    let cxx = compiler.replace("clang", "clang++").replace("gcc", "g++");
    command.env("C11TRACE_CC", compiler).env("C11TRACE_CXX", cxx);
    command.args(["-pthread", "-o", "program", source]).args(flags.split_whitespace());
    command.succeeds();
}

/// Runs `program` by itself until `t.c11trace` shows what the fixture's header says it should.
pub fn trace(sandbox: &Sandbox, name: &str) {
    let wanted = Header::only_case(&fixture(&format!("reports/{name}"))).says.remove(0);
    let shows = |seed| {
        let options = format!("seed={seed} trace=t.c11trace max_steps=2000 hold=0");
        sandbox.run(&format!("rm -f t.c11trace; C11TRACE_OPTIONS='{options}' ./program"));
        sandbox.run("c11analyze t.c11trace").stdout.contains(&wanted)
    };
    assert!((1..=500).any(shows), "no seed makes {name} show `{wanted}`");
}

/// A sandbox with a fixture's source, `program` and `t.c11trace`.
pub fn traced(name: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    build(&sandbox, name, name, "clang-22", "-g -O0");
    trace(&sandbox, name);
    sandbox
}

/// A sandbox with `t.c11trace` as `c11run` saved it, so with the program's output.
pub fn saved(name: &str, source: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    build(&sandbox, name, source, "clang-22", "-g -O0");
    fs::rename(sandbox.path(&sandbox.first_trace("./program")), sandbox.path("t.c11trace"))
        .unwrap();
    sandbox
}

/// A file name that would be an element if it were not escaped.
pub const MARKUP_NAME: &str = "<img src=x> \"&'.c";
