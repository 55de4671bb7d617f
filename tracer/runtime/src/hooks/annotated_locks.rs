//! ThreadSanitizer's annotations for locks of the program's own. Such a lock orders as a read-write
//! lock does, whatever its atomics do, and is checked for misuse and for its order among other locks.

use std::ffi::{c_int, c_long};

use c11trace_format::Notice;

use crate::execution::trace::NO_EVENT;
use crate::execution::trace::annotations::AnnotatedLock;
use crate::execution::{Entry, Key};
use crate::platform::pointer::Ptr;

// The flags of `sanitizer/tsan_interface.h`.
const LINKER_INIT: u32 = 1 << 0;
const WRITE_REENTRANT: u32 = 1 << 1;
const READ: u32 = 1 << 3;
const TRY: u32 = 1 << 4;
const TRY_FAILED: u32 = 1 << 5;
const RECURSIVE_LOCK: u32 = 1 << 6;
const RECURSIVE_UNLOCK: u32 = 1 << 7;
const NOT_STATIC: u32 = 1 << 8;

fn with_entry<R: Default>(work: impl FnOnce(&mut Entry) -> R) -> R {
    Entry::new().map(|mut rt| work(&mut rt)).unwrap_or_default()
}

/// Enters or leaves the lock's own code.
fn inside(rt: &mut Entry, change: i32) {
    rt.trace.nest(change, |regions| &mut regions.lock);
}

fn forget(rt: &mut Entry, address: u64) {
    rt.trace.annotations().locks().remove(&address);
    [false, true].into_iter().for_each(|readers| rt.objects.end(Key::annotated(address, readers)));
}

/// A static lock may be in use before its constructor runs, and after its destructor.
fn create(rt: &mut Entry, address: u64, flags: u32) {
    if flags & LINKER_INIT == 0 {
        forget(rt, address);
    }
    rt.trace.annotations().locks().entry(address).or_default().flags |= flags;
}

fn destroy(rt: &mut Entry, address: u64, flags: u32) {
    let Some(lock) = rt.trace.annotations().locks().get(&address) else { return };
    let may_be_static =
        (lock.flags | flags) & LINKER_INIT != 0 || flags & !lock.flags & NOT_STATIC != 0;
    if !may_be_static {
        if !lock.writers.is_empty() || !lock.readers.is_empty() {
            let since = rt.held_since(Key::annotated(address, false), true);
            rt.misuse(Notice::DestroyOfHeld, address, since);
        }
        forget(rt, address);
    }
}

fn locked(rt: &mut Entry, address: u64, flags: u32, times: usize) {
    let (me, key) = (rt.trace.fiber(), Key::annotated(address, false));
    let (reads, lock) =
        (flags & READ != 0, rt.trace.annotations().locks().entry(address).or_default());
    lock.flags |= flags & (LINKER_INIT | WRITE_REENTRANT | NOT_STATIC);
    let is_again = !reads && lock.writers.last() == Some(&me);
    let is_allowed = lock.writers.is_empty() || (is_again && lock.flags & WRITE_REENTRANT != 0);
    if reads { &mut lock.readers } else { &mut lock.writers }
        .extend(std::iter::repeat_n(me, times));
    if !is_allowed {
        let since = rt.held_since(key, false);
        rt.misuse(Notice::LockOfHeld, address, since);
    }
    if is_again {
        return;
    }
    if !reads {
        rt.acquire(Key::annotated(address, true));
    }
    // It is an event even if nothing has been released, as it takes a lock.
    rt.holders_mut(key);
    rt.acquire(key);
    rt.note_held(key, reads, flags & TRY == 0);
}

/// Gives how many levels of a recursive lock it has let go.
fn unlocking(rt: &mut Entry, address: u64, flags: u32) -> c_int {
    let (me, key) = (rt.trace.fiber(), Key::annotated(address, false));
    let reads = flags & READ != 0;
    let AnnotatedLock { writers, readers, .. } =
        rt.trace.annotations().locks().entry(address).or_default();
    let (holders, others) = if reads { (readers, writers) } else { (writers, readers) };
    // One reader may hand its share to another thread.
    let own = holders.iter().rposition(|&holder| holder == me || reads);
    let misuse = match own {
        Some(_) => None,
        None if !holders.is_empty() => Some(Notice::UnlockOfAnothers),
        None if !others.is_empty() => Some(Notice::UnlockInWrongMode),
        None => Some(Notice::UnlockOfFree),
    };
    let levels = if !reads && flags & RECURSIVE_UNLOCK != 0 { holders.len() } else { 1 };
    holders.truncate(holders.len().saturating_sub(levels));
    if reads || holders.is_empty() {
        let since = if rt.let_go(key) { NO_EVENT } else { rt.held_since(key, true) };
        misuse.inspect(|&notice| rt.misuse(notice, address, since));
        rt.release(Key::annotated(address, reads));
    }
    levels as c_int
}

hook! {
    ["__tsan_mutex_create"] fn(address: u64, flags: u32) {
        with_entry(|rt| create(rt, address, flags));
    }
    ["__tsan_mutex_destroy"] fn(address: u64, flags: u32) {
        with_entry(|rt| destroy(rt, address, flags));
    }
    ["__tsan_mutex_pre_lock", "__tsan_mutex_pre_signal", "__tsan_mutex_post_divert"] fn() {
        with_entry(|rt| inside(rt, 1));
    }
    ["__tsan_mutex_post_unlock", "__tsan_mutex_post_signal", "__tsan_mutex_pre_divert"] fn() {
        with_entry(|rt| inside(rt, -1));
    }
    ["__tsan_mutex_post_lock"] fn(address: u64, flags: u32, levels: u16) {
        with_entry(|rt| {
            inside(rt, -1);
            if flags & TRY_FAILED == 0 {
                locked(rt, address, flags, if flags & RECURSIVE_LOCK != 0 { levels.into() } else { 1 });
            }
        });
    }
    ["__tsan_mutex_pre_unlock"] fn(address: u64, flags: u32) -> c_int {
        with_entry(|rt| {
            let levels = unlocking(rt, address, flags);
            inside(rt, 1);
            levels
        })
    }
    ["__tsan_check_no_mutexes_held"] fn() {
        with_entry(|rt| {
            let me = rt.threads.me();
            if let Some(&lock) = rt.objects.held().of(me).last() {
                let since = rt.trace.event_of(lock.since);
                rt.misuse(Notice::LockStillHeld, lock.key.address(), since);
            }
        });
    }

    ["AnnotateRWLockCreate"] fn(_file: Ptr, _line: c_int, address: u64) {
        with_entry(|rt| create(rt, address, WRITE_REENTRANT));
    }
    ["AnnotateRWLockCreateStatic"] fn(_file: Ptr, _line: c_int, address: u64) {
        with_entry(|rt| create(rt, address, WRITE_REENTRANT | LINKER_INIT));
    }
    ["AnnotateRWLockDestroy"] fn(_file: Ptr, _line: c_int, address: u64) {
        with_entry(|rt| destroy(rt, address, 0));
    }
    ["AnnotateRWLockAcquired"] fn(_file: Ptr, _line: c_int, address: u64, writes: c_long) {
        with_entry(|rt| locked(rt, address, if writes as c_int == 0 { READ } else { 0 }, 1));
    }
    ["AnnotateRWLockReleased"] fn(_file: Ptr, _line: c_int, address: u64, writes: c_long) {
        with_entry(|rt| unlocking(rt, address, if writes as c_int == 0 { READ } else { 0 }));
    }
}
