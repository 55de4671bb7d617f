//! Mutexes of every type, spin locks, and the locks of stdio streams. An unlock happens before every
//! later lock, and a lock that fails orders nothing.

use std::ffi::c_int;

use c11trace_format::Notice;
use c11trace_format::search::Omission;
use libc::{clockid_t, timespec};

use super::{Limit, lifetime, process_shared, status, step};
use crate::execution::operation::Transition;
use crate::execution::threads::queue::{WaitKind, WakeReason};
use crate::execution::trace::NO_EVENT;
use crate::execution::{Entry, Key};
use crate::platform::pointer::Ptr;

/// The start of a `pthread_mutex_t`. The C library's initialisers set `kind` and zero the rest.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Mutex {
    /// Whether this mutex, and not an earlier one in the same memory, owns the object at its address.
    started: bool,
    /// Whether a thread may be waiting.
    contended: bool,
    health: u8,
    depth: u32,
    owner: i32,
    users: u32,
    kind: c_int,
}

const TYPE: c_int = 3;
const ROBUST: c_int = 16;
const SHARED: c_int = 128;

/// The C library's `kind` for a mutex that has been destroyed.
const DESTROYED: c_int = -1;

const HEALTHY: u8 = 0;
const OWNER_DIED: u8 = 1;
const BEYOND_RECOVERY: u8 = 2;

/// The C library marks robust mutexes as shared too, so the memory has the last word.
#[inline(always)]
fn is_shared(rt: &mut Entry, mutex: Ptr<Mutex>) -> bool {
    let kind = mutex.read().kind;
    kind & SHARED != 0 && kind != DESTROYED && rt.is_process_shared(mutex.address())
}

fn checks_owner(kind: c_int) -> bool {
    kind & ROBUST != 0 || matches!(kind & TYPE, 1 | 2)
}

#[inline(always)]
pub fn lock(rt: &mut Entry, mutex: Ptr<Mutex>, limit: Limit) -> Result<(), c_int> {
    step(rt, mutex.address(), limit, |rt| {
        let Mutex { owner, kind, .. } = mutex.read();
        let is_again = owner == rt.thread().id && matches!(kind & TYPE, 1 | 2);
        (!is_again).then_some((u128::from(owner != 0), Transition::LOCK))
    });
    lifetime::access(rt, mutex, false);
    if is_shared(rt, mutex) {
        let checks_errors = mutex.read().kind & TYPE == libc::PTHREAD_MUTEX_ERRORCHECK;
        let locked = process_shared::lock_mutex(rt, mutex.cast(), checks_errors, limit);
        let is_new = rt.objects.holders(Key::at(mutex.address())).len() == 1;
        if matches!(locked, Ok(()) | Err(libc::EOWNERDEAD))
            && is_new
            && mutex.read().kind & ROBUST != 0
        {
            rt.thread().robust_mutexes.push(mutex.cast());
        }
        return locked;
    }
    let me = rt.thread().id;
    if mutex.read().owner != 0 && contend(rt, mutex, limit)? {
        return Ok(());
    }
    let (state, key) = (mutex.read(), Key::at(mutex.address()));
    if !state.started {
        if state.kind == DESTROYED {
            return refuse_destroyed(rt, mutex);
        }
        rt.objects.end(key);
    }
    if state.health == BEYOND_RECOVERY {
        return Err(libc::ENOTRECOVERABLE);
    }
    mutex.write(Mutex { started: true, depth: 1, owner: me, users: 1, ..state });
    rt.lock(key, matches!(limit, Limit::Never));
    if state.kind & ROBUST != 0 {
        rt.thread().robust_mutexes.push(mutex.cast());
    }
    if state.health == OWNER_DIED { Err(libc::EOWNERDEAD) } else { Ok(()) }
}

#[cold]
fn refuse_destroyed(rt: &mut Entry, mutex: Ptr<Mutex>) -> Result<(), c_int> {
    lifetime::is_destroyed(rt, mutex);
    Err(libc::EINVAL)
}

/// Waits until the mutex is free. Gives true if the thread has instead locked it again.
#[inline(never)]
fn contend(rt: &mut Entry, mutex: Ptr<Mutex>, limit: Limit) -> Result<bool, c_int> {
    let state = mutex.read();
    if state.owner == rt.thread().id {
        match state.kind & TYPE {
            libc::PTHREAD_MUTEX_RECURSIVE => {
                mutex.write(Mutex {
                    depth: state.depth.checked_add(1).ok_or(libc::EAGAIN)?,
                    ..state
                });
                return Ok(true);
            }
            libc::PTHREAD_MUTEX_ERRORCHECK if !matches!(limit, Limit::Try) => {
                return Err(libc::EDEADLK);
            }
            _ => {}
        }
    }
    let what = WaitKind::Mutex(mutex.field(std::mem::offset_of!(Mutex, owner)));
    while mutex.read().owner != 0 {
        let deadline = limit.deadline(rt)?;
        mutex.update(|state| state.contended = true);
        if rt.block(Key::at(mutex.address()), what, deadline) == WakeReason::TimedOut
            && mutex.read().owner != 0
        {
            return Err(libc::ETIMEDOUT);
        }
    }
    // It may have been freed meanwhile.
    lifetime::access(rt, mutex, false);
    Ok(false)
}

#[inline(always)]
pub fn step_to_unlock(rt: &mut Entry, mutex: Ptr<Mutex>, is_inner: bool) {
    step(rt, mutex.address(), Limit::Never, |rt| {
        let Mutex { owner, depth, kind, .. } = mutex.read();
        let frees = if owner == rt.thread().id { depth <= 1 } else { !checks_owner(kind) };
        frees.then_some((u128::from(owner != 0), Transition::UNLOCK.inner(is_inner)))
    });
}

#[inline(always)]
pub fn unlock(rt: &mut Entry, mutex: Ptr<Mutex>) -> Result<(), c_int> {
    let mut state = mutex.read();
    lifetime::access(rt, mutex, false);
    if is_shared(rt, mutex) {
        return process_shared::unlock_mutex(rt, mutex.cast(), checks_owner(state.kind));
    }
    if state.owner != rt.thread().id {
        unlock_without_holding(rt, mutex)?;
    }
    if state.depth > 1 {
        mutex.write(Mutex { depth: state.depth - 1, ..state });
        return Ok(());
    }
    if state.kind & ROBUST != 0 {
        rt.thread().robust_mutexes.retain(|held| held.address() != mutex.address());
        if state.health == OWNER_DIED {
            state.health = BEYOND_RECOVERY;
        }
    }
    give_up(rt, mutex, state);
    Ok(())
}

/// The types that check give an error. The others let the unlock happen, as the C library does.
#[cold]
fn unlock_without_holding(rt: &mut Entry, mutex: Ptr<Mutex>) -> Result<(), c_int> {
    let state = mutex.read();
    if state.kind == DESTROYED {
        return refuse_destroyed(rt, mutex);
    }
    if checks_owner(state.kind) {
        return Err(libc::EPERM);
    }
    wrong_unlock(rt, mutex.address(), state.owner != 0);
    Ok(())
}

/// Reports the unlock of a lock that the thread does not hold.
pub fn wrong_unlock(rt: &mut Entry, address: u64, is_held: bool) {
    let since = rt.held_since(Key::at(address), true);
    let (notice, since) =
        if is_held { (Notice::UnlockOfAnothers, since) } else { (Notice::UnlockOfFree, NO_EVENT) };
    rt.misuse(notice, address, since);
}

/// Reports the destruction of a lock that is held.
pub fn wrong_destroy(rt: &mut Entry, address: u64) {
    let since = rt.held_since(Key::at(address), false);
    rt.misuse(Notice::DestroyOfHeld, address, since);
}

/// A mutex that is held stays as it is. Only the type that checks for errors is meant to be told so.
pub fn destroy(rt: &mut Entry, mutex: Ptr<Mutex>) -> c_int {
    let state = mutex.read();
    if state.owner != 0 {
        if state.kind & TYPE != libc::PTHREAD_MUTEX_ERRORCHECK {
            lifetime::access(rt, mutex, true);
            wrong_destroy(rt, mutex.address());
        }
        return libc::EBUSY;
    }
    lifetime::destroy(rt, mutex);
    mutex.write(Mutex { started: false, kind: DESTROYED, ..state });
    0
}

#[inline(always)]
fn give_up(rt: &mut Entry, mutex: Ptr<Mutex>, state: Mutex) {
    let key = Key::at(mutex.address());
    mutex.write(Mutex { contended: false, depth: 0, owner: 0, users: 0, ..state });
    rt.unlock(key);
    if state.contended {
        rt.wake_all(key);
    }
}

/// Passes on the robust mutexes of a thread that is ending.
pub fn abandon_robust(rt: &mut Entry) {
    for mutex in std::mem::take(&mut rt.thread().robust_mutexes).into_iter().map(Ptr::cast::<Mutex>)
    {
        rt.omit(Omission::Call);
        if is_shared(rt, mutex) {
            process_shared::abandon_mutex(rt, mutex.cast());
        } else {
            give_up(rt, mutex, Mutex { health: OWNER_DIED, ..mutex.read() });
        }
    }
}

/// Takes a lock whose word holds its owner's id, or 0.
fn spin_lock(rt: &mut Entry, word: Ptr<i32>, limit: Limit) -> Result<(), c_int> {
    step(rt, word.address(), limit, |_| Some((u128::from(word.read() != 0), Transition::LOCK)));
    lifetime::access(rt, word, false);
    if rt.is_process_shared(word.address()) {
        return process_shared::lock_spin(rt, word.cast(), limit);
    }
    let key = Key::at(word.address());
    while word.read() != 0 {
        limit.deadline(rt)?;
        rt.block(key, WaitKind::SpinLock(word), None);
    }
    word.write(rt.thread().id);
    rt.lock(key, matches!(limit, Limit::Never));
    Ok(())
}

/// stdio takes the real lock inside every call, so its holder must not be preempted.
fn lock_stream(rt: &mut Entry, stream: Ptr, limit: Limit) -> Result<(), c_int> {
    rt.step_to_call(stream.address());
    let (key, me) = (Key::at(stream.address()), rt.threads.me());
    while rt.objects.holders(key).iter().any(|&holder| holder != me) {
        limit.deadline(rt)?;
        rt.block(key, WaitKind::Stream, None);
    }
    rt.holders_mut(key).push(me);
    rt.acquire(key);
    rt.thread().pins += 1;
    real!(unsafe "flockfile", extern "C" fn(Ptr))(stream);
    Ok(())
}

// Libraries make these calls as they are loaded, which must not start the runtime.
hook! {
    ["pthread_mutex_init"] fn(mutex: Ptr<Mutex>, attributes: Ptr) -> c_int {
        lifetime::begin(mutex, || real!(unsafe "pthread_mutex_init", extern "C" fn(Ptr<Mutex>, Ptr) -> c_int)(mutex, attributes))
    }
    ["pthread_mutex_destroy"] fn(mutex: Ptr<Mutex>) -> c_int {
        match Entry::if_started() {
            Some(mut rt) => destroy(&mut rt, mutex),
            None => real!(unsafe "pthread_mutex_destroy", extern "C" fn(Ptr<Mutex>) -> c_int)(mutex),
        }
    }
}

intercept! {
    fn pthread_mutex_lock(rt, mutex: Ptr<Mutex>) -> c_int {
        status(lock(rt, mutex, Limit::Never))
    }

    pub fn pthread_mutex_trylock(rt, mutex: Ptr<Mutex>) -> c_int {
        lock_within(rt, mutex, Limit::Try)
    }

    pub fn pthread_mutex_timedlock(rt, mutex: Ptr<Mutex>, time: Ptr<timespec>) -> c_int {
        lock_within(rt, mutex, Limit::wall_clock(time))
    }

    fn pthread_mutex_clocklock(rt, mutex: Ptr<Mutex>, clock: clockid_t, time: Ptr<timespec>) -> c_int {
        lock_within(rt, mutex, Limit::At(clock, time))
    }

    pub fn pthread_mutex_unlock(rt, mutex: Ptr<Mutex>) -> c_int {
        step_to_unlock(rt, mutex, false);
        status(unlock(rt, mutex))
    }

    fn pthread_mutex_consistent(rt, mutex: Ptr<Mutex>) -> c_int {
        if is_shared(rt, mutex) {
            return real!(unsafe "pthread_mutex_consistent", extern "C" fn(Ptr<Mutex>) -> c_int)(mutex);
        }
        let state = mutex.read();
        if state.health != OWNER_DIED || state.owner != rt.thread().id {
            return libc::EINVAL;
        }
        mutex.write(Mutex { health: HEALTHY, ..state });
        0
    }

    fn pthread_spin_init(rt, word: Ptr<i32>, _shared: c_int) -> c_int {
        rt.objects.end(Key::at(word.address()));
        lifetime::access(rt, word, true);
        word.write(0);
        0
    }

    fn pthread_spin_destroy(rt, word: Ptr<i32>) -> c_int {
        lifetime::access(rt, word, true);
        if word.read() != 0 {
            wrong_destroy(rt, word.address());
        }
        0
    }

    fn pthread_spin_lock(rt, word: Ptr<i32>) -> c_int {
        status(spin_lock(rt, word, Limit::Never))
    }

    fn pthread_spin_trylock(rt, word: Ptr<i32>) -> c_int {
        status(spin_lock(rt, word, Limit::Try))
    }

    fn pthread_spin_unlock(rt, word: Ptr<i32>) -> c_int {
        step(rt, word.address(), Limit::Never, |_| Some((u128::from(word.read() != 0), Transition::UNLOCK)));
        if rt.is_process_shared(word.address()) {
            process_shared::unlock_spin(rt, word.cast());
            return 0;
        }
        let key = Key::at(word.address());
        lifetime::access(rt, word, false);
        if word.read() != rt.thread().id {
            wrong_unlock(rt, word.address(), word.read() != 0);
        }
        word.write(0);
        rt.unlock(key);
        rt.wake_all(key);
        0
    }

    fn flockfile(rt, stream: Ptr) {
        status(lock_stream(rt, stream, Limit::Never));
    }

    fn ftrylockfile(rt, stream: Ptr) -> c_int {
        status(lock_stream(rt, stream, Limit::Try))
    }

    fn funlockfile(rt, stream: Ptr) {
        let key = Key::at(stream.address());
        real!(unsafe "funlockfile", extern "C" fn(Ptr))(stream);
        if rt.holders_mut(key).pop().is_some() {
            rt.thread().pins = rt.thread().pins.saturating_sub(1);
        }
        rt.release(key);
        rt.wake_all(key);
    }
}

/// [`lock`], out of line.
#[inline(never)]
pub fn lock_within(rt: &mut Entry, mutex: Ptr<Mutex>, limit: Limit) -> c_int {
    status(lock(rt, mutex, limit))
}
