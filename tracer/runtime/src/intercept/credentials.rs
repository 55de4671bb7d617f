//! Changes of user and group. The C library would signal each thread that it knows of to make the
//! change too, and wait for ever. Here all of them are the one kernel thread.

use std::ffi::c_int;

use crate::execution::Entry;
use crate::platform::pointer::Ptr;
use crate::platform::sys::{error, syscall, to_int};

/// What leaves an id as it is.
const SAME: u32 = u32::MAX;

/// A change makes the kernel forget the signal by which an execution ends with its server.
fn change(rt: &mut Entry, call: impl FnOnce() -> isize) -> c_int {
    rt.step_to_call(0);
    let mut signal: c_int = 0;
    syscall!(unsafe SYS_prctl, libc::PR_GET_PDEATHSIG, Ptr::to(&mut signal));
    let result = call();
    syscall!(unsafe SYS_prctl, libc::PR_SET_PDEATHSIG, signal);
    to_int(result)
}

macro_rules! direct {
    ($($name:ident $number:ident($($id:ident),*);)*) => {$(
        intercept! {
            fn $name(rt, $($id: u32),*) -> c_int {
                change(rt, || syscall!(unsafe $number, $($id),*))
            }
        }
    )*};
}
direct! {
    setuid SYS_setuid(user);
    setgid SYS_setgid(group);
    setreuid SYS_setreuid(real, effective);
    setregid SYS_setregid(real, effective);
    setresuid SYS_setresuid(real, effective, saved);
    setresgid SYS_setresgid(real, effective, saved);
}

intercept! {
    fn seteuid(rt, user: u32) -> c_int {
        if user == SAME { to_int(error(libc::EINVAL)) } else { setresuid(rt, SAME, user, SAME) }
    }

    fn setegid(rt, group: u32) -> c_int {
        if group == SAME { to_int(error(libc::EINVAL)) } else { setresgid(rt, SAME, group, SAME) }
    }

    fn setgroups(rt, count: usize, groups: Ptr<u32>) -> c_int {
        change(rt, || syscall!(unsafe SYS_setgroups, count, groups))
    }

    fn initgroups(rt, user: Ptr, group: u32) -> c_int {
        unsafe extern "C" {
            safe fn getgrouplist(user: Ptr, group: u32, groups: Ptr<u32>, count: &mut c_int) -> c_int;
        }
        let (mut groups, mut count) = (Vec::new(), 1);
        // A list that does not fit leaves its length in `count`.
        while count as usize > groups.len() {
            groups.resize(count as usize, 0);
            rt.in_program(|| getgrouplist(user, group, Ptr::to_slice(&mut groups), &mut count));
        }
        setgroups(rt, count as usize, Ptr::to_slice(&mut groups))
    }
}
