//! libatomic's functions for objects of any size, which take their values through pointers.

use std::ffi::c_int;

use c11trace_model::CompareExchange;

use super::atomic::order;
use crate::execution::{Access, Entry, Exchange};
use crate::platform::pointer::Ptr;

/// Reads the operands, and keeps them from being swept while other threads run.
fn begin<const N: usize>(
    rt: &mut Entry,
    size: usize,
    at: Ptr,
    operands: [Ptr; N],
) -> (Access, [u128; N]) {
    let in_hand: Vec<u128> =
        rt.threads.living().flat_map(|thread| rt.threads[thread].wide_operands.clone()).collect();
    rt.sweep_wide_values(&in_hand);
    let values = operands.map(|operand| {
        rt.access_for_program(operand.span(size), false);
        rt.peek(operand.span(size))
    });
    rt.thread().wide_operands = values.to_vec();
    (Access { span: at.span(size), pc: rt.caller.pc() }, values)
}

fn deliver(rt: &mut Entry, size: usize, result: Ptr, value: u128) {
    rt.access_for_program(result.span(size), true);
    rt.poke(result.span(size), value);
}

intercept! {
    fn __atomic_load(rt, size: usize, at: Ptr, result: Ptr, code: c_int) {
        let (access, []) = begin(rt, size, at, []);
        let value = rt.load(access, order(code));
        deliver(rt, size, result, value);
    }

    fn __atomic_store(rt, size: usize, at: Ptr, value: Ptr, code: c_int) {
        let (access, [value]) = begin(rt, size, at, [value]);
        rt.store(access, order(code), value);
    }

    fn __atomic_exchange(rt, size: usize, at: Ptr, value: Ptr, result: Ptr, code: c_int) {
        let (access, [value]) = begin(rt, size, at, [value]);
        let old = rt.update(access, order(code), &|_| value);
        deliver(rt, size, result, old);
    }

    fn __atomic_compare_exchange(rt, size: usize, at: Ptr, kept: Ptr, desired: Ptr, success: c_int, failure: c_int) -> bool {
        let (access, [expected, desired]) = begin(rt, size, at, [kept, desired]);
        let operands = CompareExchange { expected, desired, success: order(success), failure: order(failure) };
        let (found, replaced) = rt.compare_exchange(access, Exchange { operands, weak: false });
        if !replaced {
            deliver(rt, size, kept, found);
        }
        replaced
    }
}
