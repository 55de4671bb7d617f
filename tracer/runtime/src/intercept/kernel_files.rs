//! The kernel's files on processors and threads, made to agree with what the program is told in other ways.

use std::ffi::{CString, c_int};

use super::system_calls::as_it_is;
use crate::execution::Entry;
use crate::platform::pointer::Ptr;
use crate::platform::sys::{Call, error, syscall};

const PROCESSORS: &str = "/sys/devices/system/cpu/";

/// The system call, whose argument `at` is a path.
pub fn open(rt: &mut Entry, mut call: Call, at: usize) -> isize {
    let result = as_it_is(rt, call);
    // SAFETY: the kernel has read a path there.
    let path = || unsafe { Ptr::<u8>::at(call.1[at]) }.text();
    if result >= 0 {
        if let Some(text) = contents(&path(), result as c_int, rt.options.cpus) {
            replace_file(result as c_int, call.1[at + 1] as c_int & libc::O_CLOEXEC, &text);
        }
    } else if result == error(libc::ENOENT)
        && let Some(Ok(real)) = kernels_path(rt, &path()).map(CString::new)
    {
        call.1[at] = Ptr::of_c_str(&real).address();
        return as_it_is(rt, call);
    }
    result
}

/// What a file is to hold on a machine with so many processors, each a core of one package.
fn contents(path: &str, descriptor: c_int, count: u32) -> Option<String> {
    if path == "/proc/cpuinfo" {
        let mut real = vec![0; 16 << 10];
        let length = syscall!(unsafe SYS_read, descriptor, Ptr::to_slice(&mut real), real.len());
        let real = String::from_utf8_lossy(&real[..length.max(0) as usize]);
        let first = real.split("\n\n").next()?;
        let lines =
            |number| first.lines().chain([""]).map(move |line| for_processor(line, number, count));
        return Some((0..count).flat_map(lines).collect());
    }
    match path.strip_prefix(PROCESSORS)? {
        "possible" | "present" | "online" if count > 1 => Some(format!("0-{}\n", count - 1)),
        "possible" | "present" | "online" => Some("0\n".into()),
        "offline" => Some("\n".into()),
        _ => None,
    }
}

/// A line of the first processor's in `/proc/cpuinfo`, as another would have it.
fn for_processor(line: &str, number: u32, count: u32) -> String {
    let (key, _) = line.split_once(':').unwrap_or_default();
    match key.trim_end() {
        "processor" | "core id" | "apicid" | "initial apicid" => format!("{key}: {number}\n"),
        "siblings" | "cpu cores" => format!("{key}: {count}\n"),
        _ => format!("{line}\n"),
    }
}

/// The path for the kernel's thread or first processor, if this is for one that only the program has.
fn kernels_path(rt: &Entry, path: &str) -> Option<String> {
    if let Some(rest) = path.strip_prefix(PROCESSORS) {
        let (number, rest) = rest.strip_prefix("cpu")?.split_once('/')?;
        return (number.parse::<u32>().ok()? < rt.options.cpus)
            .then(|| format!("{PROCESSORS}cpu0/{rest}"));
    }
    let is_thread =
        |part: &str| part.parse().is_ok_and(|id| rt.threads.with_visible_id(id).is_some());
    let pid = rt.threads.pid().to_string();
    let parts = path
        .strip_prefix("/proc/")?
        .split('/')
        .map(|part| if is_thread(part) { &pid } else { part });
    Some(format!("/proc/{}", Vec::from_iter(parts).join("/")))
}

/// Has a descriptor lead to this text.
fn replace_file(descriptor: c_int, flags: c_int, text: &str) {
    let file = syscall!(unsafe SYS_memfd_create, c"c11trace", 0);
    syscall!(unsafe SYS_pwrite64, file, text.as_ptr().expose_provenance(), text.len(), 0);
    syscall!(unsafe SYS_dup3, file, descriptor, flags);
    syscall!(unsafe SYS_close, file);
}
