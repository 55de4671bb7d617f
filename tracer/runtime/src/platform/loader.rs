//! What the dynamic loader knows: modules, their thread-local blocks, symbols and unwind tables.

use std::ffi::{CStr, c_int, c_void};
use std::ops::Range;

use c11trace_format::Span;
use libc::{Elf64_Phdr, dl_phdr_info};

use super::pointer::{Ptr, Zeroed};
use super::{arch, sys};

/// `dlopen` or `dlmopen`.
pub type Open = extern "C-unwind" fn(u64, u64, u64) -> u64;

/// What the addresses in a module's file count from.
pub fn base(info: &dl_phdr_info) -> Ptr {
    // SAFETY: the loader has put the module there.
    unsafe { Ptr::at(info.dlpi_addr) }
}

pub fn path(info: &dl_phdr_info) -> Vec<u8> {
    // SAFETY: the loader gives a C string.
    unsafe { Ptr::at(info.dlpi_name as u64) }.c_bytes()
}

pub fn each_module(mut visit: impl FnMut(&dl_phdr_info, &[Elf64_Phdr])) {
    type Visit<'a> = &'a mut dyn FnMut(&dl_phdr_info, &[Elf64_Phdr]);
    unsafe extern "C" fn callback(info: *mut dl_phdr_info, _: usize, visit: *mut c_void) -> c_int {
        // SAFETY: the loader describes a loaded module, and `visit` is the argument given below.
        unsafe {
            let headers = std::slice::from_raw_parts((*info).dlpi_phdr, (*info).dlpi_phnum.into());
            (*visit.cast::<Visit<'_>>())(&*info, headers);
        }
        0
    }
    let mut visit: Visit<'_> = &mut visit;
    // SAFETY: the callback uses `visit` only during the call.
    unsafe { libc::dl_iterate_phdr(Some(callback), (&raw mut visit).cast()) };
}

/// How many times a module has been loaded or unloaded, which tells when to list them again.
pub fn loads() -> u64 {
    let mut loads = 0;
    each_module(|info, _| loads = info.dlpi_adds + info.dlpi_subs);
    loads
}

/// Gives the running fiber's thread-local variables their first values again, and lists the blocks.
/// The C library's own block is left, as it holds pointers set up when the lender started.
pub fn reset_thread_locals() -> Vec<Span> {
    let (mut blocks, errno) = (Vec::new(), sys::errno().span(1));
    each_module(|info, headers| {
        // SAFETY: the loader gives the running thread's block, or null.
        let block = unsafe { Ptr::<u8>::at(info.dlpi_tls_data as u64) };
        let Some(image) = headers.iter().find(|header| header.p_type == libc::PT_TLS) else {
            return;
        };
        let span = block.span(image.p_memsz as usize);
        if !block.is_null() && !span.overlaps(errno) {
            block.fill(0, image.p_memsz as usize);
            block.copy_from(base(info).add(image.p_vaddr as usize), image.p_filesz as usize);
            blocks.push(span);
        }
    });
    // SAFETY: -1 is LC_GLOBAL_LOCALE, with which every thread starts.
    unsafe { libc::uselocale(usize::MAX as libc::locale_t) };
    sys::errno().write(0);
    blocks
}

/// Roughly the room that the thread-local variables of the loaded modules take in each thread.
pub fn thread_local_bytes() -> u64 {
    let mut bytes = 0;
    each_module(|_, headers| {
        let images = headers.iter().filter(|header| header.p_type == libc::PT_TLS);
        bytes += images.map(|image| image.p_memsz + 2 * image.p_align).sum::<u64>();
    });
    bytes
}

/// The bytes of thread-local variables that lie just below every thread pointer.
pub fn static_thread_local_bytes() -> u64 {
    let (mut bytes, most) = (0, thread_local_bytes());
    each_module(|info, _| {
        let below = arch::fiber::thread_pointer().wrapping_sub(info.dlpi_tls_data as u64);
        bytes = if below <= most { bytes.max(below) } else { bytes };
    });
    bytes
}

/// Where the variables of every module are, without the runtime's own.
pub fn variables() -> Vec<Range<u64>> {
    // The build puts these around the runtime's.
    unsafe extern "C" {
        static c11trace_data: u8;
        static c11trace_data_end: u8;
        static c11trace_bss: u8;
        static c11trace_bss_end: u8;
    }
    let mut ranges = Vec::new();
    each_module(|info, headers| {
        let data =
            headers.iter().filter(|it| it.p_type == libc::PT_LOAD && it.p_flags & libc::PF_W != 0);
        ranges.extend(
            data.map(|it| info.dlpi_addr + it.p_vaddr..info.dlpi_addr + it.p_vaddr + it.p_memsz),
        );
    });
    for own in [
        [&raw const c11trace_data, &raw const c11trace_data_end],
        [&raw const c11trace_bss, &raw const c11trace_bss_end],
    ] {
        let [start, end] = own.map(|symbol| symbol as u64);
        let around = |it: Range<u64>| [it.start..it.end.min(start), it.start.max(end)..it.end];
        ranges = ranges.into_iter().flat_map(around).filter(|part| !part.is_empty()).collect();
    }
    ranges
}

/// The name of the exported symbol around an address, and its bytes.
pub fn symbol_at(address: u64) -> Option<(String, Span)> {
    const RTLD_DL_SYMENT: c_int = 1;
    let (mut info, mut entry) = (libc::Dl_info::zeroed(), std::ptr::null_mut());
    // SAFETY: both results are live values, and the address is only compared.
    let found =
        unsafe { libc::dladdr1(address as *const c_void, &mut info, &mut entry, RTLD_DL_SYMENT) };
    // SAFETY: the loader has given both, or left them null.
    let (entry, name) = unsafe { (Ptr::at(entry as u64), Ptr::at(info.dli_sname as u64)) };
    let entry: libc::Elf64_Sym = entry.get().filter(|_| found != 0)?;
    Some((name.text(), Span::new(info.dli_saddr as u64, entry.st_size)))
}

/// The address of an exported symbol, or 0.
pub fn variable(name: &CStr) -> u64 {
    // SAFETY: the name is a C string. `dlerror` clears a failure that the program would find.
    unsafe {
        let address = libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr());
        libc::dlerror();
        address as u64
    }
}

/// The address of the definition that follows the program's, or 0.
pub fn next_definition(name: &CStr) -> usize {
    // SAFETY: the name is a C string. `dlerror` clears a failure that the program would find.
    sys::keeping_errno(|| unsafe {
        let address = libc::dlsym(libc::RTLD_NEXT, name.as_ptr());
        libc::dlerror();
        address as usize
    })
}

/// The return addresses on the running stack, innermost first, by its unwind tables.
pub fn backtrace() -> Vec<u64> {
    type Visit = extern "C" fn(*mut c_void, *mut c_void) -> c_int;
    unsafe extern "C" {
        fn _Unwind_Backtrace(visit: Visit, found: *mut c_void) -> c_int;
        fn _Unwind_GetIP(frame: *mut c_void) -> u64;
    }
    extern "C" fn visit(frame: *mut c_void, found: *mut c_void) -> c_int {
        // SAFETY: the unwinder passes its own frame, and the argument given below.
        let (pc, found) = unsafe { (_Unwind_GetIP(frame), &mut *found.cast::<Vec<u64>>()) };
        found.push(pc);
        c_int::from(found.len() >= 64)
    }
    let mut found = Vec::new();
    // SAFETY: it reads the stack and calls `visit`.
    unsafe { _Unwind_Backtrace(visit, (&raw mut found).cast()) };
    found
}

pub fn auxiliary(key: u64) -> u64 {
    // SAFETY: it only reads the auxiliary vector.
    unsafe { libc::getauxval(key) }
}
