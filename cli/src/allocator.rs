//! The system's allocator, but for large blocks, which get mappings of huge pages.
//!
//! Those are the analyzer's tables, which it fills densely and looks into at random. In a virtual machine
//! their page faults and misses of the TLB are otherwise up to half of an analysis.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ffi::c_void;
use std::ptr::null_mut;

use rustix::mm::{
    Advice, MapFlags, MremapFlags, ProtFlags, madvise, mmap_anonymous, mremap, munmap,
};

const HUGE_PAGE: usize = 2 << 20;

pub struct HugePages;

/// The length of a block's own mapping, if it has one.
fn mapped_length(layout: Layout) -> Option<usize> {
    (layout.size() >= HUGE_PAGE && layout.align() <= 4096)
        .then(|| layout.size().next_multiple_of(HUGE_PAGE))
}

fn map(length: usize) -> *mut u8 {
    let rights = ProtFlags::READ | ProtFlags::WRITE;
    // SAFETY: the kernel chooses the place, and the advice changes no contents.
    unsafe {
        let block = mmap_anonymous(null_mut(), length, rights, MapFlags::PRIVATE);
        block
            .inspect(|&block| _ = madvise(block, length, Advice::LinuxHugepage))
            .map_or(null_mut(), <*mut c_void>::cast)
    }
}

// SAFETY: a block's layout says whether it is the system's or a mapping, which is zeroed and aligned.
unsafe impl GlobalAlloc for HugePages {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises.
        mapped_length(layout).map_or_else(|| unsafe { System.alloc(layout) }, map)
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises.
        mapped_length(layout).map_or_else(|| unsafe { System.alloc_zeroed(layout) }, map)
    }

    unsafe fn realloc(&self, block: *mut u8, old: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller's promises, by which the new layout is valid and the block has the old one.
        unsafe {
            let new = Layout::from_size_align_unchecked(size, old.align());
            match (mapped_length(old), mapped_length(new)) {
                (None, None) => System.realloc(block, old, size),
                (Some(from), Some(to)) => mremap(block.cast(), from, to, MremapFlags::MAYMOVE)
                    .map_or(null_mut(), <*mut c_void>::cast),
                _ => {
                    let moved = self.alloc(new);
                    if !moved.is_null() {
                        moved.copy_from_nonoverlapping(block, size.min(old.size()));
                        self.dealloc(block, old);
                    }
                    moved
                }
            }
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's promises.
        unsafe {
            match mapped_length(layout) {
                Some(length) => _ = munmap(block.cast(), length),
                None => System.dealloc(block, layout),
            }
        }
    }
}
