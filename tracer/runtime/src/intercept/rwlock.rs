//! Read-write locks. A writer is ordered with everyone, and readers are not ordered with each other.

use std::ffi::c_int;

use c11trace_format::search::{Effect, Guard, Omission};
use libc::{clockid_t, timespec};

use super::mutex::{wrong_destroy, wrong_unlock};
use super::{Limit, lifetime, process_shared, status, step};
use crate::execution::driver::mode::News;
use crate::execution::operation::{Role, Transition};
use crate::execution::threads::queue::{WaitKind, WakeReason};
use crate::execution::{Entry, Key};
use crate::platform::pointer::Ptr;

/// The start of a `pthread_rwlock_t`, which the C library's initialisers zero.
#[derive(Clone, Copy)]
#[repr(C)]
struct Lock {
    readers: u32,
    writer: i32,
    started: u32,
    /// The writers that wait, if they hold new readers back.
    queued: u32,
}

/// The state counts the readers and has this for a writer. Writers release to the first
/// clock, and readers to the second.
const WRITER: i128 = 1 << 32;

impl Lock {
    fn state(self) -> u128 {
        u128::from(self.readers) + if self.writer != 0 { WRITER as u128 } else { 0 }
    }
}

fn is_shared(rt: &mut Entry, lock: Ptr<Lock>) -> bool {
    /// Where the C library's initialiser notes that.
    const SHARED: usize = 28;
    lock.field::<c_int>(SHARED).read() != 0 && rt.is_process_shared(lock.address())
}

/// glibc has only its kind `PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP` do so.
fn prefers_writers(lock: Ptr<Lock>) -> bool {
    const KIND: usize = 48;
    lock.field::<u32>(KIND).read() == 2
}

fn lock(rt: &mut Entry, lock: Ptr<Lock>, write: bool, limit: Limit) -> Result<(), c_int> {
    step(rt, lock.address(), limit, |rt| {
        let (share, excluded_by, clocks) =
            if write { (WRITER, u128::MAX, 0b11) } else { (1, WRITER as u128, 0b01) };
        let operation = Transition::new(Role::Lock, Effect::Add(share));
        let operation = operation.when(Guard::Clear(excluded_by)).acquiring(clocks);
        (lock.read().writer != rt.thread().id).then_some((lock.read().state(), operation))
    });
    lifetime::used(rt, lock);
    if is_shared(rt, lock) {
        return process_shared::lock_rwlock(rt, lock.cast(), write, limit);
    }
    let (writers, readers) = (Key::at(lock.address()), Key::beside(lock.address()));
    let (me, id) = (rt.threads.me(), rt.thread().id);
    if lock.read().started == 0 {
        [writers, readers].into_iter().for_each(|key| rt.objects.end(key));
        lock.update(|state| state.started = 1);
    }
    let is_taken = || {
        let Lock { readers, writer, queued, .. } = lock.read();
        writer != 0 || if write { readers != 0 } else { queued != 0 }
    };
    let queues = u32::from(write && prefers_writers(lock));
    if prefers_writers(lock) {
        rt.tell(News::Unsearchable(Omission::Call));
    }
    while is_taken() {
        let deadline = limit.deadline(rt)?;
        if lock.read().writer == id {
            return Err(libc::EDEADLK);
        }
        lock.update(|state| state.queued += queues);
        let woke = rt.block(writers, WaitKind::ReadWriteLock, deadline);
        lock.update(|state| state.queued -= queues);
        if woke == WakeReason::TimedOut && is_taken() {
            if queues != 0 {
                rt.wake_all(writers);
            }
            return Err(libc::ETIMEDOUT);
        }
    }
    rt.holders_mut(writers).push(me);
    if write {
        lock.update(|state| state.writer = id);
        rt.acquire(readers);
        rt.lock(writers, matches!(limit, Limit::Never));
    } else {
        lock.update(|state| state.readers += 1);
        rt.acquire(writers);
        rt.note_held(writers, true, matches!(limit, Limit::Never));
    }
    Ok(())
}

macro_rules! lockers {
    ($write:literal: $lock:ident $try:ident $timed:ident $clock:ident) => {
        intercept! {
            fn $lock(rt, at: Ptr<Lock>) -> c_int {
                status(lock(rt, at, $write, Limit::Never))
            }
            fn $try(rt, at: Ptr<Lock>) -> c_int {
                status(lock(rt, at, $write, Limit::Try))
            }
            fn $timed(rt, at: Ptr<Lock>, time: Ptr<timespec>) -> c_int {
                status(lock(rt, at, $write, Limit::wall_clock(time)))
            }
            fn $clock(rt, at: Ptr<Lock>, clock: clockid_t, time: Ptr<timespec>) -> c_int {
                status(lock(rt, at, $write, Limit::At(clock, time)))
            }
        }
    };
}

lockers!(false: pthread_rwlock_rdlock pthread_rwlock_tryrdlock pthread_rwlock_timedrdlock pthread_rwlock_clockrdlock);
lockers!(true: pthread_rwlock_wrlock pthread_rwlock_trywrlock pthread_rwlock_timedwrlock pthread_rwlock_clockwrlock);

hook! {
    ["pthread_rwlock_init"] fn(lock: Ptr<Lock>, attributes: Ptr) -> c_int {
        lifetime::begin(lock, || real!(unsafe "pthread_rwlock_init", extern "C" fn(Ptr<Lock>, Ptr) -> c_int)(lock, attributes))
    }
    ["pthread_rwlock_destroy"] fn(lock: Ptr<Lock>) -> c_int {
        if let Some(mut rt) = Entry::if_started() {
            if !is_shared(&mut rt, lock) && (lock.read().writer != 0 || lock.read().readers != 0) {
                wrong_destroy(&mut rt, lock.address());
            }
            lifetime::destroy(&mut rt, lock);
        }
        0
    }
}

intercept! {
    fn pthread_rwlock_unlock(rt, lock: Ptr<Lock>) -> c_int {
        step(rt, lock.address(), Limit::Never, |_| {
            let (share, clock) = if lock.read().writer != 0 { (WRITER, 0b01) } else { (1, 0b10) };
            let operation = Transition::new(Role::Unlock, Effect::Add(-share)).releasing(clock);
            Some((lock.read().state(), operation.when(Guard::Positive).trying()))
        });
        let (state, writers, me) = (lock.read(), Key::at(lock.address()), rt.threads.me());
        lifetime::used(rt, lock);
        if is_shared(rt, lock) {
            return process_shared::unlock_rwlock(rt, lock.cast());
        }
        let is_mine = rt.let_go(writers) || rt.objects.holders(writers).contains(&me);
        if !is_mine && state.writer != rt.thread().id {
            wrong_unlock(rt, lock.address(), state.writer != 0 || state.readers != 0);
        }
        if state.writer != 0 {
            lock.write(Lock { writer: 0, ..state });
            rt.unlock(writers);
        } else if state.readers != 0 {
            lock.write(Lock { readers: state.readers - 1, ..state });
            rt.release(Key::beside(lock.address()));
        } else {
            return libc::EPERM;
        }
        let holders = rt.holders_mut(writers);
        if let Some(at) = holders.iter().rposition(|&holder| holder == me) {
            holders.swap_remove(at);
        }
        if state.readers <= 1 {
            rt.wake_all(writers);
        }
        0
    }
}
