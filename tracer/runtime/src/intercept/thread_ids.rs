//! System calls that name a thread by its id. The kernel has one thread for all of the program's.

use std::ffi::c_int;

use super::system_calls::as_it_is;
use crate::execution::Entry;
use crate::platform::pointer::Ptr;
use crate::platform::sys::{Call, error, syscall};

/// The call with the kernel's thread in place of the one that its argument `at` names, if it names one.
pub fn with_kernels_id(rt: &Entry, mut call: Call, at: usize) -> Call {
    if rt.threads.with_visible_id(call.1[at] as c_int).is_some() {
        call.1[at] = rt.threads.pid() as u64;
    }
    call
}

/// `getpriority` and `setpriority`. A nice value is each thread's own, and changes nothing in the schedule.
pub fn priority(rt: &mut Entry, call @ Call(number, [which, id, wanted, ..]): Call) -> isize {
    /// The kernel gives this less the value.
    const BIAS: c_int = 20;
    let thread = if id as c_int == 0 {
        Some(rt.threads.me())
    } else {
        rt.threads.with_visible_id(id as c_int)
    };
    let is_own = which as u32 == libc::PRIO_PROCESS && rt.threads.created() > 1;
    let Some(thread) = thread.filter(|_| is_own) else { return as_it_is(rt, call) };
    let nice = &mut rt.threads[thread].lifecycle.nice;
    let now = nice.unwrap_or_else(|| BIAS - syscall!(unsafe SYS_getpriority, which, 0) as c_int);
    if number == libc::SYS_getpriority {
        return (BIAS - now) as isize;
    }
    let (wanted, mut limit) = ((wanted as c_int).clamp(-20, 19), [0u64; 2]);
    syscall!(unsafe SYS_getrlimit, libc::RLIMIT_NICE, Ptr::to(&mut limit));
    if wanted < now && (BIAS - wanted) as u64 > limit[0] && syscall!(unsafe SYS_geteuid) != 0 {
        return error(libc::EACCES);
    }
    *nice = Some(wanted);
    0
}
