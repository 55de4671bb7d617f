//! `cargo c11trace`: builds a Rust package with instrumentation, and explores its tests or programs.

use std::process::ExitCode;

fn main() -> ExitCode {
    c11trace::rust::main()
}
