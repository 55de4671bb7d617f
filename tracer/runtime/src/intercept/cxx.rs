//! Reference counts that the C++ libraries keep in uninstrumented code.
//!
//! Whoever drops the last reference to an exception or a shared state runs its destructor, so each
//! drop is a release and an acquire, as the real decrement is. libc++'s two out-of-line `shared_ptr`
//! operations work on counts that its headers use too, and are performed here as modelled atomics.

use std::sync::OnceLock;

use c11trace_format::Order;
use c11trace_format::search::Effect;
use c11trace_model::{CompareExchange, Intent};

use crate::execution::operation::{Operation, Role, Transition};
use crate::execution::{Entry, Key};
use crate::platform::image::Image;
use crate::platform::loader;
use crate::platform::pointer::Ptr;

fn drop_reference(rt: &mut Entry, object: u64) {
    if object != 0 {
        let key = Key::at(object);
        let drop = Transition::new(Role::Change, Effect::Add(0)).acquiring(1).releasing(1);
        rt.step(Operation::Object(key, 0, drop.inner(true)));
        rt.acquire(key);
        rt.release(key);
    }
}

/// The exception that the thread is handling, or 0. Only one of the two libraries need be there.
fn current_exception() -> u64 {
    static HAS_LIBCXXABI: OnceLock<bool> = OnceLock::new();
    let has_libcxxabi = *HAS_LIBCXXABI.get_or_init(|| {
        let current = loader::variable(c"__cxa_current_primary_exception");
        let image = Image::around(real!(unsafe "__cxa_end_catch", usize) as u64);
        image.is_some_and(|it| it.extent().contains(&current))
    });
    if has_libcxxabi {
        let exception = real!(unsafe "__cxa_current_primary_exception", extern "C" fn() -> u64)();
        real!(unsafe "__cxa_decrement_exception_refcount", extern "C" fn(u64))(exception);
        return exception;
    }
    let mut pointer = 0;
    real!(unsafe "_ZSt17current_exceptionv", extern "C" fn(&mut u64))(&mut pointer);
    let exception = pointer;
    real!(unsafe "_ZNSt15__exception_ptr13exception_ptr10_M_releaseEv", extern "C" fn(&mut u64))(
        &mut pointer,
    );
    exception
}

/// libc++'s `__shared_weak_count`: a vtable, then the owners and the weak owners, each less one.
type Counts = Ptr<u64>;
const NO_OWNERS: u128 = u64::MAX as u128;

/// Functions that drop the reference which their one argument points to.
macro_rules! droppers {
    ($($name:ident)*) => {$(
        intercept! {
            fn $name(rt, owner: Ptr<u64>) {
                drop_reference(rt, owner.read());
                let let_go = real!(unsafe stringify!($name), extern "C-unwind" fn(Ptr<u64>));
                rt.in_program(|| let_go(owner));
            }
        }
    )*};
}
// libstdc++'s `exception_ptr::_M_release()`.
droppers!(_ZNSt15__exception_ptr13exception_ptr10_M_releaseEv);
// libc++'s destructors of `shared_future<void>`, `future<void>` and `promise<void>`.
droppers!(_ZNSt3__113shared_futureIvED1Ev _ZNSt3__16futureIvED1Ev _ZNSt3__17promiseIvED1Ev);

intercept! {
    fn __cxa_allocate_exception(rt, size: usize) -> u64 {
        let allocate = real!(unsafe "__cxa_allocate_exception", extern "C-unwind" fn(usize) -> u64);
        let exception = rt.in_program(|| allocate(size));
        rt.objects.end(Key::at(exception));
        exception
    }

    fn __cxa_end_catch(rt) {
        let exception = current_exception();
        drop_reference(rt, exception);
        let end_catch = real!(unsafe "__cxa_end_catch", extern "C-unwind" fn());
        rt.in_program(|| end_catch());
    }

    fn __cxa_decrement_exception_refcount(rt, exception: u64) {
        drop_reference(rt, exception);
        let decrement = real!(unsafe "__cxa_decrement_exception_refcount", extern "C-unwind" fn(u64));
        rt.in_program(|| decrement(exception));
    }

    /// libstdc++'s `_State_baseV2::_Make_ready::_M_set()`. The library will make the state ready as the
    /// thread ends. Such a store is noticed only at a location that the model already knows.
    fn _ZNSt13__future_base13_State_baseV211_Make_ready6_M_setEv(rt, errand: Ptr<Ptr<u64>>) {
        // The state follows a link and a callback. Its status follows a vtable and the result.
        let status = errand.add(2).read().add(2).cast::<u32>();
        rt.access_for_library(status.span(1), Intent::Load(Order::Relaxed));
        let set = real!(unsafe "_ZNSt13__future_base13_State_baseV211_Make_ready6_M_setEv", extern "C-unwind" fn(Ptr<Ptr<u64>>));
        rt.in_program(|| set(errand));
    }

    /// libc++'s `shared_future<void>::operator=`.
    fn _ZNSt3__113shared_futureIvEaSERKS1_(rt, future: Ptr<u64>, other: Ptr) -> Ptr {
        drop_reference(rt, future.read());
        let assign = real!(unsafe "_ZNSt3__113shared_futureIvEaSERKS1_", extern "C-unwind" fn(Ptr<u64>, Ptr) -> Ptr);
        rt.in_program(|| assign(future, other))
    }

    /// `__shared_weak_count::__release_weak()`.
    fn _ZNSt3__119__shared_weak_count14__release_weakEv(rt, counts: Counts) {
        /// After two destructors, `__on_zero_shared` and `__get_deleter`.
        const ON_ZERO_SHARED_WEAK: usize = 4;
        if rt.access_for_library(counts.add(2).span(1), Intent::Update(Order::AcqRel, &|old| (old as u64).wrapping_sub(1).into())) == 0 {
            let destroy = counts.cast::<Ptr<extern "C-unwind" fn(Counts)>>().read().add(ON_ZERO_SHARED_WEAK).read();
            rt.in_program(|| destroy(counts));
        }
    }

    /// `__shared_weak_count::lock()`.
    fn _ZNSt3__119__shared_weak_count4lockEv(rt, counts: Counts) -> Counts {
        let (owners, order) = (counts.add(1).span(1), Order::SeqCst);
        let mut expected = rt.access_for_library(owners, Intent::Load(order));
        while expected != NO_OWNERS {
            let operands = CompareExchange { expected, desired: expected + 1, success: order, failure: order, weak: false };
            match rt.access_for_library(owners, Intent::CompareExchange(operands)) {
                found if found == expected => return counts,
                found => expected = found,
            }
        }
        Ptr::NULL
    }
}
