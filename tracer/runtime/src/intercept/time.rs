//! Clocks and sleeps, all on virtual time.

use std::ffi::c_int;

use libc::{CLOCK_REALTIME, clockid_t, timespec, timeval};

use crate::execution::clock::{CpuClock, Instant, is_cpu_clock, nanoseconds};
use crate::execution::operation::Operation;
use crate::execution::threads::queue::{WaitKind, WakeReason};
use crate::execution::{Entry, Execution, Key};
use crate::platform::pointer::Ptr;
use crate::platform::sys::{self, SECOND, error, syscall, to_int};

/// A loop that watches a clock must let other threads run.
pub fn read(rt: &mut Entry, clock: clockid_t) -> u64 {
    rt.step(Operation::ReadClock);
    rt.read_clock(clock)
}

fn read_cpu_time(rt: &mut Entry, clock: CpuClock) -> u64 {
    rt.step_to_call(0);
    let (me, step) = (rt.threads.me(), rt.threads.steps());
    rt.clock.read_cpu_time(clock, me, step)
}

pub fn to_timeval(nanoseconds: u64) -> timeval {
    timeval { tv_sec: (nanoseconds / SECOND) as i64, tv_usec: (nanoseconds % SECOND / 1000) as i64 }
}

pub fn of_timeval(time: timeval) -> Option<u64> {
    nanoseconds(timespec {
        tv_sec: time.tv_sec.saturating_add(time.tv_usec / 1_000_000),
        tv_nsec: time.tv_usec % 1_000_000 * 1000,
    })
}

/// Sleeps, and gives the time left if a signal's handler cuts that short.
fn sleep_until(rt: &mut Entry, deadline: Option<Instant>) -> Result<(), u64> {
    rt.step(Operation::Sleep { is_over: deadline.is_some_and(|it| it <= rt.clock.now()) });
    let Execution { clock, kernel, .. } = &mut **rt;
    let end = deadline.map(|deadline| clock.end_of_sleep(deadline, kernel.rng()));
    let key = Key::beside(rt.thread().handle);
    loop {
        rt.test_cancel();
        rt.signals().handled = None;
        if rt.block(key, WaitKind::Sleep, end) == WakeReason::TimedOut {
            return Ok(());
        }
        if rt.signals().handled.is_some() {
            return Err(
                deadline.map_or(u64::MAX, |deadline| deadline.saturating_sub(rt.clock.now()))
            );
        }
    }
}

fn sleep_for(rt: &mut Entry, duration: u64) -> Result<(), u64> {
    let deadline = rt.clock.after(duration);
    sleep_until(rt, deadline)
}

intercept! {
    pub fn clock_gettime(rt, clock: clockid_t, time: Ptr<timespec>) -> c_int {
        if clock > libc::CLOCK_TAI {
            return to_int(error(libc::EINVAL));
        }
        let shown = match rt.threads.cpu_clock(clock) {
            Some(clock) => read_cpu_time(rt, clock),
            None if is_cpu_clock(clock) => return to_int(syscall!(unsafe SYS_clock_gettime, clock, time)),
            None => read(rt, clock),
        };
        rt.writes(time);
        time.write(sys::timespec(shown));
        0
    }

    fn pthread_getcpuclockid(rt, handle: u64, clock: Ptr<clockid_t>) -> c_int {
        let Some(thread) = rt.threads.with_handle(handle) else { return libc::ESRCH };
        clock.write(rt.threads.cpu_clock_id(thread));
        0
    }

    /// All processor time counts as the user's. The other figures are the kernel's.
    pub fn getrusage(rt, who: c_int, usage: Ptr<libc::rusage>) -> c_int {
        let status = syscall!(unsafe SYS_getrusage, who, usage);
        if status == 0 {
            rt.writes(usage);
        }
        if status == 0 && who != libc::RUSAGE_CHILDREN {
            let clock = if who == libc::RUSAGE_SELF { CpuClock::Process } else { CpuClock::Thread(rt.threads.me()) };
            let (ru_utime, ru_stime) = (to_timeval(read_cpu_time(rt, clock)), to_timeval(0));
            usage.write(libc::rusage { ru_utime, ru_stime, ..usage.read() });
        }
        to_int(status)
    }

    pub fn times(rt, usage: Ptr<libc::tms>) -> u64 {
        const TICK: u64 = SECOND / 100;
        if !usage.is_null() && syscall!(unsafe SYS_times, usage) >= 0 {
            let tms_utime = (read_cpu_time(rt, CpuClock::Process) / TICK) as i64;
            usage.write(libc::tms { tms_utime, tms_stime: 0, ..usage.read() });
        }
        read(rt, libc::CLOCK_MONOTONIC) / TICK
    }

    pub fn gettimeofday(rt, time: Ptr<timeval>, zone: Ptr<u64>) -> c_int {
        let now = read(rt, CLOCK_REALTIME);
        rt.writes(time);
        time.set(to_timeval(now));
        zone.set(0);
        0
    }

    pub fn time(rt, copy: Ptr<u64>) -> u64 {
        let seconds = read(rt, CLOCK_REALTIME) / SECOND;
        rt.writes(copy);
        copy.set(seconds);
        seconds
    }

    fn timespec_get(rt, time: Ptr<timespec>, base: c_int) -> c_int {
        const TIME_UTC: c_int = 1;
        if base == TIME_UTC { clock_gettime(rt, CLOCK_REALTIME, time) + TIME_UTC } else { 0 }
    }

    fn clock(rt) -> u64 {
        read_cpu_time(rt, CpuClock::Process) / 1000
    }

    pub fn clock_nanosleep(rt, clock: clockid_t, flags: c_int, time: Ptr<timespec>, left: Ptr<timespec>) -> c_int {
        rt.reads(time);
        let Some(time) = nanoseconds(time.read()).filter(|_| time.read().tv_sec >= 0) else { return libc::EINVAL };
        let absolute = flags & libc::TIMER_ABSTIME != 0;
        let deadline = if absolute { rt.clock.when(clock, time) } else { rt.clock.after(time) };
        let Err(rest) = sleep_until(rt, deadline) else { return 0 };
        if !absolute {
            rt.writes(left);
            left.set(sys::timespec(rest));
        }
        libc::EINTR
    }

    pub fn nanosleep(rt, duration: Ptr<timespec>, left: Ptr<timespec>) -> c_int {
        to_int(error(clock_nanosleep(rt, CLOCK_REALTIME, 0, duration, left)))
    }

    fn usleep(rt, microseconds: u32) -> c_int {
        to_int(sleep_for(rt, u64::from(microseconds) * 1000).map_or(error(libc::EINTR), |()| 0))
    }

    fn sleep(rt, seconds: u32) -> u32 {
        sleep_for(rt, u64::from(seconds) * SECOND).map_or_else(|left| (left / SECOND) as u32, |()| 0)
    }
}
