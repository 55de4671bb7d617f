//! The runtime's own memory, apart from the program's so that it cannot change the program's addresses.

use std::alloc::{GlobalAlloc, Layout};

use super::pointer::Ptr;
use super::region::{Region, layout};

local! {
    unsafe static ARENA: Region = Region::new(layout::ARENA, 64 << 30).with_huge_pages_after(12 << 20);
}

const ALIGNMENT: usize = 16;

struct Arena;

#[global_allocator]
static ALLOCATOR: Arena = Arena;

#[inline(always)]
fn own(address: u64) -> Ptr {
    // SAFETY: this module asks only for addresses in the arena.
    unsafe { Ptr::at(address) }
}

#[inline]
fn take(size: usize, zeroed: bool) -> u64 {
    let Some((block, fresh)) = ARENA.with(|arena| arena.take(size as u64)) else { return 0 };
    if zeroed && !fresh {
        own(block).fill(0, size);
    }
    block
}

#[inline]
fn allocate(layout: Layout, zeroed: bool) -> *mut u8 {
    let block = if layout.align() <= ALIGNMENT {
        take(layout.size(), zeroed)
    } else {
        malloc(layout.size(), layout.align())
    };
    own(block).raw()
}

// SAFETY: a region hands out each block once, at least as large as was asked and aligned to 16.
unsafe impl GlobalAlloc for Arena {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        allocate(layout, false)
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        allocate(layout, true)
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        if layout.align() <= ALIGNMENT {
            ARENA.with(|arena| arena.give(block as u64, layout.size() as u64));
        } else {
            free(block as u64);
        }
    }
}

/// What precedes a block from [`malloc`]: where it was taken, and with what size.
fn header(block: u64) -> Ptr<[u64; 2]> {
    own(block - 16).cast()
}

/// Zeroed memory for C code that the runtime calls, which frees without giving a size.
pub fn malloc(size: usize, alignment: usize) -> u64 {
    let whole = size.max(1).saturating_add(alignment.max(ALIGNMENT));
    let start = take(whole, true);
    if start == 0 {
        return 0;
    }
    let block = (start + 16).next_multiple_of(alignment.max(ALIGNMENT) as u64);
    header(block).write([start, whole as u64]);
    block
}

pub fn free(block: u64) {
    let [start, size] = header(block).read();
    ARENA.with(|arena| arena.give(start, size));
}

/// The size of a block from [`malloc`]. `None` if the address is not the arena's.
pub fn size_of_block(block: u64) -> Option<usize> {
    let [start, size] = ARENA.with(|arena| arena.contains(block)).then(|| header(block).read())?;
    Some((start + size - block) as usize)
}
