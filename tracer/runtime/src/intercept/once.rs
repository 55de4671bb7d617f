//! One-time initialisation: `pthread_once`, libc++'s `call_once`, and the guards of function-local statics.
//!
//! Each attempt happens before the next, and the one that succeeds before every return
//! ([thread.once.callonce], [stmt.dcl]/4).

use std::ffi::c_int;

use c11trace_format::Order;
use c11trace_format::search::{Effect, Guard};
use c11trace_model::Intent;

use crate::execution::operation::{Operation, Role, Transition};
use crate::execution::threads::queue::WaitKind;
use crate::execution::{Entry, Key};
use crate::platform::pointer::Ptr;

const NEW: u8 = 0;
const RUNNING: u8 = 1;
/// The C library's value, for what it has run on the runtime's behalf.
const DONE: u8 = 2;
const FAILED: u8 = 4;

/// The step before a call that finds the initialisation in `state`.
fn step_to_begin(rt: &mut Entry, key: Key, state: u8) {
    let role = if state == DONE { Role::Visit } else { Role::Probe };
    let begin =
        Transition::new(role, Effect::RaiseTo(RUNNING.into())).when(Guard::Clear(RUNNING.into()));
    let state = if state == FAILED { NEW } else { state };
    rt.step(Operation::Object(key, state.into(), begin.acquiring(1).inner(state == DONE)));
}

fn step_to_end(rt: &mut Entry, key: Key, outcome: u8) {
    let next = Effect::Set(if outcome == FAILED { NEW } else { outcome }.into());
    let end = Transition::new(Role::Change, next).releasing(1).inner(true);
    rt.step(Operation::Object(key, RUNNING.into(), end));
}

/// Waits for an attempt in progress, and says whether the caller is to make the next.
fn begin(rt: &mut Entry, state: Ptr<u8>) -> bool {
    let (key, me) = (Key::at(state.address()), rt.threads.me());
    step_to_begin(rt, key, state.read());
    while state.read() == RUNNING {
        rt.block(key, WaitKind::Once, None);
    }
    if state.read() == NEW {
        rt.objects.end(key);
    }
    rt.acquire(key);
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
    rt.holders_mut(key).clear();
    rt.release(key);
    rt.threads.progress();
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
        let (key, me) = (Key::at(flag.address()), rt.threads.me());
        let ended = if flag.read() == u64::MAX { DONE } else { NEW };
        step_to_begin(rt, key, if rt.objects.holders(key).is_empty() { ended } else { RUNNING });
        while !rt.objects.holders(key).is_empty() {
            rt.block(key, WaitKind::Once, None);
        }
        rt.acquire(key);
        if flag.read() == u64::MAX {
            return;
        }
        rt.holders_mut(key).push(me);
        let attempt = Attempt { key, state: Ptr::NULL };
        rt.in_program(|| routine(argument));
        std::mem::forget(attempt);
        rt.access_for_library(flag.span(1), Intent::Store(Order::Release, u64::MAX.into()));
        step_to_end(rt, key, DONE);
        hand_on(rt, key);
    }

    fn __cxa_guard_acquire(rt, guard: Ptr<u8>) -> c_int {
        if begin(rt, state_of(guard)) {
            return 1;
        }
        rt.inspect(guard.span(1), Order::Acquire);
        0
    }

    fn __cxa_guard_release(rt, guard: Ptr<u8>) {
        rt.access_for_library(guard.span(1), Intent::Store(Order::Release, 1));
        end(rt, state_of(guard), DONE);
    }

    fn __cxa_guard_abort(rt, guard: Ptr<u8>) {
        end(rt, state_of(guard), FAILED);
    }
}
