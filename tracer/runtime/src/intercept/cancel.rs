//! Cancellation: at POSIX's cancellation points or, if asynchronous, where a signal would be taken.

use std::ffi::c_int;

use crate::execution::Key;
use crate::execution::threads::queue::WakeReason;
use crate::platform::pointer::Ptr;

/// Both settings are 0 or 1.
fn exchange(setting: &mut bool, new: c_int, old: Ptr<c_int>) -> c_int {
    if !matches!(new, 0 | 1) {
        return libc::EINVAL;
    }
    old.set(std::mem::replace(setting, new == 1).into());
    0
}

intercept! {
    fn pthread_cancel(rt, handle: u64) -> c_int {
        rt.step_to_call(handle);
        let Some(thread) = rt.threads.with_handle(handle) else { return libc::ESRCH };
        if rt.threads[thread].is_live() {
            rt.release(Key::thread(thread));
            rt.threads.progress();
            rt.threads[thread].cancellation.requested = true;
            rt.kernel.signals().expect_interruptions();
            if !rt.threads[thread].cancellation.disabled {
                rt.wake(thread, WakeReason::Interrupted);
            }
        }
        0
    }

    fn pthread_testcancel(rt) {
        rt.step_to_call(0);
        rt.test_cancel();
    }

    fn pthread_setcancelstate(rt, state: c_int, old: Ptr<c_int>) -> c_int {
        exchange(&mut rt.thread().cancellation.disabled, state, old)
    }

    fn pthread_setcanceltype(rt, kind: c_int, old: Ptr<c_int>) -> c_int {
        exchange(&mut rt.thread().cancellation.asynchronous, kind, old)
    }
}
