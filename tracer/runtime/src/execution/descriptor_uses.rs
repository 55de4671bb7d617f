//! Races between closing a descriptor and using it. Each number is a byte that a use reads and a close
//! writes.
//!
//! Numbers are given out again, often by calls that the runtime does not see. So a number's past is
//! forgotten when a use finds it open after a close, or leading to another file than before.

use std::ffi::c_int;

use c11trace_format::{Op, Pc, Span, descriptor_address};
use rustc_hash::FxHashMap;

use super::Entry;
use super::descriptors::status_of;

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
}

impl Entry {
    pub fn use_descriptor(&mut self, descriptor: c_int) {
        self.access_descriptor(descriptor, false);
    }

    /// Comes before the close itself.
    pub fn close_descriptor(&mut self, descriptor: c_int) {
        self.access_descriptor(descriptor, true);
        self.descriptor_uses.retire(descriptor);
    }

    fn access_descriptor(&mut self, descriptor: c_int, write: bool) {
        let before = self.descriptor_uses.0.get(&descriptor).copied();
        // What a lone thread does happens before all that later ones do.
        let matters = self.threads.live > 1 || before.is_some();
        if descriptor < 0 || !matters || !self.called_by_program() {
            return;
        }
        let status = status_of(descriptor);
        let file =
            (status.st_mode != 0 || status.st_ino != 0).then_some((status.st_dev, status.st_ino));
        let (pc, span) = (self.caller.pc(), Span::new(descriptor_address(descriptor as u32), 1));
        if file.is_some() && before.is_some_and(|before| before != file) {
            self.note(Pc(0), Op::Fresh(span));
        }
        // Closing a number that was never open, as a loop over all of them does, changes nothing.
        if file.is_some() || before.is_some() {
            self.descriptor_uses.0.insert(descriptor, file);
            self.record_unless_ignored(pc, span, write && file.is_some());
        }
    }
}
