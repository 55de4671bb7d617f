//! Resets a process in place: puts its memory and registers back as they were at a mark.
//!
//! The process is a fork, so its first write to any page is a page fault. While the count of those
//! stands still, the pages to copy back are the same as last time. When it moves, the
//! [`Pagemap`] tells which they are now. All that this module keeps is in one mapping that is not
//! reset, and it works on a stack there, with no allocation.

use std::ffi::c_int;
use std::ops::Range;

use super::arch::fiber::{self, Suspended};
use super::arch::{self, FloatingPoint};
use super::pagemap::Pagemap;
use super::pointer::{Ptr, Zeroed};
use super::region::{PAGE, layout};
use super::sys::syscall;
use super::{loader, procfs};

/// A process that has more pages than this, or has written more, is cheaper to fork.
const MOST_PAGES: usize = 1 << 16;
const MOST_WRITTEN: usize = 1 << 14;
const MOST_RANGES: usize = 2048;
const STACK_BYTES: usize = 128 << 10;

#[derive(Clone, Copy)]
struct Page {
    address: u64,
    /// Which of the copies is its own.
    copy: u32,
    is_written: bool,
    /// Whether the latest scan found it as the parent has it.
    is_shared: bool,
}

/// Pages that follow one another, as their copies do.
#[derive(Clone, Copy)]
struct Run {
    address: u64,
    copy: u32,
    pages: u32,
}

/// Zeros are valid for every field.
#[repr(C, align(4096))]
struct Mark {
    floating_point: FloatingPoint,
    marked: Suspended,
    /// The exit status for which the process is being reset.
    status: c_int,
    /// The count of page faults after the last reset, or 0 if a scan is due anyway.
    faults: u64,
    range_count: usize,
    page_count: usize,
    run_count: usize,
    /// The memory that is private and may be written.
    ranges: [[u64; 2]; MOST_RANGES],
    /// What a reset copies.
    runs: [Run; MOST_WRITTEN],
    /// In order of address.
    pages: [Page; MOST_PAGES],
    stack: Stack,
    copies: [PageBytes; MOST_PAGES],
}

#[repr(align(16))]
struct Stack(#[allow(dead_code)] [u8; STACK_BYTES]);

#[repr(align(4096))]
struct PageBytes(#[allow(dead_code)] [u8; PAGE as usize]);

/// The mapping must be there, and no other reference to it in use.
fn the_mark() -> &'static mut Mark {
    // SAFETY: only the functions of this module use it, one at a time.
    unsafe { &mut *Ptr::at(layout::RESET).raw() }
}

/// How [`mark`] returns.
pub enum Marked {
    Refused,
    Made,
    /// The process was about to exit with this status. Every signal is blocked.
    Reset(c_int),
}

/// Makes the mark, to which each [`reset`] returns.
pub fn mark() -> Marked {
    let rights = libc::PROT_READ | libc::PROT_WRITE;
    let flags =
        libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE | libc::MAP_FIXED_NOREPLACE;
    let ranges = writable_ranges();
    // The kernel may gather pages into a huge one at any time, and that one is writable.
    let fits = (1..=MOST_RANGES).contains(&ranges.len())
        && syscall!(unsafe direct SYS_prctl, libc::PR_SET_THP_DISABLE, 1, 0, 0, 0) == 0
        && syscall!(unsafe direct SYS_mmap, layout::RESET, size_of::<Mark>(), rights, flags, -1, 0)
            >= 0;
    if !fits {
        return Marked::Refused;
    }
    let mark = the_mark();
    mark.ranges[..ranges.len()].copy_from_slice(&ranges);
    (mark.range_count, mark.status) = (ranges.len(), -1);
    mark.floating_point.save();
    run_aside(keep_pages, &raw mut mark.marked);
    match the_mark() {
        Mark { page_count: 0, .. } => {
            unmark();
            Marked::Refused
        }
        Mark { status: -1, .. } => Marked::Made,
        Mark { status, .. } => Marked::Reset(*status),
    }
}

/// Gives up the mark.
pub fn unmark() {
    syscall!(unsafe direct SYS_munmap, layout::RESET, size_of::<Mark>());
    syscall!(unsafe direct SYS_prctl, libc::PR_SET_THP_DISABLE, 0, 0, 0, 0);
}

/// Goes back to the mark, or else exits. The mappings must be as they were there, but for the growth of
/// the stack, and every signal must be blocked.
pub fn reset(status: c_int, has_dropped_pages: bool) -> ! {
    let mark = the_mark();
    mark.status = status;
    mark.faults *= u64::from(!has_dropped_pages);
    run_aside(put_back, &mut Suspended::default());
    unreachable!("nothing comes back to a process's end")
}

fn writable_ranges() -> Vec<[u64; 2]> {
    let (mut ranges, mut last_end) = (Vec::<[u64; 2]>::new(), 0);
    for mapping in procfs::mappings() {
        let is_stack = mapping.range.contains(&loader::auxiliary(libc::AT_EXECFN));
        let start = if is_stack { last_end } else { mapping.range.start };
        last_end = mapping.range.end;
        match ranges.last_mut() {
            _ if !mapping.writable || mapping.shared => {}
            Some([_, end]) if *end == start => *end = last_end,
            _ => ranges.push([start, last_end]),
        }
    }
    ranges
}

fn run_aside(body: extern "C-unwind" fn() -> !, place: *mut Suspended) {
    let mark = the_mark();
    let top = Ptr::to(&mut mark.stack).add(1).address();
    // SAFETY: the place is the caller's, the fiber is new, and no reference is used afterwards.
    unsafe {
        *place = Suspended::place_for_running();
        Suspended::new(top, fiber::thread_pointer(), body).resume(place);
    }
}

fn return_to_mark() -> ! {
    let mark = the_mark();
    // SAFETY: the marked fiber's stack is as it was when that was suspended.
    unsafe {
        mark.floating_point.restore();
        mark.marked.resume(&mut Suspended::default());
    }
    unreachable!("nothing resumes this fiber")
}

extern "C-unwind" fn keep_pages() -> ! {
    let mark = the_mark();
    let before = page_faults();
    // Copying touches new pages, so a count that stands still is not kept by this kernel.
    if mark.keep_all().is_none() || page_faults() == before {
        mark.page_count = 0;
    }
    return_to_mark()
}

extern "C-unwind" fn put_back() -> ! {
    let mark = the_mark();
    let is_known = mark.faults == page_faults();
    if !is_known && mark.find_written().is_none() {
        loop {
            syscall!(unsafe direct SYS_exit_group, mark.status);
        }
    }
    for Run { address, copy, pages } in &mark.runs[..mark.run_count] {
        copy_pages(*address, (&raw const mark.copies[*copy as usize]) as u64, *pages);
    }
    if !is_known {
        mark.faults = page_faults();
    }
    return_to_mark()
}

fn page_faults() -> u64 {
    let mut usage = libc::rusage::zeroed();
    syscall!(unsafe direct SYS_getrusage, libc::RUSAGE_THREAD, Ptr::to(&mut usage));
    (usage.ru_minflt + usage.ru_majflt) as u64
}

/// The C library's `memcpy` has variables of its own, which are among what is being copied.
fn copy_pages(to: u64, from: u64, pages: u32) {
    // SAFETY: one side is the process's own memory, and the other the copies of it.
    unsafe { arch::copy(to, from, u64::from(pages) * PAGE) }
}

impl Mark {
    fn range(&self, at: usize) -> Range<u64> {
        self.ranges[at][0]..self.ranges[at][1]
    }

    fn keep(&mut self, address: u64) -> Option<()> {
        let copy = self.page_count;
        *self.pages.get_mut(copy)? =
            Page { address, copy: copy as u32, is_written: false, is_shared: false };
        copy_pages(Ptr::to(&mut self.copies[copy]).address(), address, 1);
        self.page_count += 1;
        Some(())
    }

    fn keep_all(&mut self) -> Option<()> {
        let (pagemap, mut bytes) = (Pagemap::open()?, 0);
        for at in 0..self.range_count {
            pagemap.each_run(self.range(at), |run| {
                bytes += run.end - run.start;
                (bytes <= MOST_PAGES as u64 * PAGE).then_some(())
            })?;
        }
        syscall!(unsafe direct SYS_madvise, Ptr::to(&mut self.copies), bytes, libc::MADV_POPULATE_WRITE);
        (0..self.range_count).try_for_each(|at| {
            pagemap.each_run(self.range(at), |run| {
                run.step_by(PAGE as usize).try_for_each(|address| self.keep(address))
            })
        })
    }

    /// Brings the runs up to date. A page that was not kept held zeros or a file's bytes, and does so
    /// again once it is given back to the kernel.
    fn find_written(&mut self) -> Option<()> {
        let (pagemap, known) = (Pagemap::open()?, self.page_count);
        self.pages[..known].iter_mut().for_each(|page| page.is_shared = false);
        for at in 0..self.range_count {
            pagemap.each_run(self.range(at), |run| {
                pagemap.each_page(run, |address, is_shared| {
                    match self.pages[..known].binary_search_by_key(&address, |page| page.address) {
                        Ok(at) => self.pages[at].is_shared = is_shared,
                        Err(_) => {
                            let advice = libc::MADV_DONTNEED;
                            (syscall!(unsafe direct SYS_madvise, address, PAGE, advice) == 0)
                                .then_some(())?;
                            self.keep(address)?;
                        }
                    }
                    Some(())
                })
            })?;
        }
        let pages = &mut self.pages[..self.page_count];
        pages.sort_unstable_by_key(|page| page.address);
        pages.iter_mut().for_each(|page| page.is_written |= !page.is_shared);
        self.run_count = 0;
        let written = || pages.iter().filter(|page| page.is_written);
        (written().count() <= MOST_WRITTEN).then_some(())?;
        for &Page { address, copy, .. } in written() {
            match self.runs[..self.run_count].last_mut() {
                Some(run)
                    if (run.address + u64::from(run.pages) * PAGE, run.copy + run.pages)
                        == (address, copy) =>
                {
                    run.pages += 1;
                }
                _ => {
                    self.runs[self.run_count] = Run { address, copy, pages: 1 };
                    self.run_count += 1;
                }
            }
        }
        Some(())
    }
}
