//! What the dynamic loader knows: modules, their thread-local blocks, symbols and unwind tables.

use std::arch::naked_asm;
use std::ffi::{CStr, c_int, c_void};

use c11trace_format::{Module, Span};
use libc::{Elf64_Phdr, dl_phdr_info};

use super::pointer::{Ptr, Zeroed};
use super::sys;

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

/// How many times a module has been loaded, which tells when to list them again.
pub fn loads() -> u64 {
    let mut loads = 0;
    each_module(|info, _| loads = info.dlpi_adds);
    loads
}

/// The program, with an empty path, and then its libraries.
pub fn modules() -> Vec<Module> {
    let mut modules = Vec::new();
    each_module(|info, headers| {
        let bias = info.dlpi_addr;
        let of_type = |wanted| headers.iter().filter(move |header| header.p_type == wanted);
        modules.push(Module {
            path: Ptr::at(info.dlpi_name as u64).c_bytes(),
            build_id: of_type(libc::PT_NOTE)
                .find_map(|notes| build_id(bias, notes))
                .unwrap_or_default(),
            bias,
            start: bias + of_type(libc::PT_LOAD).map(|load| load.p_vaddr).min().unwrap_or(0),
            end: bias
                + of_type(libc::PT_LOAD).map(|load| load.p_vaddr + load.p_memsz).max().unwrap_or(0),
        });
    });
    modules
}

fn build_id(bias: u64, segment: &Elf64_Phdr) -> Option<Vec<u8>> {
    const NT_GNU_BUILD_ID: u32 = 3;
    let id = notes(bias, segment, *b"GNU\0", NT_GNU_BUILD_ID).into_iter().next()?;
    Some(Ptr::at(id.address).to_vec(id.size as usize))
}

/// The contents of a segment's notes that have this owner and kind.
pub fn notes(bias: u64, segment: &Elf64_Phdr, owner: [u8; 4], wanted: u32) -> Vec<Span> {
    let (mut at, alignment, mut found) =
        (bias + segment.p_vaddr, segment.p_align.max(4), Vec::new());
    while at + 12 <= bias + segment.p_vaddr + segment.p_memsz {
        let [name_size, size, kind] = Ptr::<[u32; 3]>::at(at).read();
        let contents = (at + 12 + u64::from(name_size)).next_multiple_of(alignment);
        if kind == wanted && Ptr::<[u8; 4]>::at(at + 12).read() == owner {
            found.push(Span::new(contents, size.into()));
        }
        at = (contents + u64::from(size)).next_multiple_of(alignment);
    }
    found
}

/// Gives the running fiber's thread-local variables their first values again, and lists the blocks.
/// The C library's own block is left, as it holds pointers set up when the lender started.
pub fn reset_thread_locals() -> Vec<Span> {
    let (mut blocks, errno) = (Vec::new(), sys::errno().span(1));
    each_module(|info, headers| {
        let block = Ptr::<u8>::at(info.dlpi_tls_data as u64);
        let Some(image) = headers.iter().find(|header| header.p_type == libc::PT_TLS) else {
            return;
        };
        let span = block.span(image.p_memsz as usize);
        if !block.is_null() && !span.overlaps(errno) {
            block.fill(0, image.p_memsz as usize);
            block.copy_from(Ptr::at(info.dlpi_addr + image.p_vaddr), image.p_filesz as usize);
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

/// A `ret` in the library around `address`. The one that ends its `_fini` has no unwind tables that
/// could mislead a backtrace.
fn return_instruction_near(address: u64) -> Option<u64> {
    const DT_FINI: u64 = 13;
    const RET: u8 = 0xC3;
    let (mut found, mut is_program) = (None, true);
    each_module(|info, headers| {
        let holds =
            |it: &Elf64_Phdr| address.wrapping_sub(info.dlpi_addr + it.p_vaddr) < it.p_memsz;
        let dynamic = headers.iter().find(|header| header.p_type == libc::PT_DYNAMIC);
        if let (false, Some(dynamic)) = (std::mem::take(&mut is_program), dynamic)
            && headers.iter().any(holds)
        {
            let entries = Ptr::<[u64; 2]>::at(info.dlpi_addr + dynamic.p_vaddr);
            let mut entries =
                (0..).map(|at| entries.add(at).read()).take_while(|entry| entry[0] != 0);
            let start =
                entries.find(|entry| entry[0] == DT_FINI).map(|entry| info.dlpi_addr + entry[1]);
            found = start
                .and_then(|start| (start..start + 16).find(|&at| Ptr::<u8>::at(at).read() == RET));
        }
    });
    found
}

/// Calls one of the loader's functions so that it takes the module around `caller` for its caller.
pub fn call_from(caller: u64, mut function: usize, [a, b, c]: [u64; 3]) -> u64 {
    #[unsafe(naked)]
    unsafe extern "C" fn by_way_of(a: u64, b: u64, c: u64, function: usize, ret: u64) -> u64 {
        naked_asm!("push r8; jmp rcx")
    }
    #[unsafe(naked)]
    unsafe extern "C" fn aligned(a: u64, b: u64, c: u64, function: usize, ret: u64) -> u64 {
        naked_asm!("call {}; ret", sym by_way_of)
    }
    match return_instruction_near(caller) {
        // SAFETY: the function returns to the `ret`, and that to here. The two calls align the stack.
        Some(ret) => unsafe { aligned(a, b, c, function, ret) },
        None => Ptr::to(&mut function).cast::<extern "C-unwind" fn(u64, u64, u64) -> u64>().read()(
            a, b, c,
        ),
    }
}

/// The name of the exported symbol around an address, and its bytes.
pub fn symbol_at(address: u64) -> Option<(String, Span)> {
    const RTLD_DL_SYMENT: c_int = 1;
    let (mut info, mut entry) = (libc::Dl_info::zeroed(), std::ptr::null_mut());
    // SAFETY: both results are live values, and the address is only compared.
    let found =
        unsafe { libc::dladdr1(address as *const c_void, &mut info, &mut entry, RTLD_DL_SYMENT) };
    let entry = Ptr::<libc::Elf64_Sym>::at(entry as u64).get().filter(|_| found != 0)?;
    Some((Ptr::at(info.dli_sname as u64).text(), Span::new(info.dli_saddr as u64, entry.st_size)))
}

pub fn same_module(a: u64, b: u64) -> bool {
    let mut same = false;
    each_module(|info, headers| {
        let holds = |address: u64| {
            headers.iter().any(|header| {
                address.wrapping_sub(info.dlpi_addr + header.p_vaddr) < header.p_memsz
            })
        };
        same |= holds(a) && holds(b);
    });
    same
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
