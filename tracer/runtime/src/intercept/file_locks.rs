//! The advisory locks that belong to an open file description, by which threads can exclude each other.
//! Giving one up happens before each later taking of a lock on that file.

use std::ffi::c_int;

use super::system_calls::as_it_is;
use crate::execution::kernel::descriptors::status_of;
use crate::execution::threads::queue::WaitKind;
use crate::execution::{Entry, Key};
use crate::platform::pointer::Ptr;
use crate::platform::sys::{Call, error};

pub fn let_go(rt: &mut Entry, descriptor: c_int) {
    rt.release(Key::file_lock(status_of(descriptor).st_ino));
    rt.threads.progress();
    rt.wake_pollers();
}

/// `attempt` does not block. A change from one kind of lock to the other gives the first up.
fn change(rt: &mut Entry, attempt: Call, waits: bool, unlocks: bool) -> isize {
    let descriptor = attempt.1[0] as c_int;
    rt.step_to_call(0);
    rt.signals().handled = None;
    loop {
        rt.note_call(true);
        let result = as_it_is(rt, attempt);
        if result == 0 {
            if !rt.kernel.descriptors().lockers().insert(descriptor) || unlocks {
                let_go(rt, descriptor);
            }
            if !unlocks {
                rt.acquire(Key::file_lock(status_of(descriptor).st_ino));
            }
        }
        if result != error(libc::EAGAIN) || !waits {
            return result;
        }
        rt.block(Key::EXTERNAL, WaitKind::OtherProcess, None);
        if rt.signals().handled == Some(false) {
            return error(libc::EINTR);
        }
    }
}

pub fn flock(rt: &mut Entry, Call(number, [descriptor, operation, ..]): Call) -> isize {
    let has = |flag: c_int| operation as c_int & flag != 0;
    let attempt = Call::new(number, &[descriptor, operation | libc::LOCK_NB as u64]);
    change(rt, attempt, !has(libc::LOCK_NB), has(libc::LOCK_UN))
}

/// `fcntl` with `F_OFD_SETLK` or `F_OFD_SETLKW`.
pub fn by_description(
    rt: &mut Entry,
    Call(number, [descriptor, command, lock, ..]): Call,
) -> isize {
    // SAFETY: the program has given the call a lock there.
    let kind = unsafe { Ptr::<libc::flock>::at(lock) }.get().map(|it| c_int::from(it.l_type));
    let attempt = Call::new(number, &[descriptor, libc::F_OFD_SETLK as u64, lock]);
    change(rt, attempt, command as c_int == libc::F_OFD_SETLKW, kind == Some(libc::F_UNLCK))
}
