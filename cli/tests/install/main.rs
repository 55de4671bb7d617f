//! Each way of installing gives commands that need nothing from the checkout or from root.

#[path = "../common/mod.rs"]
mod common;
mod manual;
mod ways;

use std::process::Command;

use common::Run;

/// Runs a command that must exit with `status`, and gives its stdout.
#[track_caller]
fn exits(status: i32, command: &mut Command) -> String {
    command.ran().exits(status).stdout
}
