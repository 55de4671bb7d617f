//! `explore=`: the program hands itself over to `c11run` before any of it has run.

use std::ffi::CString;

use c11trace_format::control::{EXPLORE_FLAG, PLAN_VARIABLE, RUNNER_VARIABLE, SERVER_VARIABLE};
use c11trace_format::options::{self, Options};

use super::descendant::Folder;
use super::{process, standalone};
use crate::platform::pointer::Ptr;
use crate::platform::procfs;
use crate::platform::sys::{self, syscall};

/// Returns only if the program is to perform one execution itself.
pub fn hand_over_if_asked(environment: Ptr<Ptr>) {
    let text = process::variable(options::VARIABLE).unwrap_or_default().text();
    // Options that cannot be used are reported when the runtime starts.
    let is_asked = text.parse().is_ok_and(|options: Options| options.explore.is_some());
    let is_set = |name| process::variable(name).is_some_and(|value| value.read() != 0);
    if !is_asked || is_set(SERVER_VARIABLE) || is_set(PLAN_VARIABLE) || Folder::find().is_some() {
        return;
    }
    let command = process::command();
    if standalone::is_compiler_probe(&command) {
        return;
    }
    let words =
        [b"c11run".to_vec(), EXPLORE_FLAG.into(), procfs::executable()].into_iter().chain(command);
    let words: Vec<CString> = words.flat_map(CString::new).collect();
    let mut arguments: Vec<Ptr> =
        words.iter().map(|word| Ptr::of_c_str(word)).chain([Ptr::NULL]).collect();
    let named =
        process::variable(RUNNER_VARIABLE).map(Ptr::c_bytes).filter(|path| !path.is_empty());
    for path in
        named.clone().map_or_else(candidates, |path| vec![path]).into_iter().flat_map(CString::new)
    {
        syscall!(unsafe SYS_execve, path.as_c_str(), Ptr::to_slice(&mut arguments), environment);
    }
    let looked = match named {
        Some(path) => {
            format!("{} cannot be run; correct {RUNNER_VARIABLE}", String::from_utf8_lossy(&path))
        }
        None => format!("it is not on PATH; put it there, or give its path in {RUNNER_VARIABLE}"),
    };
    sys::fail(
        2,
        &format!("nothing was run: `explore` in {} needs c11run, and {looked}", options::VARIABLE),
    )
}

fn candidates() -> Vec<Vec<u8>> {
    let folders = process::variable("PATH").unwrap_or_default().c_bytes();
    let folders = folders.split(|&byte| byte == b':').filter(|folder| !folder.is_empty());
    folders.map(|folder| [folder, b"/c11run"].concat()).collect()
}
