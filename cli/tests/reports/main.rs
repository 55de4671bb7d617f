//! `c11analyze` and its reports, driven as a user drives them.
//!
//! These tests need gcc, clang-19, clang-22, chromium, graphviz and prlimit.

mod causes;
#[path = "../common/mod.rs"]
mod common;
mod corpus;
mod events;
mod formats;
mod inputs;
mod made;
mod names;
mod page;
mod programs;
mod suppressions;
mod symbols;
mod text;
