//! Races between closing a descriptor and using it. Each number is a byte that a use reads and a close
//! writes.
//!
//! Numbers are given out again, often by calls that the runtime does not see. So a number's past is
//! forgotten when a use finds it open after a close, or leading to another file than before.

use std::ffi::c_int;

use c11trace_format::{Op, Pc, Span, descriptor_address};
use rustc_hash::FxHashMap;

use super::descriptors::status_of;
use crate::execution::trace::Trace;

/// A device and an inode.
type File = (u64, u64);

/// For each number that has been used, what it led to then, or nothing if it has been closed since.
#[derive(Default)]
pub struct DescriptorUses(FxHashMap<c_int, Option<File>>);

impl DescriptorUses {
    /// Notes that a number no longer means what it did.
    pub fn retire(&mut self, descriptor: c_int) {
        self.0.entry(descriptor).and_modify(|file| *file = None);
    }

    /// Records a use, or a close if it `write`s. What a thread does `alone` happens before all that later
    /// ones do.
    pub fn access(
        &mut self,
        pc: Pc,
        descriptor: c_int,
        write: bool,
        alone: bool,
        trace: &mut Trace,
    ) {
        let before = self.0.get(&descriptor).copied();
        if descriptor < 0 || (alone && before.is_none()) {
            return;
        }
        let status = status_of(descriptor);
        let file =
            (status.st_mode != 0 || status.st_ino != 0).then_some((status.st_dev, status.st_ino));
        let span = Span::new(descriptor_address(descriptor as u32), 1);
        if file.is_some() && before.is_some_and(|before| before != file) {
            trace.note(Pc(0), Op::Fresh(span));
        }
        // Closing a number that was never open, as a loop over all of them does, changes nothing.
        if file.is_some() || before.is_some() {
            self.0.insert(descriptor, file);
            trace.record_unless_ignored(pc, span, write && file.is_some());
        }
    }
}
