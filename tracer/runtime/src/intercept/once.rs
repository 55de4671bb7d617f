//! One-time initialisation: `pthread_once`, libc++'s `call_once`, and the guards of function-local statics.
//!
//! Each attempt happens before the next, and the one that succeeds before every return
//! ([thread.once.callonce], [stmt.dcl]/4).

use std::ffi::c_int;

use c11trace_format::Order;
use c11trace_format::search::{Effect, Guard};

use crate::execution::search::{Operation, Role};
use crate::execution::wait::WaitKind;
use crate::execution::{Access, Entry, Key};
use crate::platform::pointer::Ptr;

const NEW: u8 = 0;
const RUNNING: u8 = 1;
/// The C library's value, for what it has run on the runtime's behalf.
const DONE: u8 = 2;
const FAILED: u8 = 4;

/// The step before a call that finds the initialisation in `state`.
fn step_to_begin(rt: &mut Entry, key: Key, state: u8) {
    const BEGIN: Operation = Operation::new(Role::Probe, Effect::RaiseTo(RUNNING as u128))
        .when(Guard::Clear(RUNNING as u128));
    let state = u128::from(if state == FAILED { NEW } else { state });
    if !rt.search.is_on {
        rt.sync_step(key.address());
    } else if state != DONE.into() || rt.has_yet_to_visit(key, state) {
        rt.step_to_operate(key, state, BEGIN.acquiring(1));
    }
}

/// Only the search has a step before the end of an attempt.
fn step_to_end(rt: &mut Entry, key: Key, outcome: u8) {
    if rt.search.is_on {
        let next = Effect::Set(if outcome == FAILED { NEW } else { outcome }.into());
        rt.step_to_operate(key, RUNNING.into(), Operation::new(Role::Change, next).releasing(1));
    }
}

/// Waits for an attempt in progress, and says whether the caller is to make the next.
fn begin(rt: &mut Entry, state: Ptr<u8>) -> bool {
    let (key, me) = (Key::at(state.address()), rt.me);
    if state.read() != DONE || rt.search.is_on {
        step_to_begin(rt, key, state.read());
    }
    while state.read() == RUNNING {
        rt.block(key, WaitKind::Once, None);
    }
    if state.read() == NEW {
        rt.objects.end(key);
    }
    let pc = rt.site();
    rt.acquire(pc, key);
    if state.read() == DONE {
        return false;
    }
    state.write(RUNNING);
    rt.holders_mut(key).push(me);
    true
}

fn end(rt: &mut Entry, state: Ptr<u8>, outcome: u8) {
    step_to_end(rt, Key::at(state.address()), outcome);
    state.write(outcome);
    hand_on(rt, Key::at(state.address()));
}

fn hand_on(rt: &mut Entry, key: Key) {
    let pc = rt.site();
    rt.holders_mut(key).clear();
    rt.release(pc, key);
    rt.scheduler.progress();
    rt.wake_all(key);
}

/// Lets the next caller try, if an exception or a cancellation leaves the attempt.
struct Attempt {
    key: Key,
    /// Null if the program's memory keeps no record of an attempt.
    state: Ptr<u8>,
}

impl Drop for Attempt {
    fn drop(&mut self) {
        if let Some(mut rt) = Entry::new() {
            rt.caller.slot = 0;
            step_to_end(&mut rt, self.key, FAILED);
            self.state.set(FAILED);
            hand_on(&mut rt, self.key);
        }
    }
}

/// The program tests a guard's first byte itself, with an acquire load. The second is the runtime's.
fn state_of(guard: Ptr<u8>) -> Ptr<u8> {
    guard.add(1)
}

intercept! {
    pub fn pthread_once(rt, control: Ptr<u8>, routine: extern "C-unwind" fn()) -> c_int {
        if begin(rt, control) {
            let attempt = Attempt { key: Key::at(control.address()), state: control };
            rt.in_program(|| routine());
            std::mem::forget(attempt);
            end(rt, control, DONE);
        }
        0
    }

    /// libc++'s `__call_once`. Its header tests the flag for all ones, with an acquire load.
    fn _ZNSt3__111__call_onceERVmPvPFvS2_E(rt, flag: Ptr<u64>, argument: Ptr, routine: extern "C-unwind" fn(Ptr)) {
        let (key, me, pc) = (Key::at(flag.address()), rt.me, rt.site());
        let ended = if flag.read() == u64::MAX { DONE } else { NEW };
        step_to_begin(rt, key, if rt.objects.holders(key).is_empty() { ended } else { RUNNING });
        while !rt.objects.holders(key).is_empty() {
            rt.block(key, WaitKind::Once, None);
        }
        rt.acquire(pc, key);
        if flag.read() == u64::MAX {
            return;
        }
        rt.holders_mut(key).push(me);
        let attempt = Attempt { key, state: Ptr::NULL };
        rt.in_program(|| routine(argument));
        std::mem::forget(attempt);
        rt.store(Access { span: flag.span(1), pc }, Order::Release, u64::MAX.into());
        step_to_end(rt, key, DONE);
        hand_on(rt, key);
    }

    fn __cxa_guard_acquire(rt, guard: Ptr<u8>) -> c_int {
        if begin(rt, state_of(guard)) {
            return 1;
        }
        let pc = rt.site();
        // The search has ordered it after the store already, and would not know of this load.
        if !rt.search.is_on {
            rt.observe(pc, guard.span(1), Order::Acquire);
        }
        0
    }

    fn __cxa_guard_release(rt, guard: Ptr<u8>) {
        let pc = rt.site();
        rt.store(Access { span: guard.span(1), pc }, Order::Release, 1);
        end(rt, state_of(guard), DONE);
    }

    fn __cxa_guard_abort(rt, guard: Ptr<u8>) {
        end(rt, state_of(guard), FAILED);
    }
}
