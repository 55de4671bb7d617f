//! Locks and the like in memory that other processes have too.
//!
//! Those run side by side, so such an object is changed only by real atomics, and a waiter looks
//! again and again. Its wait is never a deadlock. It orders this process's threads as usual.

use std::ffi::c_int;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;

use super::Limit;
use crate::execution::clock::Instant;
use crate::execution::threads::queue::{WaitKind, WakeReason};
use crate::execution::{Entry, Key};
use crate::platform::pointer::Ptr;
use crate::platform::sys::{self, SECOND, error, syscall};

/// A futex may be woken with no change to its word, which no look shows. Its wait ends after this.
const LONGEST_FUTEX_WAIT: u64 = SECOND / 10;

type Call = extern "C" fn(Ptr) -> c_int;

fn atomic(word: Ptr<u32>) -> &'static AtomicU32 {
    // SAFETY: the program vouches for the object, whose words are aligned and only used atomically.
    unsafe { AtomicU32::from_ptr(word.raw()) }
}

/// Repeats `attempt` for as long as it gives `EBUSY`.
fn retry(
    rt: &mut Entry,
    limit: Limit,
    mut attempt: impl FnMut(&mut Entry) -> c_int,
) -> Result<(), c_int> {
    loop {
        rt.note_call(true);
        match attempt(rt) {
            0 => return Ok(()),
            libc::EBUSY => pause(rt, limit.deadline(rt)?)?,
            why => return Err(why),
        }
    }
}

fn pause(rt: &mut Entry, deadline: Option<Instant>) -> Result<(), c_int> {
    match rt.block(Key::EXTERNAL, WaitKind::OtherProcess, deadline) {
        WakeReason::TimedOut => Err(libc::ETIMEDOUT),
        WakeReason::Notified | WakeReason::Interrupted => Ok(()),
    }
}

fn release(rt: &mut Entry, key: Key) {
    rt.release(key);
    rt.threads.progress();
    rt.wake_pollers();
}

/// The C library takes all fibers for one thread, so it is asked only if no other of them has the mutex.
pub fn lock_mutex(
    rt: &mut Entry,
    mutex: Ptr,
    checks_errors: bool,
    limit: Limit,
) -> Result<(), c_int> {
    let (key, me) = (Key::at(mutex.address()), rt.threads.me());
    let locked = retry(rt, limit, |rt| match rt.objects.holders(key).first() {
        Some(&holder) if holder != me => libc::EBUSY,
        Some(_) if checks_errors && !matches!(limit, Limit::Try) => libc::EDEADLK,
        _ => real!(unsafe "pthread_mutex_trylock", Call)(mutex),
    });
    if matches!(locked, Ok(()) | Err(libc::EOWNERDEAD)) {
        rt.holders_mut(key).push(me);
        rt.acquire(key);
    }
    locked
}

pub fn unlock_mutex(rt: &mut Entry, mutex: Ptr, checks_owner: bool) -> Result<(), c_int> {
    let key = Key::at(mutex.address());
    if checks_owner && !rt.objects.holders(key).contains(&rt.threads.me()) {
        return Err(libc::EPERM);
    }
    rt.holders_mut(key).pop();
    if rt.objects.holders(key).is_empty() {
        rt.thread().robust_mutexes.retain(|&held| held != mutex);
    }
    release(rt, key);
    retry(rt, Limit::Try, |_| real!(unsafe "pthread_mutex_unlock", Call)(mutex))
}

/// Does to a robust mutex what the kernel does as its owner ends.
pub fn abandon_mutex(rt: &mut Entry, mutex: Ptr) {
    /// The mutex is in its thread's list by a link at the first offset, which leads to the like field of
    /// its neighbours. The second leads back.
    const NEXT: usize = 32;
    let key = Key::at(mutex.address());
    let link = |entry: Ptr<u64>| entry.field::<u64>(8usize.wrapping_neg());
    let entry = mutex.field::<u64>(NEXT);
    // The low bit of a link says that the mutex inherits priority.
    let [next, previous] =
        [entry, link(entry)].map(|it| super::memory::block_at(it.read() & !1).cast::<u64>());
    link(next).write(link(entry).read());
    previous.write(entry.read());
    rt.holders_mut(key).clear();
    release(rt, key);
    atomic(mutex.cast()).store(libc::FUTEX_OWNER_DIED, SeqCst);
    syscall!(unsafe SYS_futex, mutex, libc::FUTEX_WAKE, c_int::MAX);
}

pub fn lock_rwlock(rt: &mut Entry, lock: Ptr, write: bool, limit: Limit) -> Result<(), c_int> {
    let try_lock = if write {
        real!(unsafe "pthread_rwlock_trywrlock", Call)
    } else {
        real!(unsafe "pthread_rwlock_tryrdlock", Call)
    };
    retry(rt, limit, |_| try_lock(lock))?;
    let (writers, me) = (Key::at(lock.address()), rt.threads.me());
    rt.acquire(writers);
    if write {
        rt.acquire(Key::beside(lock.address()));
        rt.holders_mut(writers).push(me);
    }
    Ok(())
}

pub fn unlock_rwlock(rt: &mut Entry, lock: Ptr) -> c_int {
    let writers = Key::at(lock.address());
    let key =
        if rt.holders_mut(writers).pop().is_some() { writers } else { Key::beside(lock.address()) };
    release(rt, key);
    real!(unsafe "pthread_rwlock_unlock", Call)(lock)
}

pub fn lock_spin(rt: &mut Entry, word: Ptr<u32>, limit: Limit) -> Result<(), c_int> {
    retry(rt, limit, |_| if atomic(word).swap(1, SeqCst) == 0 { 0 } else { libc::EBUSY })?;
    rt.acquire(Key::at(word.address()));
    Ok(())
}

pub fn unlock_spin(rt: &mut Entry, word: Ptr<u32>) {
    release(rt, Key::at(word.address()));
    atomic(word).store(0, SeqCst);
}

pub fn take_semaphore(rt: &mut Entry, semaphore: Ptr, limit: Limit) -> Result<(), c_int> {
    rt.signals().handled = None;
    let taken = retry(rt, limit, |rt| {
        if !matches!(limit, Limit::Try) {
            rt.test_cancel();
        }
        match sys::keeping_errno(|| real!(unsafe "sem_trywait", Call)(semaphore)) {
            0 => 0,
            _ if rt.signals().handled == Some(false) => libc::EINTR,
            _ => libc::EBUSY,
        }
    });
    taken.map_err(|why| if why == libc::EBUSY { libc::EAGAIN } else { why })?;
    rt.acquire(Key::at(semaphore.address()));
    Ok(())
}

pub fn post_semaphore(rt: &mut Entry, semaphore: Ptr) -> c_int {
    release(rt, Key::at(semaphore.address()));
    real!(unsafe "sem_post", Call)(semaphore)
}

/// Waits for a condition variable's count of notifications to change. Each wakes every waiter.
pub fn await_notification(
    rt: &mut Entry,
    count: Ptr<u32>,
    seen: u32,
    deadline: Option<Instant>,
) -> WakeReason {
    while atomic(count).load(SeqCst) == seen {
        if rt.is_cancelled() {
            return WakeReason::Interrupted;
        }
        if pause(rt, deadline).is_err() {
            return WakeReason::TimedOut;
        }
    }
    WakeReason::Notified
}

pub fn notify(rt: &mut Entry, count: Ptr<u32>) {
    atomic(count).fetch_add(1, SeqCst);
    rt.wake_pollers();
}

/// `arrivals` counts over all rounds. Says whether this arrival is the last of its round.
pub fn cross_barrier(rt: &mut Entry, arrivals: Ptr<u32>, count: u32) -> bool {
    let key = Key::at(arrivals.address());
    release(rt, key);
    let ticket = atomic(arrivals).fetch_add(1, SeqCst);
    let round = ticket - ticket % count;
    while atomic(arrivals).load(SeqCst).wrapping_sub(round) < count {
        // With no deadline it cannot fail.
        let _ = pause(rt, None);
    }
    rt.acquire(key);
    ticket - round == count - 1
}

/// Gives the kernel's form of the result.
pub fn wait_on_futex(
    rt: &mut Entry,
    word: Ptr<u32>,
    expected: u32,
    deadline: Option<Instant>,
) -> isize {
    let spurious = rt.clock.now() + LONGEST_FUTEX_WAIT;
    while atomic(word).load(SeqCst) == expected && rt.clock.now() < spurious {
        if pause(rt, deadline).is_err() {
            return error(libc::ETIMEDOUT);
        }
    }
    0
}

pub fn wake_futex(rt: &mut Entry, word: Ptr<u32>, count: c_int, bits: u32) -> isize {
    rt.wake_pollers();
    syscall!(unsafe SYS_futex, word, libc::FUTEX_WAKE_BITSET, count, 0, 0, bits)
}
