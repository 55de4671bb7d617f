//! `malloc` and its kin, and mappings. What the runtime's own calls allocate comes from its arena.

use std::ffi::{c_int, c_long};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use c11trace_format::{Span, limits};

use crate::execution::driver::mode::News;
use crate::execution::{Entry, Execution, Phase, heap};
use crate::platform::arena;
use crate::platform::pointer::Ptr;
use crate::platform::region::PAGE;
use crate::platform::sys::{self, Call, syscall, to_libc};

/// The `free` and `realloc` of a prebuilt allocator, for the blocks that it makes itself, or 0.
pub static FOREIGN_FREE: AtomicU64 = AtomicU64::new(0);
pub static FOREIGN_REALLOC: AtomicU64 = AtomicU64::new(0);

/// Allocating does not start the runtime, since the loader does it before anything is ready.
fn enter() -> Result<Option<Entry>, InRuntime> {
    if Phase::now() == Phase::Unstarted {
        Ok(None)
    } else {
        Entry::new().map(Some).ok_or(InRuntime)
    }
}

struct InRuntime;

pub fn block_at(address: u64) -> Ptr {
    // SAFETY: an allocator has given it out.
    unsafe { Ptr::at(address) }
}

pub fn allocate(size: usize, alignment: usize, zeroed: bool) -> Ptr {
    let Ok(mut entry) = enter() else { return block_at(arena::malloc(size, alignment)) };
    entry.iter_mut().for_each(|rt| rt.tell(News::Allocating));
    let Some(span) = heap::allocate(size, alignment, zeroed) else { return failure(libc::ENOMEM) };
    if let Some(mut rt) = entry {
        let (pc, caller) = (rt.site(), rt.caller.pc());
        rt.allocated(pc, span);
        rt.foreign.prebuilt().watch_for_loading(caller);
    }
    block_at(span.address)
}

fn failure(why: c_int) -> Ptr {
    sys::errno().write(why);
    Ptr::NULL
}

pub fn aligned(alignment: usize, size: usize) -> Ptr {
    alignment
        .checked_next_power_of_two()
        .map_or_else(|| failure(libc::EINVAL), |alignment| allocate(size, alignment, false))
}

pub fn posix_memalign(result: Ptr<Ptr>, alignment: usize, size: usize) -> c_int {
    if !alignment.is_power_of_two() || alignment < 8 {
        return libc::EINVAL;
    }
    let block = sys::keeping_errno(|| aligned(alignment, size));
    if block.is_null() {
        return libc::ENOMEM;
    }
    result.write(block);
    0
}

pub fn is_the_runtimes(block: u64) -> bool {
    heap::find(block).is_some() || arena::size_of_block(block).is_some()
}

/// The function of a prebuilt allocator that must deal with a block, if it is that allocator's.
#[inline]
fn foreign(function: &AtomicU64, block: Ptr) -> Option<extern "C" fn(Ptr, usize) -> Ptr> {
    let mut address = function.load(Relaxed);
    (address != 0 && !is_the_runtimes(block.address())).then(|| Ptr::to(&mut address).cast().read())
}

pub fn usable_size(block: Ptr) -> usize {
    if block.is_null() { 0 } else { size_of(block) }
}

fn size_of(block: Ptr) -> usize {
    let size = heap::find(block.address()).map(|span| span.size as usize);
    size.or_else(|| arena::size_of_block(block.address())).unwrap_or_else(|| {
        sys::say(&format!(
            "{:#x} was freed or resized, but is not the start of a heap block",
            block.address()
        ));
        std::process::abort()
    })
}

pub fn free(block: Ptr) {
    if block.is_null() {
        return;
    }
    if let Some(free) = foreign(&FOREIGN_FREE, block) {
        free(block, 0);
        return;
    }
    let span = block.span(size_of(block));
    if heap::find(block.address()).is_none() {
        return arena::free(block.address());
    }
    let mut entry = enter();
    if let Ok(Some(rt)) = &mut entry {
        let (pc, library) = (rt.site(), !rt.called_by_program());
        rt.forget_own_blocks(span);
        rt.freed(pc, span, library);
    }
    heap::free(block.address());
}

pub fn resize(block: Ptr, size: usize) -> Ptr {
    if block.is_null() {
        return allocate(size, 1, false);
    }
    if size == 0 {
        free(block);
        return Ptr::NULL;
    }
    if let Some(realloc) = foreign(&FOREIGN_REALLOC, block) {
        return realloc(block, size);
    }
    let old = size_of(block);
    if let Ok(Some(mut rt)) = enter()
        && heap::find(block.address()).is_some()
        && heap::grow(block.address(), size)
    {
        let (pc, library) = (rt.site(), !rt.called_by_program());
        rt.forget_own_blocks(block.span(old));
        rt.freed(pc, block.span(old), library);
        rt.allocated(pc, block.span(size));
        return block;
    }
    move_to(block, allocate(size, 1, false), size)
}

/// Moves a block's contents to a new one of `size` bytes, unless that could not be allocated.
pub fn move_to(block: Ptr, moved: Ptr, size: usize) -> Ptr {
    if !moved.is_null() {
        moved.copy_from(block, size_of(block).min(size));
        free(block);
    }
    moved
}

/// A system call that maps `size` bytes or unmaps them, after which they have no past. Entering has finished
/// any volatile access there, while the memory still existed.
pub fn remapped(rt: &mut Entry, call: Call, size: u64) -> isize {
    // SAFETY: the program makes this call.
    let result = unsafe { sys::call(call) };
    if result >= 0 {
        let start = if call.0 == libc::SYS_munmap { call.1[0] } else { result as u64 };
        let (pc, span) = (rt.site(), Span::new(start, size.next_multiple_of(PAGE)));
        rt.forget_own_blocks(span);
        rt.refresh_memory(pc, span);
    }
    result
}

/// `mprotect` and `pkey_mprotect`, the system calls.
///
/// Taking write access from a page in use makes the kernel interrupt each processor that runs one of the
/// process's threads. Programs do that to one page where they lack `membarrier`.
pub fn protect(rt: &mut Entry, call @ Call(_, [start, size, rights, ..]): Call) -> isize {
    if rights as c_int & libc::PROT_WRITE == 0
        && start.checked_add(size).is_some_and(|end| end <= limits::ADDRESSES)
    {
        let mut is_resident = 0u8;
        if (1..=PAGE).contains(&size) && rt.threads.created() > 1 {
            syscall!(unsafe SYS_mincore, start, size, Ptr::to(&mut is_resident));
        }
        if is_resident & 1 != 0 {
            rt.fence_every_thread();
        }
        let Execution { atomics, trace, .. } = &mut **rt;
        atomics.freeze(Span::new(start, size.next_multiple_of(PAGE)), trace);
    }
    // SAFETY: the program makes this call.
    unsafe { sys::call(call) }
}

/// Every kind of barrier is there, and needs no registration.
pub fn membarrier(rt: &mut Entry, command: c_int) -> isize {
    use libc::{
        MEMBARRIER_CMD_GLOBAL as GLOBAL, MEMBARRIER_CMD_GLOBAL_EXPEDITED as EXPEDITED,
        MEMBARRIER_CMD_PRIVATE_EXPEDITED as PRIVATE,
        MEMBARRIER_CMD_PRIVATE_EXPEDITED_SYNC_CORE as SYNC_CORE,
    };
    const BARRIERS: c_int = GLOBAL | EXPEDITED | PRIVATE | SYNC_CORE;
    // The bit after each but the first registers for it.
    const COMMANDS: c_int = BARRIERS | (BARRIERS & !GLOBAL) << 1;
    match command {
        libc::MEMBARRIER_CMD_QUERY => return COMMANDS as isize,
        _ if command.count_ones() != 1 || command & COMMANDS == 0 => {
            return sys::error(libc::EINVAL);
        }
        _ if command & BARRIERS != 0 && rt.threads.created() > 1 => rt.fence_every_thread(),
        _ => {}
    }
    0
}

/// The C function for a system call. It does not start the runtime either.
fn by_table(number: c_long, arguments: &[u64]) -> isize {
    let call = Call::new(number, arguments);
    to_libc(match enter() {
        Ok(Some(mut rt)) => super::system_calls::make(&mut rt, call),
        // SAFETY: the program makes this call.
        _ => unsafe { sys::call(call) },
    })
}

hook! {
    ["malloc"] fn(size: usize) -> Ptr {
        allocate(size, 1, false)
    }
    ["calloc"] fn(count: usize, size: usize) -> Ptr {
        allocate(count.saturating_mul(size), 1, true)
    }
    ["realloc"] fn(block: Ptr, size: usize) -> Ptr {
        resize(block, size)
    }
    ["reallocarray"] fn(block: Ptr, count: usize, size: usize) -> Ptr {
        resize(block, count.saturating_mul(size))
    }
    ["free"] fn(block: Ptr) {
        free(block);
    }
    ["aligned_alloc", "memalign"] fn(alignment: usize, size: usize) -> Ptr {
        aligned(alignment, size)
    }
    ["posix_memalign"] fn(result: Ptr<Ptr>, alignment: usize, size: usize) -> c_int {
        posix_memalign(result, alignment, size)
    }
    ["valloc", "pvalloc"] fn(size: usize) -> Ptr {
        aligned(PAGE as usize, size.checked_next_multiple_of(PAGE as usize).unwrap_or(size))
    }
    ["malloc_usable_size"] fn(block: Ptr) -> usize {
        usable_size(block)
    }

    ["mmap", "mmap64"] fn(hint: u64, size: u64, rights: c_int, flags: c_int, descriptor: c_int, offset: u64) -> isize {
        by_table(libc::SYS_mmap, &[hint, size, rights as u64, flags as u64, descriptor as u64, offset])
    }
    ["mremap"] fn(old: u64, old_size: u64, size: u64, flags: c_int, wanted: u64) -> isize {
        by_table(libc::SYS_mremap, &[old, old_size, size, flags as u64, wanted])
    }
    ["munmap"] fn(start: u64, size: u64) -> c_int {
        by_table(libc::SYS_munmap, &[start, size]) as c_int
    }
    ["mprotect"] fn(start: u64, size: u64, rights: c_int) -> c_int {
        by_table(libc::SYS_mprotect, &[start, size, rights as u64]) as c_int
    }

    // ThreadSanitizer's `allocator_interface.h`.
    ["__sanitizer_get_ownership"] fn(block: Ptr) -> c_int {
        heap::find(block.address()).is_some().into()
    }
    ["__sanitizer_get_allocated_size", "__sanitizer_get_allocated_size_fast"] fn(block: Ptr) -> usize {
        heap::find(block.address()).map_or(0, |span| span.size as usize)
    }
    ["__sanitizer_get_estimated_allocated_size"] fn(size: usize) -> usize {
        size
    }
}
