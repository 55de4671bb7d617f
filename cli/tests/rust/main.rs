//! `cargo c11trace` and `c11run file.rs`, on the fixtures in `fixtures/rust`.
//!
//! The tests share one cache, so the standard library is instrumented once.

mod building;
#[path = "../common/mod.rs"]
mod common;
mod files;
mod project;
mod reports;
mod verdicts;
