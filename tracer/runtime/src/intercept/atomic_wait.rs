//! libstdc++ 16 waits for an atomic `int` inside the shared library, and hands back the value that it
//! loaded there. That load is the one that acquires, so it is made again here, as a modelled one.

use c11trace_format::search::Omission;
use c11trace_model::Intent;

use crate::execution::Entry;
use crate::platform::pointer::Ptr;

/// `std::__detail::__wait_args_base`.
#[derive(Clone, Copy)]
#[repr(C)]
struct Arguments {
    flags: u32,
    order: i32,
    old: u64,
    state: Ptr,
    /// The atomic itself, or a counter in the library that stands in for it.
    object: Ptr<u32>,
}

const SPIN_ONLY: u32 = 8;

/// `std::__detail::__wait_result_type`.
#[derive(Clone, Copy)]
#[repr(C)]
struct Outcome {
    value: u64,
    flags: u8,
}

const HAS_VALUE: u8 = 1;
const TIMED_OUT: u8 = 2;

/// `in_library` blocks until the value in memory has changed, or it has been notified or timed out.
fn wait(
    rt: &mut Entry,
    atomic: Ptr,
    arguments: Ptr<Arguments>,
    in_library: impl Fn() -> Outcome,
) -> Outcome {
    // The library counts its waiters, unseen.
    rt.omit(Omission::Call);
    let Arguments { flags, order, old, object, .. } = arguments.read();
    // With a stand-in, the header loads the atomic itself.
    if object.address() != atomic.address() {
        return rt.in_program(in_library);
    }
    let mut is_over = false;
    loop {
        let value =
            rt.access_for_library(object.span(1), Intent::Load(crate::hooks::order(order))) as u32;
        if value != old as u32 {
            return Outcome { value: value.into(), flags: HAS_VALUE };
        }
        if is_over {
            return Outcome { value: value.into(), flags: HAS_VALUE | TIMED_OUT };
        }
        is_over = rt.in_program(&in_library).flags & TIMED_OUT != 0 || flags & SPIN_ONLY != 0;
    }
}

intercept! {
    /// `std::__detail::__wait_impl`.
    fn _ZNSt8__detail11__wait_implEPKvRNS_16__wait_args_baseE(rt, atomic: Ptr, arguments: Ptr<Arguments>) -> Outcome {
        type Wait = extern "C-unwind" fn(Ptr, Ptr<Arguments>) -> Outcome;
        let real = real!(unsafe "_ZNSt8__detail11__wait_implEPKvRNS_16__wait_args_baseE", Wait);
        wait(rt, atomic, arguments, || real(atomic, arguments))
    }

    /// `std::__detail::__wait_until_impl`.
    fn _ZNSt8__detail17__wait_until_implEPKvRNS_16__wait_args_baseERKNSt6chrono8durationIlSt5ratioILl1ELl1000000000EEEE(
        rt, atomic: Ptr, arguments: Ptr<Arguments>, deadline: Ptr,
    ) -> Outcome {
        let real = real!(
            unsafe "_ZNSt8__detail17__wait_until_implEPKvRNS_16__wait_args_baseERKNSt6chrono8durationIlSt5ratioILl1ELl1000000000EEEE",
            extern "C-unwind" fn(Ptr, Ptr<Arguments>, Ptr) -> Outcome
        );
        wait(rt, atomic, arguments, || real(atomic, arguments, deadline))
    }
}
