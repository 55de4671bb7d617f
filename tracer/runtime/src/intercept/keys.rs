//! Thread-specific data, and the destructors that run as a thread ends.

use std::ffi::c_int;

use c11trace_format::search::Omission;

use crate::execution::driver::mode::News;
use crate::execution::threads::locals::{Destructor, Key};
use crate::execution::{Entry, heap};
use crate::platform::pointer::Ptr;

const PTHREAD_DESTRUCTOR_ITERATIONS: usize = 4;

/// `thread_local` objects go first and then keys, as in glibc.
pub fn run_destructors(rt: &mut Entry) {
    for _ in 0..PTHREAD_DESTRUCTOR_ITERATIONS {
        // The main thread's are left to `exit`.
        if std::mem::take(&mut rt.thread().locals.has_objects) && rt.threads.me().index() != 0 {
            let destroy_objects = real!(unsafe "__call_tls_dtors", extern "C-unwind" fn());
            rt.in_program(|| destroy_objects());
        }
        for key in 0..rt.thread().locals.values.len() as u32 {
            let value = pthread_getspecific(rt, key);
            if let (1.., Some(Key { destructor: Some(destructor), .. })) =
                (value, rt.threads.keys().live(key))
            {
                pthread_setspecific(rt, key, 0);
                rt.in_program(|| destructor(value));
            }
        }
    }
}

intercept! {
    pub fn pthread_key_create(rt, key: Ptr<u32>, destructor: Option<Destructor>) -> c_int {
        rt.tell(News::Allocating);
        let Some(free) = rt.threads.keys().create(destructor, heap::lane_owner()) else { return libc::EAGAIN };
        rt.writes(key);
        key.write(free);
        0
    }

    pub fn pthread_key_delete(rt, key: u32) -> c_int {
        let Some(key) = rt.threads.keys().delete(key) else { return libc::EINVAL };
        if key.was_set {
            // Whether its destructor runs now depends on when each thread ends.
            rt.omit(Omission::Call);
        }
        0
    }

    pub fn pthread_getspecific(rt, key: u32) -> u64 {
        let (generation, value) = rt.thread().locals.values.get(key as usize).copied().unwrap_or_default();
        if rt.threads.keys().live(key).is_some_and(|key| key.generation == generation) { value } else { 0 }
    }

    pub fn pthread_setspecific(rt, key: u32, value: u64) -> c_int {
        let Some(generation) = rt.threads.keys().set(key) else {
            rt.omit(Omission::Call);
            return libc::EINVAL;
        };
        let values = &mut rt.thread().locals.values;
        values.resize(values.len().max(key as usize + 1), (0, 0));
        if std::mem::replace(&mut values[key as usize], (generation, value)) != (generation, value) {
            rt.note_call(false);
        }
        0
    }

    /// The C library keeps the list. It then holds a closed library in memory until its objects are
    /// gone, and `exit` destroys the caller's before any static object.
    fn __cxa_thread_atexit_impl(rt, destructor: Destructor, object: u64, module: Ptr) -> c_int {
        rt.thread().locals.has_objects = true;
        real!(unsafe "__cxa_thread_atexit_impl", extern "C" fn(Destructor, u64, Ptr) -> c_int)(destructor, object, module)
    }
}
