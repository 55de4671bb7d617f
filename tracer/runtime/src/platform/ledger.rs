//! What a process has left in the kernel since some moment, for as long as that is little.
//!
//! The ledger knows three kinds of system call: those that leave nothing which a fork would not share
//! anyway, those that it can undo, and those whose answers tie the process to one execution. None of
//! them blocks for long. It allocates nothing, as the allocator's own calls come through it.

use std::ffi::c_int;

use super::pointer::{Piece, Ptr, Zeroed};
use super::region::PAGE;
use super::signal::KernelAction;
use super::sys::{self, Call, syscall};

const MOST_MAPPINGS: usize = 64;
const MOST_ACTIONS: usize = 16;
const JOURNAL_BYTES: usize = 64 << 10;

/// A call whose maker vouches for its arguments.
#[derive(Clone, Copy)]
struct Vouched(Call);

impl Vouched {
    fn make(self) -> isize {
        // SAFETY: the promise that `Ledger::enter` was given.
        unsafe { sys::call_directly(self.0) }
    }

    fn pointer<T>(self, argument: usize) -> Ptr<T> {
        // SAFETY: likewise.
        unsafe { Ptr::at(self.0.1[argument]) }
    }
}

/// What has become of a call that is accounted for.
pub enum Entered {
    Made(isize),
    /// It is yet to be made. A signal that it raises then finds the ledger free.
    Harmless,
}

/// A list with no allocation.
struct List<T, const N: usize> {
    length: usize,
    items: [T; N],
}

impl<T: Copy, const N: usize> List<T, N> {
    fn items(&self) -> &[T] {
        &self.items[..self.length]
    }

    fn room(&self) -> usize {
        N - self.length
    }

    /// It must have the room.
    fn add(&mut self, items: &[T]) {
        self.items[self.length..][..items.len()].copy_from_slice(items);
        self.length += items.len();
    }
}

/// Something that each later execution from a snapshot must see again.
pub enum Record<'a> {
    /// What was written to stdout or stderr.
    Output(c_int, &'a [u8]),
    /// A path with its NUL, and its [`version`] when it was looked at.
    File(&'a [u8], u64),
}

/// A record's descriptor or 0, its length, and a file's version.
const RECORD_HEAD: usize = 13;

#[repr(C)]
pub struct Ledger {
    hidden: c_int,
    /// Whether it has learnt or used up something that the next execution would not.
    pub is_particular: bool,
    /// Whether pages have been given back to the kernel, which changes them with no page fault.
    pub has_dropped_pages: bool,
    /// The bytes that it has written to stdout and to stderr. All ones if too many, or if it has used stdin.
    pub output_bytes: [u16; 2],
    /// A bit for each file that it has open for reading.
    opened: u32,
    /// The start and end of what it has mapped.
    mapped: List<[u64; 2], MOST_MAPPINGS>,
    /// The signals whose actions it has changed, each with the one before.
    actions: List<(c_int, KernelAction), MOST_ACTIONS>,
    journal: List<u8, JOURNAL_BYTES>,
}

/// A digest of what a path leads to, which changes when that does, and its type or 0.
pub fn version(path: Ptr) -> (u64, u32) {
    let mut status = libc::stat::zeroed();
    let result = syscall!(unsafe direct SYS_stat, path, Ptr::to(&mut status));
    let libc::stat { st_ino, st_size, st_ctime, st_ctime_nsec, st_mode, .. } = status;
    let facts = (result, st_ino, st_size, st_ctime, st_ctime_nsec);
    (std::hash::BuildHasher::hash_one(&rustc_hash::FxBuildHasher, facts), st_mode & libc::S_IFMT)
}

/// The records in the bytes of a journal.
pub fn records(mut journal: &[u8]) -> impl Iterator<Item = Record<'_>> {
    std::iter::from_fn(move || {
        let (&[descriptor], rest) = journal.split_first_chunk()?;
        let (length, rest) = rest.split_first_chunk()?;
        let (version, rest) = rest.split_first_chunk()?;
        let bytes;
        (bytes, journal) = rest.split_at(u32::from_ne_bytes(*length) as usize);
        Some(match descriptor {
            0 => Record::File(bytes, u64::from_ne_bytes(*version)),
            _ => Record::Output(descriptor.into(), bytes),
        })
    })
}

impl Ledger {
    pub const EMPTY: Self = Self {
        hidden: 0,
        is_particular: false,
        has_dropped_pages: false,
        output_bytes: [0; 2],
        opened: 0,
        mapped: List { length: 0, items: [[0; 2]; _] },
        actions: List { length: 0, items: [(0, [0; 4]); _] },
        journal: List { length: 0, items: [0; _] },
    };

    /// Starts afresh. No call on the descriptor `hidden` can be accounted for.
    pub fn clear(&mut self, hidden: c_int) {
        (self.hidden, self.opened, self.output_bytes) = (hidden, 0, [0; 2]);
        (self.is_particular, self.has_dropped_pages) = (false, false);
        (self.mapped.length, self.actions.length, self.journal.length) = (0, 0, 0);
    }

    /// The bytes of its [`records`], if forks of the process could each stand for a whole execution.
    pub fn journal(&self) -> Option<&[u8]> {
        (!self.is_particular && self.opened == 0).then(|| self.journal.items())
    }

    /// Takes back all that the process has left.
    pub fn undo(&mut self) {
        for descriptor in (0..32).filter(|descriptor: &c_int| self.opened >> descriptor & 1 != 0) {
            syscall!(unsafe direct SYS_close, descriptor);
        }
        for &[start, end] in self.mapped.items() {
            syscall!(unsafe direct SYS_munmap, start, end - start);
        }
        for &(signal, mut action) in self.actions.items() {
            syscall!(unsafe direct SYS_rt_sigaction, signal, Ptr::to(&mut action), 0, 8);
        }
    }

    /// Gives nothing for a call that it cannot account for.
    ///
    /// # Safety
    /// As for [`sys::call`].
    #[allow(non_upper_case_globals)]
    pub unsafe fn enter(&mut self, call: Call) -> Option<Entered> {
        use self::Entered::{Harmless, Made};
        use libc::*;
        let (Call(number, [a, b, c, d, ..]), call) = (call, Vouched(call));
        let (descriptor, is_here) = (a as c_int, a as c_int == AT_FDCWD);
        let is_own = (0..32).contains(&descriptor) && self.opened >> descriptor & 1 != 0;
        let is_harmless = match number {
            SYS_write | SYS_writev if matches!(descriptor, 1 | 2) => {
                return Some(Made(self.write(call)));
            }
            SYS_mmap => return self.map(call).map(Made),
            SYS_munmap if self.has_mapped(a, b) => return Some(Made(self.unmap(call))),
            SYS_open => return self.open(call, call.pointer(0), b).map(Made),
            SYS_openat if is_here => return self.open(call, call.pointer(1), c).map(Made),
            SYS_close if is_own => {
                self.opened &= !(1 << descriptor);
                true
            }
            SYS_read | SYS_readv | SYS_pread64 | SYS_lseek if descriptor == 0 && !is_own => {
                self.output_bytes = [u16::MAX; 2];
                self.learn()
            }
            SYS_read | SYS_readv | SYS_pread64 | SYS_lseek => is_own,
            SYS_newfstatat if is_here => d == 0 && self.look_at(call.pointer(1)).is_some(),
            SYS_stat | SYS_access => self.look_at(call.pointer(0)).is_some(),
            SYS_newfstatat => {
                descriptor != self.hidden && b != 0 && call.pointer::<u8>(1).read() == 0
            }
            SYS_fstat => descriptor != self.hidden,
            SYS_ioctl => descriptor != self.hidden && matches!(b, TCGETS | TCGETS2 | TIOCGWINSZ),
            SYS_fcntl => descriptor != self.hidden && matches!(b as c_int, F_GETFD | F_GETFL),
            SYS_poll => c == 0,
            SYS_ppoll => c != 0 && d == 0 && call.pointer::<[u64; 2]>(2).read() == [0; 2],
            SYS_mincore => true,
            SYS_mprotect => self.has_mapped(a, b),
            SYS_madvise => {
                self.has_dropped_pages |= c as c_int == MADV_DONTNEED;
                matches!(c as c_int, MADV_DONTNEED | MADV_HUGEPAGE | MADV_NOHUGEPAGE)
            }
            SYS_rt_sigaction => self.keep_action(a as c_int),
            // These are how `abort` works. The kernel's mask is empty between calls.
            SYS_rt_sigprocmask => a as c_int == SIG_UNBLOCK && c == 0,
            SYS_tgkill => b as c_int == sys::pid() && c as c_int == SIGABRT,
            SYS_futex => b as c_int == FUTEX_WAKE | FUTEX_PRIVATE_FLAG,
            SYS_prlimit64 => a == 0 && c == 0,
            SYS_getpid | SYS_gettid | SYS_getppid | SYS_getrandom | SYS_clock_gettime => {
                self.learn()
            }
            SYS_getuid
            | SYS_geteuid
            | SYS_getgid
            | SYS_getegid
            | SYS_uname
            | SYS_getcwd
            | SYS_getrlimit
            | SYS_sched_getaffinity
            | SYS_sched_yield
            | SYS_sysinfo
            | SYS_process_vm_readv => true,
            _ => false,
        };
        is_harmless.then_some(Harmless)
    }

    fn learn(&mut self) -> bool {
        self.is_particular = true;
        true
    }

    fn record(&mut self, descriptor: u8, version: u64, start: Ptr, length: usize) {
        self.is_particular |= self.journal.room() < RECORD_HEAD + length;
        if !self.is_particular {
            self.journal.add(&[descriptor]);
            self.journal.add(&(length as u32).to_ne_bytes());
            self.journal.add(&version.to_ne_bytes());
            Ptr::to_slice(&mut self.journal.items)
                .add(self.journal.length)
                .copy_from(start, length);
            self.journal.length += length;
        }
    }

    fn write(
        &mut self,
        call @ Vouched(Call(number, [descriptor, _, count, ..])): Vouched,
    ) -> isize {
        let result = call.make();
        self.is_particular |= result < 0;
        let total = &mut self.output_bytes[descriptor as usize - 1];
        *total = total.saturating_add(result.try_into().unwrap_or(u16::MAX));
        let (mut left, mut whole) =
            (result.max(0) as usize, Piece(call.pointer(1), count as usize));
        let mut piece =
            if number == libc::SYS_write { Ptr::to(&mut whole) } else { call.pointer(1) };
        while left > 0 {
            let Piece(start, length) = piece.read();
            let length = left.min(length);
            self.record(descriptor as u8, 0, start, length);
            (left, piece) = (left - length, piece.add(1));
        }
        result
    }

    /// Gives the type of the file, or 0 if there is none. `None` if it is not to be looked at.
    fn look_at(&mut self, path: Ptr) -> Option<u32> {
        if syscall!(unsafe direct SYS_access, path, libc::F_OK) == sys::error(libc::EFAULT) {
            return None;
        }
        let ((version, kind), length) = (version(path), path.length(usize::MAX));
        let is_under = |folder: &[u8]| (0..).zip(folder).all(|(at, &it)| path.add(at).read() == it);
        // The C library finds the main thread's stack there, and the runtime finds shared memory.
        if is_under(b"/proc/self/maps\0") {
            return Some(kind);
        }
        self.record(0, version, path, length + 1);
        (!is_under(b"/proc/") && !is_under(b"/dev/")).then_some(kind)
    }

    fn open(&mut self, call: Vouched, path: Ptr, flags: u64) -> Option<isize> {
        let only_reads = flags as c_int & (libc::O_ACCMODE | libc::O_CREAT | libc::O_TRUNC) == 0;
        if !only_reads || !matches!(self.look_at(path)?, 0 | libc::S_IFREG) {
            return None;
        }
        let result = call.make();
        if result >= 32 {
            syscall!(unsafe direct SYS_close, result);
            return None;
        }
        self.opened |= u32::try_from(result).map_or(0, |descriptor| 1 << descriptor);
        Some(result)
    }

    fn has_mapped(&self, start: u64, size: u64) -> bool {
        let holds = |&[from, to]: &[u64; 2]| (from..to).contains(&start) && size <= to - start;
        self.mapped.items().iter().any(holds)
    }

    fn map(
        &mut self,
        call @ Vouched(Call(_, [start, size, _, flags, ..])): Vouched,
    ) -> Option<isize> {
        use libc::{MAP_ANONYMOUS, MAP_DENYWRITE, MAP_FIXED, MAP_NORESERVE, MAP_STACK};
        let flags = flags as c_int & !(MAP_ANONYMOUS | MAP_DENYWRITE | MAP_NORESERVE | MAP_STACK);
        if flags == libc::MAP_PRIVATE | MAP_FIXED && self.has_mapped(start, size) {
            return Some(call.make());
        }
        if flags != libc::MAP_PRIVATE || self.mapped.room() == 0 {
            return None;
        }
        let result = call.make();
        if let Ok(start) = u64::try_from(result) {
            self.mapped.add(&[[start, start + size.next_multiple_of(PAGE)]]);
        }
        Some(result)
    }

    /// A mapping that goes only in part stays on the list whole. Nothing else comes to lie in the gap
    /// but later mappings, which are undone too.
    fn unmap(&mut self, call @ Vouched(Call(_, [start, size, ..])): Vouched) -> isize {
        let result = call.make();
        let whole = [start, start + size.next_multiple_of(PAGE)];
        if let Some(at) = self.mapped.items().iter().position(|&it| result == 0 && it == whole) {
            self.mapped.length -= 1;
            self.mapped.items.swap(at, self.mapped.length);
        }
        result
    }

    /// A server needs its own actions for these two.
    fn keep_action(&mut self, signal: c_int) -> bool {
        if self.actions.items().iter().any(|&(kept, _)| kept == signal) {
            return true;
        }
        let fits = self.actions.room() > 0 && !matches!(signal, libc::SIGSYS | libc::SIGCHLD);
        if fits {
            let mut action = KernelAction::default();
            syscall!(unsafe direct SYS_rt_sigaction, signal, 0, Ptr::to(&mut action), 8);
            self.actions.add(&[(signal, action)]);
        }
        fits
    }
}
