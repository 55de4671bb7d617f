//! Waiting for what the kernel delivers: descriptors, child processes and signals.
//!
//! A thread never blocks the kernel thread on these. It joins a queue, and is woken when a poll finds
//! its descriptors ready. Real time is spent only when no thread can run and something outside the
//! process could change that.

use c11trace_format::ThreadId;
use libc::pollfd;
use rustc_hash::FxHashMap;

use crate::execution::clock::Clock;
use crate::execution::key::Key;
use crate::execution::threads::Threads;
use crate::execution::threads::queue::{WaitKind, WakeReason};
use crate::platform::pointer::Ptr;
use crate::platform::sys::syscall;

/// What one thread waits for.
pub struct Interest {
    pub descriptors: Vec<pollfd>,
    /// Whether only this process can make them ready.
    pub private: bool,
}

#[derive(Default)]
pub struct External(FxHashMap<ThreadId, Interest>);

/// Polls for at most this many nanoseconds.
pub fn poll(descriptors: &mut [pollfd], time: u64) -> isize {
    syscall!(
        unsafe SYS_ppoll,
        Ptr::to_slice(descriptors),
        descriptors.len(),
        Ptr::to(&mut sys::timespec(time)),
        0,
        8
    )
}

pub fn waiters(threads: &Threads, kinds: &[WaitKind]) -> Vec<ThreadId> {
    let queue = threads.queues().of(Key::EXTERNAL);
    let of_kind = |&kind| queue.iter().filter(move |it| it.1 == kind).map(|it| it.0);
    kinds.iter().flat_map(of_kind).collect()
}

/// The threads that must look again now and then, since nothing says when to wake them.
pub fn pollers(threads: &Threads) -> Vec<ThreadId> {
    waiters(threads, &[WaitKind::Child, WaitKind::OtherProcess])
}

impl External {
    pub fn set_interest(&mut self, thread: ThreadId, interest: Interest) {
        self.0.insert(thread, interest);
    }

    pub(super) fn interests(
        &self,
        threads: &Threads,
    ) -> impl Iterator<Item = (ThreadId, &Interest)> + use<'_> {
        let waiters = waiters(threads, &[WaitKind::Descriptors]).into_iter();
        waiters.filter_map(|thread| Some((thread, self.0.get(&thread)?)))
    }

    pub(super) fn descriptors(&self, threads: &Threads) -> Vec<pollfd> {
        self.interests(threads).flat_map(|(_, interest)| interest.descriptors.clone()).collect()
    }

    /// Wakes the threads whose descriptors are ready.
    pub fn wake_ready(&self, threads: &mut Threads, clock: &mut Clock) {
        for (thread, interest) in self.interests(threads) {
            if poll(&mut interest.descriptors.clone(), 0) > 0 {
                threads.wake(thread, WakeReason::Notified, clock);
            }
        }
    }
}
