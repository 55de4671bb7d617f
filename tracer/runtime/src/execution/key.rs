//! The names of the things that threads synchronise by, or wait for.

use c11trace_format::{ThreadId, limits};

/// Names an object, or a queue of waiting threads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Key(u64);

impl Key {
    const KIND: u32 = 56;

    #[inline(always)]
    pub fn at(address: u64) -> Self {
        Self(address)
    }

    /// A second object for the same address, such as the readers of a lock.
    pub fn beside(address: u64) -> Self {
        Self::other(1, address)
    }

    pub fn thread(thread: ThreadId) -> Self {
        Self::other(2, thread.0.into())
    }

    pub fn signal(number: i32) -> Self {
        Self::other(3, number as u64)
    }

    pub fn inode(number: u64) -> Self {
        Self::other(4, number)
    }

    /// An open file description with no inode of its own.
    pub fn description(number: i32) -> Self {
        Self::other(5, number as u64)
    }

    /// A fiber of the program's own.
    pub fn fiber(handle: u64) -> Self {
        Self::other(16, handle)
    }

    /// The writers or the readers of a lock that the program has annotated.
    pub fn annotated(address: u64, readers: bool) -> Self {
        Self::other(17 + u64::from(readers), address)
    }

    /// What some stores of uninstrumented code release.
    pub fn epoch(number: usize) -> Self {
        Self::other(24, number as u64)
    }

    /// Every socket whose other end is not known.
    pub const NETWORK: Self = Self::other(6, 0);
    /// The queue of threads that wait for descriptors, signals or child processes.
    pub const EXTERNAL: Self = Self::other(7, 0);

    /// The dynamic loader's lock.
    pub const LOADER: Self = Self::other(19, 0);

    /// The advisory locks on a file.
    pub fn file_lock(inode: u64) -> Self {
        Self::other(20, inode)
    }

    /// A barrier on every thread: what the others give to its caller, or what they get from it.
    pub fn barrier(from_caller: bool) -> Self {
        Self::other(21, from_caller.into())
    }

    /// One of the C++ library's global settings.
    pub fn setting(number: u64) -> Self {
        Self::other(22, number)
    }

    const fn other(kind: u64, number: u64) -> Self {
        Self(kind << Self::KIND | number & ((1 << Self::KIND) - 1))
    }

    /// The address in it, or 0.
    pub fn address(self) -> u64 {
        if matches!(self.0 >> Self::KIND, 0 | 1 | 17 | 18) { self.0 % limits::ADDRESSES } else { 0 }
    }
}
