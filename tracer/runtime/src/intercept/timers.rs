//! `alarm`, the interval timers and POSIX timers.

use std::ffi::c_int;

use libc::{clockid_t, itimerspec, itimerval, sigevent};

use super::signal::is_free;
use super::time::{of_timeval, to_timeval};
use crate::execution::clock::{CpuClock, is_cpu_clock, nanoseconds};
use crate::execution::kernel::pending::Info;
use crate::execution::kernel::timers::{Setting, Timer};
use crate::execution::{Entry, Execution, Key};
use crate::platform::pointer::Ptr;
use crate::platform::sys::{self, SECOND, error, to_int};

/// The number of an interval timer, which is made at its first use. All processor time is the user's.
fn interval_timer(rt: &mut Entry, which: c_int) -> Option<c_int> {
    let (clock, signal) = match which {
        libc::ITIMER_REAL => (libc::CLOCK_MONOTONIC, libc::SIGALRM),
        libc::ITIMER_VIRTUAL => (libc::CLOCK_PROCESS_CPUTIME_ID, libc::SIGVTALRM),
        libc::ITIMER_PROF => (libc::CLOCK_PROCESS_CPUTIME_ID, libc::SIGPROF),
        _ => return None,
    };
    let timer = Timer::new(clock, Some(Info::new(signal, libc::SI_KERNEL)), None);
    rt.kernel.timers().add(!which, timer);
    Some(!which)
}

fn setting_of(rt: &mut Entry, id: c_int) -> Option<Setting> {
    let Execution { kernel, threads, clock, .. } = &mut **rt;
    kernel.timers().setting(id, threads, clock)
}

/// Gives the setting that it had. Setting a timer happens before its signal is taken.
fn set(rt: &mut Entry, id: c_int, setting: Setting, absolute: bool) -> Option<Setting> {
    let old = setting_of(rt, id)?;
    if let Some(info) = rt.kernel.timers().get(id)?.signal.filter(|_| setting.0 > 0) {
        rt.release(Key::signal(info.signal));
    }
    let Execution { kernel, threads, clock, .. } = &mut **rt;
    kernel.set_timer(id, setting, absolute, threads, clock);
    Some(old)
}

fn set_real(rt: &mut Entry, setting: Setting) -> u64 {
    interval_timer(rt, libc::ITIMER_REAL)
        .and_then(|id| set(rt, id, setting, false))
        .map_or(0, |old| old.0)
}

/// Gives out a setting, or fails for want of one.
fn give<T: Copy>(
    rt: &mut Entry,
    setting: Option<Setting>,
    place: Ptr<T>,
    form: fn(Setting) -> T,
) -> c_int {
    let Some(setting) = setting else { return to_int(error(libc::EINVAL)) };
    rt.writes(place);
    place.set(form(setting));
    0
}

fn to_itimerval((left, period): Setting) -> itimerval {
    itimerval { it_value: to_timeval(left.next_multiple_of(1000)), it_interval: to_timeval(period) }
}

fn to_itimerspec((left, period): Setting) -> itimerspec {
    itimerspec { it_value: sys::timespec(left), it_interval: sys::timespec(period) }
}

fn of_itimerval(given: itimerval) -> Option<Setting> {
    let valid = |time: libc::timeval| {
        of_timeval(time).filter(|_| time.tv_sec >= 0 && time.tv_usec < 1_000_000)
    };
    valid(given.it_value).zip(valid(given.it_interval))
}

fn of_itimerspec(given: itimerspec) -> Option<Setting> {
    let valid = |time: libc::timespec| nanoseconds(time).filter(|_| time.tv_sec >= 0);
    valid(given.it_value).zip(valid(given.it_interval))
}

/// A `timer_t` as a timer's number. One that is none gives the number of no timer.
fn number(handle: u64) -> c_int {
    handle.try_into().unwrap_or(c_int::MIN)
}

fn create(
    rt: &mut Entry,
    clock: clockid_t,
    event: Option<sigevent>,
    id: c_int,
) -> Result<Timer, c_int> {
    use libc::{CLOCK_BOOTTIME, CLOCK_MONOTONIC, CLOCK_REALTIME, CLOCK_TAI};
    let clock = match rt.threads.cpu_clock(clock) {
        Some(CpuClock::Thread(thread)) => rt.threads.cpu_clock_id(thread),
        Some(CpuClock::Process) => clock,
        None if is_cpu_clock(clock) => return Err(libc::ENOTSUP),
        None if [CLOCK_REALTIME, CLOCK_MONOTONIC, CLOCK_BOOTTIME, CLOCK_TAI].contains(&clock) => {
            clock
        }
        None => return Err(libc::EINVAL),
    };
    let info = |signal, value| {
        let mut info = Info::new(signal, libc::SI_TIMER);
        (info.sender, info.value) = (id, value);
        Some(info)
    };
    let Some(event) = event else {
        return Ok(Timer::new(clock, info(libc::SIGALRM, id as u64), None));
    };
    let (signal, thread) =
        (info(event.sigev_signo, event.sigev_value.sival_ptr as u64), event.sigev_notify_thread_id);
    let exists = rt.threads.with_visible_id(thread).is_some();
    match event.sigev_notify {
        libc::SIGEV_NONE => Ok(Timer::new(clock, None, None)),
        libc::SIGEV_THREAD => rt.abandon("`timer_create` with SIGEV_THREAD starts a thread inside the C library, which c11trace does not model".into()),
        _ if !is_free(event.sigev_signo) && event.sigev_signo != libc::SIGKILL => Err(libc::EINVAL),
        libc::SIGEV_SIGNAL => Ok(Timer::new(clock, signal, None)),
        libc::SIGEV_THREAD_ID if exists => Ok(Timer::new(clock, signal, Some(thread))),
        _ => Err(libc::EINVAL),
    }
}

intercept! {
    /// The time left is rounded, but never to 0.
    pub fn alarm(rt, seconds: u32) -> u32 {
        let left = set_real(rt, (u64::from(seconds) * SECOND, 0));
        ((left + SECOND / 2) / SECOND).max(u64::from(left > 0)) as u32
    }

    fn ualarm(rt, first: u32, period: u32) -> u32 {
        (set_real(rt, (u64::from(first) * 1000, u64::from(period) * 1000)) / 1000) as u32
    }

    pub fn setitimer(rt, which: c_int, new: Ptr<itimerval>, old: Ptr<itimerval>) -> c_int {
        rt.reads(new);
        let given = interval_timer(rt, which).zip(new.get().map_or(Some((0, 0)), of_itimerval));
        let before = given.and_then(|(id, setting)| set(rt, id, setting, false));
        give(rt, before, old, to_itimerval)
    }

    pub fn getitimer(rt, which: c_int, current: Ptr<itimerval>) -> c_int {
        rt.step_to_call(0);
        rt.read_clock(libc::CLOCK_MONOTONIC);
        let setting = interval_timer(rt, which).and_then(|id| setting_of(rt, id));
        give(rt, setting, current, to_itimerval)
    }

    fn timer_create(rt, clock: clockid_t, event: Ptr<sigevent>, handle: Ptr<u64>) -> c_int {
        let id = rt.kernel.timers().next_id();
        let timer = match create(rt, clock, event.get(), id) {
            Ok(timer) => timer,
            Err(why) => return to_int(error(why)),
        };
        rt.kernel.timers().add(id, timer);
        rt.writes(handle);
        handle.write(id as u64);
        0
    }

    fn timer_settime(rt, handle: u64, flags: c_int, new: Ptr<itimerspec>, old: Ptr<itimerspec>) -> c_int {
        rt.reads(new);
        let absolute = flags & libc::TIMER_ABSTIME != 0;
        let before = new.get().and_then(of_itimerspec).and_then(|setting| set(rt, number(handle), setting, absolute));
        let status = give(rt, before, old, to_itimerspec);
        rt.take_signals();
        status
    }

    /// A loop on this must let time pass.
    fn timer_gettime(rt, handle: u64, current: Ptr<itimerspec>) -> c_int {
        rt.step_to_call(0);
        rt.read_clock(libc::CLOCK_MONOTONIC);
        let setting = setting_of(rt, number(handle));
        give(rt, setting, current, to_itimerspec)
    }

    fn timer_getoverrun(rt, handle: u64) -> c_int {
        rt.kernel.timers().get(number(handle)).map_or_else(|| to_int(error(libc::EINVAL)), |timer| timer.overrun)
    }

    fn timer_delete(rt, handle: u64) -> c_int {
        let Execution { kernel, threads, clock, .. } = &mut **rt;
        if kernel.timers().delete(number(handle), threads, clock) { 0 } else { to_int(error(libc::EINVAL)) }
    }
}
