//! The C library's own locks that a `fork` leaves as they are. No thread is preempted inside the library, so
//! it takes a step on the way in, during which it counts as holding the lock.

use crate::execution::operation::Operation;
use crate::execution::threads::lifecycle::LibraryLock;
use crate::execution::threads::queue::WaitKind;
use crate::execution::{Entry, Key};

pub fn pass_through(rt: &mut Entry, lock: LibraryLock) {
    while rt.threads.is_orphaned(lock) {
        rt.block(Key::beside(0), WaitKind::LibraryLock, None);
    }
    if rt.threads.live() > 1 {
        rt.thread().lifecycle.library_lock = Some(lock);
        rt.step(Operation::Private);
        rt.thread().lifecycle.library_lock = None;
    }
}
