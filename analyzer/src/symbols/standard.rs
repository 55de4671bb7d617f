//! Tells the code of the standard library, and our own, from the program's.

use super::rust;
use crate::report::Frame;

/// Where compilers and C libraries keep their own headers.
const STANDARD_FOLDERS: &[&str] =
    &["/include/c++/", "/lib/gcc/", "/lib/clang/", "-linux-gnu/bits/", "-linux-gnu/c++/"];
const STANDARD_PREFIXES: &[&str] = &["std::", "__gnu_cxx::", "__gthread", "__cxa_", "_start"];
const STANDARD_MODULES: &[&str] = &[
    "libc.so",
    "libm.so",
    "libpthread",
    "libstdc++",
    "libc++",
    "libgcc_s",
    "libatomic",
    "libunwind",
    "ld-linux",
    "linux-vdso",
];

pub fn is_runtime(frame: &Frame) -> bool {
    let name = &frame.function;
    frame.line == 0
        && (name.contains("c11trace") || name.starts_with("__tsan_") || name.starts_with("__wrap_"))
}

pub fn is_standard(frame: &Frame) -> bool {
    STANDARD_FOLDERS.iter().any(|folder| frame.file.contains(folder))
        || STANDARD_PREFIXES.iter().any(|prefix| frame.function.starts_with(prefix))
        || rust::is_standard(frame)
        || is_standard_module(&frame.module)
}

pub fn is_standard_module(file_name: &str) -> bool {
    STANDARD_MODULES.iter().any(|name| file_name.starts_with(name))
}
