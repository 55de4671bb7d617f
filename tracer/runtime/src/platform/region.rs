//! Reserved address space, handed out in size classes. The arena and the program's heap each have one.

use super::pointer::Ptr;
use super::sys::{self, syscall};

/// Where the runtime's mappings would like to be. These are hints: the kernel may choose elsewhere.
/// Staying put makes addresses the same in every execution, and out of the way of the program's own.
pub mod layout {
    const GIB: u64 = 1 << 30;
    const BASE: u64 = 0x2000_0000_0000;
    pub const ARENA: u64 = BASE;
    pub const SHARED: u64 = BASE + 64 * GIB;
    pub const RESET: u64 = BASE + 68 * GIB;
    pub const STACKS: u64 = BASE + 72 * GIB;
    pub const LARGE_STACKS: u64 = BASE + 112 * GIB;
    pub const HEAP: u64 = BASE + 256 * GIB;
}

pub const PAGE: u64 = 4096;
/// Classes step by 16 bytes up to here, and by a quarter of a power of two from there.
const SMALL: u64 = 256;
const CLASSES: usize = 16 + 4 * 32;
/// A free block of this size gives its pages back to the kernel.
const LARGE: u64 = 1 << 20;

/// Maps zeroed memory that costs nothing until it is touched.
pub fn map(hint: u64, size: u64, more_flags: i32) -> Option<u64> {
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE | more_flags;
    u64::try_from(
        syscall!(unsafe SYS_mmap, hint, size, libc::PROT_READ | libc::PROT_WRITE, flags, -1, 0),
    )
    .ok()
}

/// The class for `size` bytes, and the size of its blocks.
#[inline]
pub fn class_of(size: u64) -> (usize, u64) {
    if size <= SMALL {
        let steps = size.div_ceil(16).max(1);
        return (steps as usize - 1, steps * 16);
    }
    let shift = (size - 1).ilog2() - 2;
    let quarters = ((size - 1) >> shift) + 1;
    (16 + 4 * (shift as usize - 6) + (quarters as usize - 5), quarters << shift)
}

/// Where a free block names the next of its class.
#[inline(always)]
fn link(block: u64) -> Ptr<u64> {
    // SAFETY: a region has mapped every block that it takes or is given.
    unsafe { Ptr::at(block) }
}

pub struct Region {
    start: u64,
    next: u64,
    end: u64,
    wanted: u64,
    /// Once this many bytes are handed out, the rest may have huge pages.
    small_pages: u64,
    /// For each class, a list of free blocks linked through their first words.
    free: [u64; CLASSES],
}

impl Region {
    pub const fn new(hint: u64, size: u64) -> Self {
        Self {
            start: hint,
            next: hint,
            end: hint,
            wanted: size,
            small_pages: size,
            free: [0; CLASSES],
        }
    }

    /// For memory that is used densely. A huge page costs a fraction of the faults that it spares.
    pub const fn with_huge_pages_after(self, bytes: u64) -> Self {
        Self { small_pages: bytes, ..self }
    }

    #[inline]
    pub fn contains(&self, address: u64) -> bool {
        self.used().contains(&address)
    }

    /// The addresses that have been handed out at some time.
    #[inline]
    pub fn used(&self) -> std::ops::Range<u64> {
        self.start..self.next
    }

    /// A block aligned to 16, and whether it is all zeros.
    #[inline]
    pub fn take(&mut self, size: u64) -> Option<(u64, bool)> {
        if size >= self.wanted {
            return None;
        }
        let (class, size) = class_of(size);
        let block = self.free[class];
        if block != 0 {
            self.free[class] = link(block).read();
            return Some((block, false));
        }
        self.prepare();
        let block = self.next;
        if block - self.start > self.small_pages {
            self.allow_huge_pages();
        }
        (size <= self.end - block).then(|| {
            self.next += size;
            (block, true)
        })
    }

    /// Reserves the addresses, unless that has been done.
    #[inline]
    pub fn prepare(&mut self) {
        if self.start == self.end {
            self.reserve();
        }
    }

    /// Takes back a block that was taken with this size.
    #[inline]
    pub fn give(&mut self, block: u64, size: u64) {
        let (class, size) = class_of(size);
        if size >= LARGE {
            let inner = (block + PAGE).next_multiple_of(PAGE);
            syscall!(unsafe SYS_madvise, inner, size / PAGE * PAGE - 2 * PAGE, libc::MADV_DONTNEED);
        }
        link(block).write(std::mem::replace(&mut self.free[class], block));
    }

    #[cold]
    fn allow_huge_pages(&mut self) {
        let start = self.next.next_multiple_of(PAGE);
        syscall!(unsafe SYS_madvise, start, self.end - start, libc::MADV_HUGEPAGE);
        self.small_pages = u64::MAX;
    }

    /// Settles for less under a limit on address space.
    #[cold]
    fn reserve(&mut self) {
        let mut sizes = (0..7).map(|step| self.wanted >> (2 * step));
        let Some((start, size)) = sizes.find_map(|size| Some((map(self.start, size, 0)?, size)))
        else {
            // There is no memory with which to format a message.
            let _ = std::io::Write::write_all(
                &mut sys::Descriptor(2),
                b"c11trace: cannot reserve memory; raise its limits (ulimit -v and ulimit -d)\n",
            );
            sys::exit(2)
        };
        // A huge page would make every execution clear or copy two megabytes.
        syscall!(unsafe SYS_madvise, start, size, libc::MADV_NOHUGEPAGE);
        (self.start, self.next, self.end) = (start, start, start + size);
    }
}
