//! What `/proc` says of this process and its ancestors. Where it is not mounted, nothing is known.

use std::ffi::{CString, c_int};
use std::io::Read;
use std::ops::Range;

use super::pointer::Ptr;
use super::sys::{Descriptor, syscall};

/// Enough for any chain of runners and shells.
const MOST_ANCESTORS: usize = 32;

fn read(path: String) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    let path = CString::new(path).ok()?;
    Descriptor::with(&path, libc::O_RDONLY, |file| file.read_to_end(&mut bytes)).ok()?;
    Some(bytes)
}

/// The path of the running program.
pub fn executable() -> Vec<u8> {
    let mut path = vec![0u8; 4096];
    let length =
        syscall!(unsafe SYS_readlink, c"/proc/self/exe", Ptr::to_slice(&mut path), path.len());
    path.truncate(length.try_into().unwrap_or(0));
    path
}

pub fn is_traced() -> bool {
    let status = read("/proc/self/status".into()).unwrap_or_default();
    let mut lines = status.split(|&byte| byte == b'\n');
    lines
        .find_map(|line| line.strip_prefix(b"TracerPid:"))
        .is_some_and(|it| it.trim_ascii() != b"0")
}

/// It is the second field after the name, which is in brackets.
fn parent_of(process: c_int) -> Option<c_int> {
    let status = read(format!("/proc/{process}/stat"))?;
    let fields = status.rsplit(|&byte| byte == b')').next()?;
    str::from_utf8(fields).ok()?.split_whitespace().nth(1)?.parse().ok()
}

/// The value with which the nearest ancestor that had this environment variable was started.
pub fn ancestors_variable(name: &str) -> Option<Vec<u8>> {
    let prefix = [name.as_bytes(), b"="].concat();
    let parent = syscall!(unsafe SYS_getppid) as c_int;
    let ancestors = std::iter::successors(Some(parent), |&process| parent_of(process));
    ancestors.take_while(|&process| process > 1).take(MOST_ANCESTORS).find_map(|process| {
        let environment = read(format!("/proc/{process}/environ"))?;
        let mut entries = environment.split(|&byte| byte == 0);
        entries.find_map(|entry| entry.strip_prefix(&prefix[..])).map(<[u8]>::to_vec)
    })
}

/// A range of the address space.
pub struct Mapping {
    pub range: Range<u64>,
    pub writable: bool,
    /// Whether another process may have the same memory.
    pub shared: bool,
}

pub fn mappings() -> Vec<Mapping> {
    let parse = |line: &str| {
        let mut fields = line.split_whitespace();
        let (start, end) = fields.next()?.split_once('-')?;
        let [start, end] = [start, end].map(|number| u64::from_str_radix(number, 16).ok());
        let rights = fields.next()?;
        Some(Mapping {
            range: start?..end?,
            writable: rights.contains('w'),
            shared: rights.contains('s'),
        })
    };
    let text = read("/proc/self/maps".into()).unwrap_or_default();
    String::from_utf8_lossy(&text).lines().filter_map(parse).collect()
}

/// The bytes of these places, unless some cannot be read.
pub fn read_safely(places: &[Range<u64>]) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    for places in places.chunks(libc::UIO_MAXIOV as usize) {
        let mut from: Vec<_> = places.iter().map(|it| [it.start, it.end - it.start]).collect();
        let (start, size) = (bytes.len(), from.iter().map(|it| it[1]).sum::<u64>());
        bytes.resize(start + size as usize, 0);
        let mut to = [Ptr::to_slice(&mut bytes[start..]).address(), size];
        let (me, from, to) = (super::sys::pid(), Ptr::to_slice(&mut from), Ptr::to(&mut to));
        let read = syscall!(unsafe SYS_process_vm_readv, me, to, 1, from, places.len(), 0);
        (read == size as isize).then_some(())?;
    }
    Some(bytes)
}
