//! The lifetimes of mutexes, read-write locks, condition variables, barriers and semaphores.
//!
//! Initialising or destroying one writes its first byte, and any other call reads it. The read comes
//! before the call's own acquire and release. The first would hide a race with the initialisation,
//! and whoever acquires the second may destroy the object at once.

use std::ffi::c_int;

use c11trace_format::{EventId, Notice};

use crate::execution::trace::NO_EVENT;
use crate::execution::{Entry, Key};
use crate::platform::pointer::Ptr;

/// What a destroyed object holds, in bytes that are spare in all five types.
#[derive(Clone, Copy, Default)]
#[repr(C)]
struct Tombstone {
    mark: u32,
    event: u32,
}

impl Tombstone {
    const MARK: u32 = 0xDE57_20ED;

    fn of<T>(object: Ptr<T>) -> Ptr<Self> {
        object.field(24)
    }
}

#[inline(always)]
pub fn access<T>(rt: &mut Entry, object: Ptr<T>, write: bool) {
    // The C++ library's destructors jump straight to the C library, and so have no frame at all.
    if let Some(pc) = if write { rt.site_within(0) } else { rt.lock_site() } {
        rt.plain(pc, object.cast::<u8>().span(1), write);
    }
}

/// Starts an object's life. `init` is the C library's function, or does as that would.
pub fn begin<T>(object: Ptr<T>, init: impl FnOnce() -> c_int) -> c_int {
    let mut rt = Entry::if_started();
    let status = init();
    if let (0, Some(rt)) = (status, &mut rt) {
        initialised(rt, object);
    }
    status
}

pub fn initialised<T>(rt: &mut Entry, object: Ptr<T>) {
    access(rt, object, true);
    // In a read-write lock that is alive, the C library uses these bytes.
    if Tombstone::of(object).read().mark == Tombstone::MARK {
        Tombstone::of(object).write(Tombstone::default());
    }
}

/// Says whether the object has been destroyed, which is a misuse.
pub fn is_destroyed<T>(rt: &mut Entry, object: Ptr<T>) -> bool {
    let Tombstone { mark, event } = Tombstone::of(object).read();
    if mark == Tombstone::MARK {
        rt.misuse(Notice::UseOfDestroyed, object.address(), EventId(event));
    }
    mark == Tombstone::MARK
}

/// Comes first in a call that uses an object. As in the C library, a destroyed one goes on working.
pub fn used<T>(rt: &mut Entry, object: Ptr<T>) {
    access(rt, object, false);
    is_destroyed(rt, object);
}

/// Ends an object's life.
pub fn destroy<T>(rt: &mut Entry, object: Ptr<T>) {
    if !is_destroyed(rt, object) && rt.has_waiters(Key::at(object.address())) {
        rt.misuse(Notice::DestroyOfAwaited, object.address(), NO_EVENT);
    }
    // The write is to be an event of its own, for a later misuse to point to.
    rt.trace.filter().forget();
    let before = rt.trace.last_event();
    access(rt, object, true);
    let event = Some(rt.trace.last_event()).filter(|&event| event != before).unwrap_or(NO_EVENT);
    Tombstone::of(object).write(Tombstone { mark: Tombstone::MARK, event: event.0 });
}
