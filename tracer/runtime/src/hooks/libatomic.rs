//! libatomic's functions for objects of any size, which take their values through pointers.

use std::cell::Cell;
use std::ffi::c_int;

use c11trace_model::{CompareExchange, Intent};

use super::atomic::order;
use crate::execution::{Entry, Execution};
use crate::platform::pointer::Ptr;

/// Makes the access that `intent` gives for the operands' values. It keeps those from being swept while
/// other threads run.
fn access<'a, const N: usize>(
    rt: &mut Entry,
    size: usize,
    at: Ptr,
    operands: [Ptr; N],
    intent: impl FnOnce([u128; N]) -> Intent<'a>,
) -> (u128, bool) {
    let Execution { atomics, threads, .. } = &mut **rt;
    atomics.sweep_wide_values(threads.living().flat_map(|it| threads[it].wide_operands.clone()));
    let values = operands.map(|operand| {
        rt.access_for_program(operand.span(size), false);
        rt.atomics.values().read(operand.span(size))
    });
    rt.thread().wide_operands = values.to_vec();
    rt.access_unusually(rt.caller.hook_pc(), at.span(size), intent(values))
}

fn deliver(rt: &mut Entry, size: usize, result: Ptr, value: u128) {
    rt.access_for_program(result.span(size), true);
    rt.atomics.values().write(result.span(size), value);
}

intercept! {
    fn __atomic_load(rt, size: usize, at: Ptr, result: Ptr, code: c_int) {
        let (value, _) = access(rt, size, at, [], |[]| Intent::Load(order(code)));
        deliver(rt, size, result, value);
    }

    fn __atomic_store(rt, size: usize, at: Ptr, value: Ptr, code: c_int) {
        access(rt, size, at, [value], |[value]| Intent::Store(order(code), value));
    }

    fn __atomic_exchange(rt, size: usize, at: Ptr, value: Ptr, result: Ptr, code: c_int) {
        let new = Cell::new(0);
        let replace = |_| new.get();
        let (old, _) = access(rt, size, at, [value], |[value]| {
            new.set(value);
            Intent::Update(order(code), &replace)
        });
        deliver(rt, size, result, old);
    }

    fn __atomic_compare_exchange(rt, size: usize, at: Ptr, kept: Ptr, desired: Ptr, success: c_int, failure: c_int) -> bool {
        let (found, replaced) = access(rt, size, at, [kept, desired], |[expected, desired]| {
            Intent::CompareExchange(CompareExchange { expected, desired, success: order(success), failure: order(failure), weak: false })
        });
        if !replaced {
            deliver(rt, size, kept, found);
        }
        replaced
    }
}
