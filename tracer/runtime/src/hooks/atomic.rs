//! Hooks for atomics of 1 to 16 bytes, under the sanitizer's names and libatomic's.
//!
//! The runtime can be entered from within itself only through code that the program has put in place
//! of the C library's. Such an access is performed and not modelled.

use std::ffi::c_int;

use c11trace_format::Order;
use c11trace_model::{CompareExchange, Intent};

use crate::execution::Entry;
use crate::platform::pointer::Ptr;

/// An unsigned integer that can be atomic.
trait Atom: Copy + Eq + Into<u128> {
    fn of(value: u128) -> Self;
}

/// The high bits are hints for lock elision.
#[inline(always)]
pub fn order(code: c_int) -> Order {
    use Order::{AcqRel, Acquire, Relaxed, Release, SeqCst};
    static ORDERS: [Order; 8] =
        [Relaxed, Acquire, Acquire, Release, AcqRel, SeqCst, SeqCst, SeqCst];
    ORDERS[code as usize % 8]
}

/// Gives the value found, and whether it was replaced.
#[inline(always)]
fn access<T: Atom>(rt: Option<&mut Entry>, at: Ptr<T>, intent: Intent<'_>) -> (T, bool) {
    let Some(rt) = rt else {
        let found = at.read();
        let (_, new) = intent.effect(found.into(), || false);
        return (found, new.map(|new| at.write(T::of(new))).is_some());
    };
    let (found, replaced) = rt.access(rt.caller.hook_pc(), at.span(1), intent);
    (T::of(found), replaced)
}

/// The same for the usual access of the long bursts. A hook that tries this first, and otherwise jumps to
/// another function, is a leaf.
#[inline(always)]
fn try_access<T: Atom>(at: Ptr<T>, intent: Intent<'_>) -> Option<T> {
    Entry::if_open()?.try_access(at.span(1), intent).map(|(found, _)| T::of(found))
}

#[inline(always)]
fn load<T: Atom>(at: Ptr<T>, code: c_int) -> T {
    #[inline(never)]
    fn in_full<T: Atom>(at: Ptr<T>, code: c_int) -> T {
        access(Entry::new().as_mut(), at, Intent::Load(order(code))).0
    }
    try_access(at, Intent::Load(order(code))).unwrap_or_else(|| in_full(at, code))
}

#[inline(always)]
fn store<T: Atom>(at: Ptr<T>, value: T, code: c_int) {
    #[inline(never)]
    fn in_full<T: Atom>(at: Ptr<T>, value: T, code: c_int) {
        access(Entry::new().as_mut(), at, Intent::Store(order(code), value.into()));
    }
    if try_access(at, Intent::Store(order(code), value.into())).is_none() {
        in_full(at, value, code);
    }
}

#[inline(always)]
fn update<T: Atom>(at: Ptr<T>, operand: T, code: c_int, change: extern "C" fn(T, T) -> T) -> T {
    /// One copy of the code for each size serves every operation.
    #[inline(never)]
    fn in_full<T: Atom>(
        at: Ptr<T>,
        operand: T,
        code: c_int,
        change: extern "C" fn(T, T) -> T,
    ) -> T {
        let change = move |old| change(T::of(old), operand).into();
        access(Entry::new().as_mut(), at, Intent::Update(order(code), &change)).0
    }
    let changed = move |old| change(T::of(old), operand).into();
    try_access(at, Intent::Update(order(code), &changed))
        .unwrap_or_else(|| in_full(at, operand, code, change))
}

/// Gives the value read and whether it was replaced. `expected` is either given, or kept in memory
/// that is the program's and may be shared.
#[inline(never)]
fn exchange<T: Atom>(
    at: Ptr<T>,
    expected: Result<T, Ptr<T>>,
    desired: T,
    codes: [c_int; 2],
    weak: bool,
) -> (T, bool) {
    let (wanted, [success, failure]) = (expected.unwrap_or_else(Ptr::read), codes.map(order));
    let operands = CompareExchange {
        expected: wanted.into(),
        desired: desired.into(),
        success,
        failure,
        weak,
    };
    let mut entry = Entry::new();
    let (found, replaced) = access(entry.as_mut(), at, Intent::CompareExchange(operands));
    if let (Err(kept), Some(mut rt)) = (expected, entry)
        && !rt.thread().stack.contains(&kept.address())
    {
        rt.plain_range(rt.caller.hook_pc(), kept.span(1), !replaced);
    }
    if let (Err(kept), false) = (expected, replaced) {
        kept.write(found);
    }
    (found, replaced)
}

macro_rules! operation {
    ($type:ty, $bits:literal, $bytes:literal, $name:literal, |$old:ident, $operand:ident| $new:expr) => {
        const _: () = {
            extern "C" fn change($old: $type, $operand: $type) -> $type {
                $new
            }
            hook! {
                [concat!("__tsan_atomic", $bits, "_fetch_", $name), concat!("__atomic_fetch_", $name, "_", $bytes)]
                fn(at: Ptr<$type>, operand: $type, code: c_int) -> $type {
                    update(at, operand, code, change)
                }
                [concat!("__atomic_", $name, "_fetch_", $bytes)] fn(at: Ptr<$type>, operand: $type, code: c_int) -> $type {
                    change(update(at, operand, code, change), operand)
                }
            }
        };
    };
}

macro_rules! atom {
    ($($type:ty, $bits:literal, $bytes:literal;)*) => {$(
        impl Atom for $type {
            #[inline(always)]
            fn of(value: u128) -> Self {
                value as Self
            }
        }

        operation!($type, $bits, $bytes, "add", |old, operand| old.wrapping_add(operand));
        operation!($type, $bits, $bytes, "sub", |old, operand| old.wrapping_sub(operand));
        operation!($type, $bits, $bytes, "and", |old, operand| old & operand);
        operation!($type, $bits, $bytes, "or", |old, operand| old | operand);
        operation!($type, $bits, $bytes, "xor", |old, operand| old ^ operand);
        operation!($type, $bits, $bytes, "nand", |old, operand| !(old & operand));

        hook! {
            [concat!("__tsan_atomic", $bits, "_load"), concat!("__atomic_load_", $bytes)] fn(at: Ptr<$type>, code: c_int) -> $type {
                load(at, code)
            }
            [concat!("__tsan_atomic", $bits, "_store"), concat!("__atomic_store_", $bytes)] fn(at: Ptr<$type>, value: $type, code: c_int) {
                store(at, value, code);
            }
            [concat!("__tsan_atomic", $bits, "_exchange"), concat!("__atomic_exchange_", $bytes)]
            fn(at: Ptr<$type>, value: $type, code: c_int) -> $type {
                extern "C" fn replace(_: $type, value: $type) -> $type {
                    value
                }
                update(at, value, code, replace)
            }
            [concat!("__c11trace_atomic", $bits, "_update")]
            fn(at: Ptr<$type>, operand: $type, code: c_int, change: extern "C" fn($type, $type) -> $type) -> $type {
                update(at, operand, code, change)
            }
            [concat!("__tsan_atomic", $bits, "_compare_exchange_strong"), concat!("__atomic_compare_exchange_", $bytes)]
            fn(at: Ptr<$type>, expected: Ptr<$type>, desired: $type, success: c_int, failure: c_int) -> c_int {
                exchange(at, Err(expected), desired, [success, failure], false).1.into()
            }
            [concat!("__tsan_atomic", $bits, "_compare_exchange_weak")]
            fn(at: Ptr<$type>, expected: Ptr<$type>, desired: $type, success: c_int, failure: c_int) -> c_int {
                exchange(at, Err(expected), desired, [success, failure], true).1.into()
            }
            [concat!("__tsan_atomic", $bits, "_compare_exchange_val")]
            fn(at: Ptr<$type>, expected: $type, desired: $type, success: c_int, failure: c_int) -> $type {
                exchange(at, Ok(expected), desired, [success, failure], false).0
            }
        }
    )*};
}

atom! {
    u8, 8, 1;
    u16, 16, 2;
    u32, 32, 4;
    u64, 64, 8;
    u128, 128, 16;
}

hook! {
    ["__tsan_atomic_thread_fence", "atomic_thread_fence"] fn(code: c_int) {
        if let Some(mut rt) = Entry::new() && order(code) != Order::Relaxed {
            let pc = rt.caller.hook_pc();
            rt.fence(pc, order(code));
        }
    }

    /// It orders a thread with its own signal handlers, which share its clock already.
    ["__tsan_atomic_signal_fence"] fn(_code: c_int) {}
}
