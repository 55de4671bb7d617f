//! Copies of the Rust fixtures, and what their reports say.

use std::sync::LazyLock;

use serde_json::Value;

use crate::common::{FrontEnd, Sandbox};

/// For the tests that change no source and use no feature.
pub static SHARED: LazyLock<Sandbox> = LazyLock::new(|| project("workspace", "shared"));

/// `name` must be this test's alone.
pub fn project(fixture: &str, name: &str) -> Sandbox {
    let sandbox = Sandbox::lasting(&format!("rust/{name} project"));
    sandbox.using(FrontEnd::Gcc).copying(&format!("rust/{fixture}"))
}

/// `line` ends in `c11run`'s options.
#[track_caller]
pub fn json(project: &Sandbox, status: i32, line: &str) -> Value {
    project.run(&format!("{line} --seed 1 --format json")).exits(status).json()
}

/// The number of the line that ends in the comment `mark`.
pub fn line(project: &Sandbox, file: &str, mark: &str) -> usize {
    let end = format!("// {mark}");
    1 + project
        .read(file)
        .lines()
        .position(|line| line.ends_with(&end))
        .expect("a line has the mark")
}

pub fn items<'a>(report: &'a Value, key: &str) -> &'a [Value] {
    report[key].as_array().unwrap_or_else(|| panic!("no list {key} in {report:#}"))
}

/// The line of the innermost frame that is not the standard library's.
pub fn line_of(site: &Value) -> usize {
    let frame = items(site, "stack").iter().find(|frame| frame["library"] == false);
    frame.unwrap_or_else(|| panic!("no frame of the user's in {site:#}"))["line"].as_u64().unwrap()
        as usize
}
