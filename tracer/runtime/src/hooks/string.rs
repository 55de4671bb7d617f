//! `memcpy` and its kin. The linker sends only the calls of instrumented modules here.

use std::ffi::c_int;

use crate::execution::Entry;
use crate::platform::pointer::Ptr;
use crate::platform::region::PAGE;

/// The hooks' own calls to libc are not entry points, so the caller stays the program.
fn read(from: Ptr, size: usize) {
    if size > 0
        && let Some(mut rt) = Entry::new()
    {
        rt.access_for_program(from.span(size), false);
    }
}

fn write(to: Ptr, size: usize) {
    if size > 0
        && let Some(mut rt) = Entry::new()
    {
        rt.access_for_program(to.span(size), true);
    }
}

fn copy(to: Ptr, from: Ptr, size: usize) -> Ptr {
    read(from, size);
    write(to, size);
    to.copy_from(from, size);
    to
}

/// Copies a string of at most `limit` bytes and its terminator, and gives the copy's end.
fn copy_string(to: Ptr, from: Ptr, limit: usize) -> Ptr {
    let length = measure(from, limit);
    write(to, length + 1);
    to.copy_from(from, length);
    to.add(length).write(0);
    to.add(length)
}

fn measure(string: Ptr, limit: usize) -> usize {
    let length = string.length(limit);
    read(string, limit.min(length + 1));
    length
}

/// The bytes in the whole words with which two arrays begin alike. It goes into no page that a comparison
/// byte by byte would not.
fn equal_words(a: Ptr, b: Ptr, limit: usize) -> usize {
    let in_page = |side: Ptr| (PAGE - side.address() % PAGE) as usize;
    let is_equal =
        |word: &usize| a.add(8 * word).cast::<u64>().read() == b.add(8 * word).cast().read();
    8 * (0..limit.min(in_page(a)).min(in_page(b)) / 8).take_while(is_equal).count()
}

/// Reads as far as the first difference, or the end of a string.
fn compare(a: Ptr, b: Ptr, limit: usize, strings: bool) -> c_int {
    let stops =
        |&at: &usize| a.add(at).read() != b.add(at).read() || (strings && a.add(at).read() == 0);
    let stop = (if strings { 0 } else { equal_words(a, b, limit) }..limit).find(stops);
    let size = stop.map_or(limit, |stop| stop + 1);
    if size > 0
        && let Some(mut rt) = Entry::new()
    {
        [a, b].into_iter().for_each(|side| rt.access_for_program(side.span(size), false));
    }
    stop.map_or(0, |at| c_int::from(a.add(at).read()) - c_int::from(b.add(at).read()))
}

fn find(from: Ptr, limit: usize, byte: c_int) -> Ptr {
    let found = (0..limit).find(|&at| from.add(at).read() == byte as u8);
    read(from, found.map_or(limit, |at| at + 1));
    found.map_or(Ptr::NULL, |at| from.add(at))
}

hook! {
    ["__wrap_memcpy", "__wrap_memmove", "__tsan_memcpy", "__tsan_memmove"] fn(to: Ptr, from: Ptr, size: usize) -> Ptr {
        copy(to, from, size)
    }
    ["__wrap_mempcpy"] fn(to: Ptr, from: Ptr, size: usize) -> Ptr {
        copy(to, from, size).add(size)
    }
    ["__wrap_memset", "__tsan_memset"] fn(to: Ptr, byte: c_int, size: usize) -> Ptr {
        write(to, size);
        to.fill(byte as u8, size);
        to
    }
    ["__wrap_bzero", "__wrap_explicit_bzero"] fn(to: Ptr, size: usize) {
        write(to, size);
        to.fill(0, size);
    }
    ["__wrap_memcmp", "__wrap_bcmp"] fn(a: Ptr, b: Ptr, size: usize) -> c_int {
        compare(a, b, size, false)
    }
    ["__wrap_memchr"] fn(from: Ptr, byte: c_int, size: usize) -> Ptr {
        find(from, size, byte)
    }
    ["__wrap_strchr"] fn(string: Ptr, byte: c_int) -> Ptr {
        find(string, string.length(usize::MAX) + 1, byte)
    }
    ["__wrap_strlen"] fn(string: Ptr) -> usize {
        measure(string, usize::MAX)
    }
    ["__wrap_strnlen"] fn(string: Ptr, limit: usize) -> usize {
        measure(string, limit)
    }
    ["__wrap_strcmp"] fn(a: Ptr, b: Ptr) -> c_int {
        compare(a, b, usize::MAX, true)
    }
    ["__wrap_strncmp"] fn(a: Ptr, b: Ptr, limit: usize) -> c_int {
        compare(a, b, limit, true)
    }
    ["__wrap_strcpy"] fn(to: Ptr, from: Ptr) -> Ptr {
        copy_string(to, from, usize::MAX);
        to
    }
    ["__wrap_stpcpy"] fn(to: Ptr, from: Ptr) -> Ptr {
        copy_string(to, from, usize::MAX)
    }
    ["__wrap_strncpy"] fn(to: Ptr, from: Ptr, size: usize) -> Ptr {
        let length = measure(from, size);
        write(to, size);
        to.copy_from(from, length);
        to.add(length).fill(0, size - length);
        to
    }
    ["__wrap_strcat"] fn(to: Ptr, from: Ptr) -> Ptr {
        copy_string(to.add(measure(to, usize::MAX)), from, usize::MAX);
        to
    }
    ["__wrap_strncat"] fn(to: Ptr, from: Ptr, limit: usize) -> Ptr {
        copy_string(to.add(measure(to, usize::MAX)), from, limit);
        to
    }
}
