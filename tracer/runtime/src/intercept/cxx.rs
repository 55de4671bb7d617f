//! Reference counts that the C++ libraries keep in uninstrumented code.
//!
//! Whoever drops the last reference to an exception or a shared state runs its destructor, so each
//! drop is a release and an acquire, as the real decrement is. libc++'s two out-of-line `shared_ptr`
//! operations work on counts that its headers use too, and are performed here as modelled atomics.

use c11trace_format::Order;
use c11trace_model::CompareExchange;

use crate::execution::{Access, Entry, Exchange, Key};
use crate::platform::loader;
use crate::platform::pointer::Ptr;

fn drop_reference(rt: &mut Entry, object: u64) {
    if object != 0 {
        let (pc, key) = (rt.site(), Key::at(object));
        rt.acquire(pc, key);
        rt.release(pc, key);
    }
}

/// The exception that the thread is handling, or 0. Only one of the two libraries need be there.
fn current_exception(rt: &mut Entry) -> u64 {
    let has_libcxxabi = *rt.has_libcxxabi.get_or_insert_with(|| {
        let (catch, current) =
            (real!("__cxa_end_catch", usize), loader::variable(c"__cxa_current_primary_exception"));
        loader::same_module(catch as u64, current)
    });
    if has_libcxxabi {
        let exception = real!("__cxa_current_primary_exception", extern "C" fn() -> u64)();
        real!("__cxa_decrement_exception_refcount", extern "C" fn(u64))(exception);
        return exception;
    }
    let mut pointer = 0;
    real!("_ZSt17current_exceptionv", extern "C" fn(&mut u64))(&mut pointer);
    let exception = pointer;
    real!("_ZNSt15__exception_ptr13exception_ptr10_M_releaseEv", extern "C" fn(&mut u64))(
        &mut pointer,
    );
    exception
}

/// libc++'s `__shared_weak_count`: a vtable, then the owners and the weak owners, each less one.
type Counts = Ptr<u64>;
const NO_OWNERS: u128 = u64::MAX as u128;

intercept! {
    fn __cxa_allocate_exception(rt, size: usize) -> u64 {
        let allocate = real!("__cxa_allocate_exception", extern "C-unwind" fn(usize) -> u64);
        let exception = rt.in_program(|| allocate(size));
        rt.objects.end(Key::at(exception));
        exception
    }

    fn __cxa_end_catch(rt) {
        let exception = current_exception(rt);
        drop_reference(rt, exception);
        let end_catch = real!("__cxa_end_catch", extern "C-unwind" fn());
        rt.in_program(|| end_catch());
    }

    /// libstdc++'s `exception_ptr::_M_release()`.
    fn _ZNSt15__exception_ptr13exception_ptr10_M_releaseEv(rt, pointer: Ptr<u64>) {
        drop_reference(rt, pointer.read());
        let release = real!("_ZNSt15__exception_ptr13exception_ptr10_M_releaseEv", extern "C-unwind" fn(Ptr<u64>));
        rt.in_program(|| release(pointer));
    }

    fn __cxa_decrement_exception_refcount(rt, exception: u64) {
        drop_reference(rt, exception);
        let decrement = real!("__cxa_decrement_exception_refcount", extern "C-unwind" fn(u64));
        rt.in_program(|| decrement(exception));
    }

    /// libstdc++'s `_State_baseV2::_Make_ready::_M_set()`. The library will make the state ready as the
    /// thread ends. Such a store is noticed only at a location that the model already knows.
    fn _ZNSt13__future_base13_State_baseV211_Make_ready6_M_setEv(rt, errand: Ptr<Ptr<u64>>) {
        // The state follows a link and a callback. Its status follows a vtable and the result.
        let (status, pc) = (errand.add(2).read().add(2).cast::<u32>(), rt.site());
        rt.load(Access { span: status.span(1), pc }, Order::Relaxed);
        let set = real!("_ZNSt13__future_base13_State_baseV211_Make_ready6_M_setEv", extern "C-unwind" fn(Ptr<Ptr<u64>>));
        rt.in_program(|| set(errand));
    }

    /// libc++'s `~shared_future<void>()`.
    fn _ZNSt3__113shared_futureIvED1Ev(rt, future: Ptr<u64>) {
        drop_reference(rt, future.read());
        let destroy = real!("_ZNSt3__113shared_futureIvED1Ev", extern "C-unwind" fn(Ptr<u64>));
        rt.in_program(|| destroy(future));
    }

    /// libc++'s `~future<void>()`.
    fn _ZNSt3__16futureIvED1Ev(rt, future: Ptr<u64>) {
        drop_reference(rt, future.read());
        let destroy = real!("_ZNSt3__16futureIvED1Ev", extern "C-unwind" fn(Ptr<u64>));
        rt.in_program(|| destroy(future));
    }

    /// libc++'s `~promise<void>()`.
    fn _ZNSt3__17promiseIvED1Ev(rt, promise: Ptr<u64>) {
        drop_reference(rt, promise.read());
        let destroy = real!("_ZNSt3__17promiseIvED1Ev", extern "C-unwind" fn(Ptr<u64>));
        rt.in_program(|| destroy(promise));
    }

    /// libc++'s `shared_future<void>::operator=`.
    fn _ZNSt3__113shared_futureIvEaSERKS1_(rt, future: Ptr<u64>, other: Ptr) -> Ptr {
        drop_reference(rt, future.read());
        let assign = real!("_ZNSt3__113shared_futureIvEaSERKS1_", extern "C-unwind" fn(Ptr<u64>, Ptr) -> Ptr);
        rt.in_program(|| assign(future, other))
    }

    /// `__shared_weak_count::__release_weak()`.
    fn _ZNSt3__119__shared_weak_count14__release_weakEv(rt, counts: Counts) {
        /// After two destructors, `__on_zero_shared` and `__get_deleter`.
        const ON_ZERO_SHARED_WEAK: usize = 4;
        let access = Access { span: counts.add(2).span(1), pc: rt.site() };
        if rt.update(access, Order::AcqRel, &|old| (old as u64).wrapping_sub(1).into()) == 0 {
            let destroy = Ptr::<extern "C-unwind" fn(Counts)>::at(counts.read()).add(ON_ZERO_SHARED_WEAK).read();
            rt.in_program(|| destroy(counts));
        }
    }

    /// `__shared_weak_count::lock()`.
    fn _ZNSt3__119__shared_weak_count4lockEv(rt, counts: Counts) -> Counts {
        let (access, order) = (Access { span: counts.add(1).span(1), pc: rt.site() }, Order::SeqCst);
        let mut expected = rt.load(access, order);
        while expected != NO_OWNERS {
            let operands = CompareExchange { expected, desired: expected + 1, success: order, failure: order };
            match rt.compare_exchange(access, Exchange { operands, weak: false }) {
                (_, true) => return counts,
                (found, false) => expected = found,
            }
        }
        Ptr::NULL
    }
}
