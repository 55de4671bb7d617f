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

/// An entry's top 16 bits have the size and these.
pub(super) const READS: u16 = 1 << 8;
pub(super) const WRITES: u16 = 1 << 9;
pub(super) const THREAD_LOCAL: u16 = 1 << 10;

pub struct Access {
    pub span: Span,
    pub reads: bool,
    pub writes: bool,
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
pub fn take() -> impl Iterator<Item = Access> {
    let (written, thread_pointer) = (WRITTEN.load(Relaxed), fiber::thread_pointer());
    let [from, to] = [READ.swap(written, Relaxed), written].map(|at| (at - start()) as usize / 8);
    ENTRIES[from..to].iter().map(move |entry| {
        let entry = entry.load(Relaxed);
        let has = |flag: u16| (entry >> 48) as u16 & flag != 0;
        let address = entry.wrapping_add(if has(THREAD_LOCAL) { thread_pointer } else { 0 });
        let span = Span::new(address & ((1 << 47) - 1), entry >> 48 & 0xFF);
        Access { span, reads: has(READS), writes: has(WRITES) }
    })
}
