//! The loads and stores that translated code has made since the runtime last looked.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use c11trace_format::Span;

use crate::platform::arch::fiber;

/// Translated code stops once it has logged so many bytes. It tests that by the third byte of the count.
pub(super) const FULL: u64 = 1 << 16;
/// It tests at least once in each page of code, where an access takes two bytes or more.
pub(super) static ENTRIES: [AtomicU64; FULL as usize / 8 + 4096] = [const { AtomicU64::new(0) }; _];
/// The addresses of the next entry to write, and to read.
pub(super) static WRITTEN: AtomicU64 = AtomicU64::new(0);
pub(super) static READ: AtomicU64 = AtomicU64::new(0);

/// An entry: an address, then a byte for the size, then a byte for the [kind](Self::kind).
#[derive(Clone, Copy)]
pub struct Access(u64);

impl Access {
    pub const READS: u8 = 1;
    pub const WRITES: u8 = 2;
    /// Its address counts from the thread pointer.
    pub(super) const THREAD_LOCAL: u8 = 4;

    #[inline(always)]
    pub fn kind(self) -> u8 {
        (self.0 >> 56) as u8
    }

    /// Its address, if its kind is only to read or write.
    #[inline(always)]
    pub fn usual_address(self) -> u64 {
        self.0 & ((1 << 48) - 1)
    }

    /// The same with its size. An access that crosses a cache line is no atomic, and stands for its first byte.
    #[inline(always)]
    pub fn usual_span(self) -> Span {
        let (address, size) = (self.usual_address(), self.0 >> 48 & 0xFF);
        Span::new(address, if address % 64 + size > 64 { 1 } else { size })
    }

    pub fn span(self) -> Span {
        let base = if self.kind() & Self::THREAD_LOCAL != 0 { fiber::thread_pointer() } else { 0 };
        Self(self.0.wrapping_add(base) & ((1 << 47) - 1) | self.0 >> 48 << 48).usual_span()
    }
}

pub(super) fn start() -> u64 {
    ENTRIES.as_ptr() as u64
}

/// Empties it, which also puts off the next stop for its being full.
pub fn restart() {
    WRITTEN.store(start(), Relaxed);
    READ.store(start(), Relaxed);
}

pub fn is_full() -> bool {
    WRITTEN.load(Relaxed) >= start() + FULL
}

#[inline(always)]
pub fn has_news() -> bool {
    WRITTEN.load(Relaxed) != READ.load(Relaxed)
}

/// The new entries, which are the running thread's.
#[inline(always)]
pub fn take() -> impl Iterator<Item = Access> + Clone {
    let [from, to] = [&READ, &WRITTEN].map(|at| (at.load(Relaxed) - start()) as usize / 8);
    READ.store(WRITTEN.load(Relaxed), Relaxed);
    ENTRIES[from..to].iter().map(|entry| Access(entry.load(Relaxed)))
}
