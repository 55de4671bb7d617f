//! Gathers ThreadSanitizer's options and suppressions for the trace's header, so that whoever judges
//! the trace obeys them with no need of the program or its environment.

use std::ffi::CString;
use std::io::{self, Read};

use c11trace_format::sanitizer::{Options, Setup, VARIABLE};

use super::process;
use crate::platform::pointer::Ptr;
use crate::platform::procfs;
use crate::platform::sys::{self, Descriptor};

/// Every trace carries the suppressions.
const MOST_BYTES: u64 = 1 << 20;

/// What the program's function of this name gives, if it has one.
macro_rules! program_default {
    ($name:literal) => {{
        let address = weak_symbol!($name);
        // SAFETY: the address is null, or that of a function of this type.
        let function: Option<extern "C" fn() -> Ptr> = unsafe { std::mem::transmute(address) };
        function.map_or(Ptr::NULL, |function| function())
    }};
}

/// The setup, and what a program that runs by itself should say about it.
pub fn gather() -> (Setup, Vec<String>) {
    let given = process::variable(VARIABLE).unwrap_or_default();
    let text = [program_default!("__tsan_default_options").text(), given.text()].join(" ");
    let options: Options =
        text.parse().unwrap_or_else(|why| sys::fail(2, &format!("{VARIABLE}: {why}")));
    let mut remarks = Vec::from_iter(options.clone().without_exploration().notice());
    let mut suppressions = vec![program_default!("__tsan_default_suppressions").c_bytes()];
    if let Some(path) = &options.suppressions {
        match read(path.as_bytes()).or_else(|why| read(&beside_program(path)).or(Err(why))) {
            Ok(bytes) => suppressions.push(bytes),
            Err(why) => remarks.push(format!("cannot read the suppressions in {path}: {why}")),
        }
    }
    suppressions.retain(|text| !text.is_empty());
    (Setup { options: text.trim().to_owned(), suppressions }, remarks)
}

/// ThreadSanitizer looks there too for a relative path.
fn beside_program(path: &str) -> Vec<u8> {
    let mut folder = procfs::executable();
    folder.truncate(folder.iter().rposition(|&byte| byte == b'/').map_or(0, |at| at + 1));
    [&folder, path.as_bytes()].concat()
}

fn read(path: &[u8]) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    Descriptor::with(&CString::new(path)?, libc::O_RDONLY | libc::O_NONBLOCK, |file| {
        file.take(MOST_BYTES + 1).read_to_end(&mut bytes)
    })?;
    if bytes.len() as u64 > MOST_BYTES {
        return Err(io::Error::other("it is over 1 MiB; give it to --suppressions instead"));
    }
    Ok(bytes)
}
