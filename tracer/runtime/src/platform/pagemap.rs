//! Which pages a process has written, as `/proc/self/pagemap` tells from Linux 6.7 on.
//!
//! It allocates nothing, and its calls are not diverted.

use std::ffi::c_int;
use std::ops::Range;

use super::pointer::Ptr;
use super::region::PAGE;
use super::sys::syscall;

const PAGEMAP_SCAN: u64 = 0xC060_6610;
const IS_FILE: u64 = 1 << 2;
const IS_PRESENT: u64 = 1 << 3;
const IS_SWAPPED: u64 = 1 << 4;
const IS_ZERO_PAGE: u64 = 1 << 5;
/// Bits of a page's entry in the file.
const ENTRY_PRESENT: u64 = 1 << 63;
const ENTRY_EXCLUSIVE: u64 = 1 << 56;

/// A `struct pm_scan_arg`.
#[derive(Default)]
#[repr(C)]
struct Scan {
    size: u64,
    flags: u64,
    start: u64,
    end: u64,
    walk_end: u64,
    regions: u64,
    most_regions: u64,
    most_pages: u64,
    inverted: u64,
    all_of: u64,
    any_of: u64,
    returned: u64,
}

pub struct Pagemap(c_int);

impl Pagemap {
    pub fn open() -> Option<Self> {
        let opened = syscall!(unsafe direct SYS_open, c"/proc/self/pagemap", libc::O_RDONLY);
        (opened >= 0).then(|| Self(opened as c_int))
    }

    /// Gives each run of pages in `range` that hold neither a file's bytes nor untouched zeros. It takes
    /// time by the pages that are there, however wide the range is.
    pub fn each_run(
        &self,
        range: Range<u64>,
        mut take: impl FnMut(Range<u64>) -> Option<()>,
    ) -> Option<()> {
        let mut regions = [[0u64; 3]; 128];
        let mut scan = Scan {
            size: size_of::<Scan>() as u64,
            walk_end: range.start,
            end: range.end,
            regions: Ptr::to(&mut regions).address(),
            most_regions: regions.len() as u64,
            inverted: IS_FILE | IS_ZERO_PAGE,
            all_of: IS_FILE | IS_ZERO_PAGE,
            any_of: IS_PRESENT | IS_SWAPPED,
            ..Scan::default()
        };
        while scan.walk_end < range.end {
            scan.start = scan.walk_end;
            let found = syscall!(unsafe direct SYS_ioctl, self.0, PAGEMAP_SCAN, Ptr::to(&mut scan));
            let found = regions.get(..usize::try_from(found).ok()?)?;
            found.iter().try_for_each(|&[start, end, _]| take(start..end))?;
        }
        Some(())
    }

    /// Gives each page of a run, and whether another process is known to have that very page. One that
    /// a fork shares with its parent has been written by neither.
    pub fn each_page(
        &self,
        run: Range<u64>,
        mut take: impl FnMut(u64, bool) -> Option<()>,
    ) -> Option<()> {
        let mut entries = [0u64; 512];
        for start in run.clone().step_by(entries.len() * PAGE as usize) {
            let count = ((run.end - start) / PAGE).min(entries.len() as u64);
            let buffer = Ptr::to(&mut entries);
            let read =
                syscall!(unsafe direct SYS_pread64, self.0, buffer, 8 * count, start / PAGE * 8);
            (read as u64 == 8 * count).then_some(())?;
            for (at, entry) in (0..count).zip(entries) {
                take(
                    start + at * PAGE,
                    entry & (ENTRY_PRESENT | ENTRY_EXCLUSIVE) == ENTRY_PRESENT,
                )?;
            }
        }
        Some(())
    }
}

impl Drop for Pagemap {
    fn drop(&mut self) {
        syscall!(unsafe direct SYS_close, self.0);
    }
}
