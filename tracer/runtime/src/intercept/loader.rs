//! `dlopen` and `dlclose`, which exclude each other and order as a mutex does.
//!
//! The loader's own lock cannot do that. It is recursive, and knows a thread by the kernel's id, which
//! all of the program's threads share.

use std::ffi::c_int;

use c11trace_format::Pc;

use crate::execution::threads::queue::WaitKind;
use crate::execution::{Entry, Key};
use crate::platform::export::Caller;
use crate::platform::image;
use crate::platform::loader::Open;
use crate::platform::pointer::Ptr;

/// Does `call` as the one thread in the loader. Constructors and destructors may come back here.
fn exclusively(rt: &mut Entry, call: impl FnOnce() -> u64) -> u64 {
    let (key, me) = (Key::LOADER, rt.threads.me());
    rt.step_to_call(0);
    while rt.objects.holders(key).iter().any(|&holder| holder != me) {
        rt.block(key, WaitKind::Once, None);
    }
    rt.holders_mut(key).push(me);
    rt.acquire(key);
    rt.threads.share_kernel_id();
    let result = rt.in_program(call);
    rt.holders_mut(key).pop();
    rt.foreign.prebuilt().expect_other_libraries();
    rt.foreign.prebuilt().look_for_libraries(Pc(0));
    rt.release(key);
    rt.threads.progress();
    rt.wake_all(key);
    result
}

/// Where a library is looked for depends on who asks, which the loader tells by the return address.
fn open(function: fn() -> Open, arguments: [u64; 3]) -> u64 {
    let caller = Caller::latest().pc().0;
    let call = || image::call_from(caller, function(), arguments);
    match Entry::if_started() {
        Some(mut rt) => exclusively(&mut rt, call),
        None => call(),
    }
}

hook! {
    ["dlopen"] fn(path: Ptr, flags: c_int) -> u64 {
        open(|| real!(unsafe "dlopen", Open), [path.address(), flags as u64, 0])
    }
    ["dlmopen"] fn(namespace: u64, path: Ptr, flags: c_int) -> u64 {
        open(|| real!(unsafe "dlmopen", Open), [namespace, path.address(), flags as u64])
    }
    ["dlclose"] fn(handle: u64) -> c_int {
        let close = || real!(unsafe "dlclose", extern "C-unwind" fn(u64) -> c_int)(handle);
        match Entry::if_started() {
            Some(mut rt) => exclusively(&mut rt, || close() as u64) as c_int,
            None => close(),
        }
    }
}
