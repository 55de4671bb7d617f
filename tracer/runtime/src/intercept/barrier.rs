//! Barriers. All that each thread did before a round happens before all that any does after it, and
//! nothing of the next round does.

use std::ffi::c_int;

use super::{Limit, lifetime, process_shared, step};
use crate::execution::operation::{Operation, Role, Transition};
use crate::execution::threads::queue::WaitKind;
use crate::execution::{Entry, Key};
use crate::platform::pointer::Ptr;
use c11trace_format::ThreadId;
use c11trace_format::search::Effect;

/// The start of a `pthread_barrier_t`.
#[derive(Clone, Copy)]
#[repr(C)]
struct Barrier {
    count: u32,
    /// Counted only in one that other processes have too.
    arrivals: u32,
}

/// A waiter asks the runtime whether its round is over, since the barrier may be gone by then.
fn is_waiting(rt: &mut Entry, thread: ThreadId, barrier: Ptr<Barrier>) -> bool {
    rt.objects.holders(Key::beside(barrier.address())).contains(&thread)
}

intercept! {
    fn pthread_barrier_init(rt, barrier: Ptr<Barrier>, _attributes: Ptr, count: u32) -> c_int {
        if count == 0 {
            return libc::EINVAL;
        }
        rt.objects.end(Key::beside(barrier.address()));
        barrier.write(Barrier { count, arrivals: 0 });
        lifetime::initialised(rt, barrier);
        0
    }

    fn pthread_barrier_destroy(rt, barrier: Ptr<Barrier>) -> c_int {
        lifetime::destroy(rt, barrier);
        0
    }

    fn pthread_barrier_wait(rt, barrier: Ptr<Barrier>) -> c_int {
        let (queue, round, me) = (Key::at(barrier.address()), Key::beside(barrier.address()), rt.threads.me());
        let arrival = Transition::new(Role::Change, Effect::Arrive(barrier.read().count)).acquiring(1).releasing(1);
        step(rt, barrier.address(), Limit::Never, |rt| Some((rt.objects.holders(round).len() as u128, arrival)));
        lifetime::used(rt, barrier);
        if rt.is_process_shared(barrier.address()) {
            let arrivals = barrier.field(std::mem::offset_of!(Barrier, arrivals));
            let is_last = process_shared::cross_barrier(rt, arrivals, barrier.read().count);
            return if is_last { libc::PTHREAD_BARRIER_SERIAL_THREAD } else { 0 };
        }
        rt.release(round);
        rt.threads.progress();
        rt.holders_mut(round).push(me);
        if rt.objects.holders(round).len() < barrier.read().count as usize {
            rt.step(Operation::Wake(queue));
            while is_waiting(rt, me, barrier) {
                rt.block(queue, WaitKind::Barrier, None);
            }
            return 0;
        }
        for thread in std::mem::take(rt.holders_mut(round)) {
            rt.acquire_for(thread, round, queue);
        }
        rt.objects.end(round);
        rt.wake_all(queue);
        libc::PTHREAD_BARRIER_SERIAL_THREAD
    }

    /// libc++'s `__arrive_barrier_algorithm_base`, which says whether this arrival is the phase's
    /// last. The header then completes the phase and publishes it with atomics of its own.
    fn _ZNSt3__131__arrive_barrier_algorithm_baseEPNS_24__barrier_algorithm_baseEh(rt, tree: Ptr, phase: u8) -> bool {
        rt.step_to_call(tree.address());
        let key = Key::at(tree.address());
        rt.release(key);
        rt.threads.progress();
        let is_last = real!(unsafe "_ZNSt3__131__arrive_barrier_algorithm_baseEPNS_24__barrier_algorithm_baseEh", extern "C" fn(Ptr, u8) -> bool)(tree, phase);
        if is_last {
            rt.acquire(key);
            rt.objects.end(key);
        }
        is_last
    }
}
