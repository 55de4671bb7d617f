//! Handlers, masks, and the sending and awaiting of signals within the process.

use std::ffi::c_int;

use c11trace_format::ThreadId;
use libc::{siginfo_t, timespec};

use crate::execution::signal_handler;
use crate::execution::signals::Action;
use crate::execution::time::nanoseconds;
use crate::execution::wait::{WaitKind, WakeReason};
use crate::execution::{Entry, Key};
use crate::platform::heartbeat::WATCHDOG_SIGNAL;
use crate::platform::pointer::{Ptr, Zeroed};
use crate::platform::signal::bit;
use crate::platform::sys::{error, syscall, to_int};

const UNSTOPPABLE: u64 = bit(libc::SIGKILL) | bit(libc::SIGSTOP);
/// The C library's two, and the watchdog's.
const RESERVED: u64 = bit(32) | bit(33) | bit(WATCHDOG_SIGNAL);

fn is_free(signal: c_int) -> bool {
    (1..=64).contains(&signal) && (UNSTOPPABLE | RESERVED) & bit(signal) == 0
}

/// Has the kernel pass on these signals even if they would do nothing, as they may be waited for.
fn catch_all(rt: &mut Entry, set: u64) {
    let uncaught = set & !rt.signals.caught;
    for signal in (1..=64).filter(|&signal| is_free(signal) && uncaught & bit(signal) != 0) {
        if rt.signals.actions[signal as usize].handler == libc::SIG_DFL
            && !(libc::SIGTSTP..=libc::SIGTTOU).contains(&signal)
        {
            signal_handler::route(&mut rt.signals, signal, true);
        }
    }
}

fn set_mask(rt: &mut Entry, mask: u64) {
    rt.thread().signals.mask = mask & !UNSTOPPABLE;
    if rt.signals.may_be_pending {
        rt.take_signals();
    }
}

/// Does `work` under another mask, if one is given.
pub fn with_mask<R>(rt: &mut Entry, mask: Ptr<u64>, work: impl FnOnce(&mut Entry) -> R) -> R {
    let Some(mask) = mask.get() else { return work(rt) };
    let before = std::mem::replace(&mut rt.thread().signals.mask, mask);
    let result = work(rt);
    set_mask(rt, before);
    result
}

fn set_action(rt: &mut Entry, signal: c_int, action: Action) {
    let pc = rt.site();
    rt.release(pc, Key::signal(signal));
    rt.signals.actions[signal as usize] = action;
    let awaited = action.handler == libc::SIG_DFL && rt.thread().signals.mask & bit(signal) != 0;
    signal_handler::route(&mut rt.signals, signal, awaited);
}

fn replace_handler(rt: &mut Entry, signal: c_int, handler: usize, flags: c_int) -> isize {
    if !is_free(signal) {
        return to_int(error(libc::EINVAL)) as isize;
    }
    let old = rt.signals.actions[signal as usize].handler;
    set_action(rt, signal, Action { handler, mask: 0, flags });
    old as isize
}

fn send(rt: &mut Entry, signal: c_int, to: Option<ThreadId>) -> isize {
    if signal == 0 {
        return 0;
    }
    if !is_free(signal) || (libc::SIGCONT..=libc::SIGTTOU).contains(&signal) {
        return syscall!(SYS_kill, rt.pid, signal);
    }
    let (pc, me) = (rt.site(), rt.me);
    rt.release(pc, Key::signal(signal));
    // POSIX: a signal that the sender can take is delivered before the call returns.
    let can_take = rt.thread().signals.mask & bit(signal) == 0;
    rt.post_signal(signal, to.or(can_take.then_some(me)));
    rt.take_signals();
    rt.sync_step(0);
    0
}

pub fn send_to_id(rt: &mut Entry, id: c_int, signal: c_int) -> isize {
    let thread = rt.threads.living().find(|&thread| rt.visible_id(thread) == id);
    thread.map_or(error(libc::ESRCH), |thread| send(rt, signal, Some(thread)))
}

/// Blocks until a handler has run.
fn await_handler(rt: &mut Entry) -> c_int {
    rt.thread().signals.handled = None;
    rt.sync_step(0);
    while rt.thread().signals.handled.is_none() {
        rt.test_cancel();
        rt.block(Key::EXTERNAL, WaitKind::Signal, None);
    }
    to_int(error(libc::EINTR))
}

fn await_signal(rt: &mut Entry, set: u64, time: Option<u64>) -> isize {
    rt.sync_step(0);
    catch_all(rt, set);
    let deadline = time.and_then(|time| rt.clock.after(time));
    rt.thread().signals.handled = None;
    let mut timed_out = false;
    loop {
        rt.test_cancel();
        if let Some(signal) = rt.pop_signal(set) {
            return signal as isize;
        }
        if timed_out || rt.thread().signals.handled.is_some() {
            return error(if timed_out { libc::EAGAIN } else { libc::EINTR });
        }
        rt.thread().signals.awaited = set;
        timed_out = rt.block(Key::EXTERNAL, WaitKind::Signal, deadline) == WakeReason::TimedOut;
        rt.thread().signals.awaited = 0;
    }
}

intercept! {
    fn sigaction(rt, signal: c_int, new: Ptr<libc::sigaction>, old: Ptr<libc::sigaction>) -> c_int {
        if !is_free(signal) && (!new.is_null() || !(1..=64).contains(&signal)) {
            return to_int(error(libc::EINVAL));
        }
        let mask_of = |action: Ptr<libc::sigaction>| action.field::<u64>(std::mem::offset_of!(libc::sigaction, sa_mask));
        let before = rt.signals.actions[signal as usize];
        if let Some(given) = new.get() {
            set_action(rt, signal, Action { handler: given.sa_sigaction, mask: mask_of(new).read(), flags: given.sa_flags });
        }
        if !old.is_null() {
            old.write(libc::sigaction { sa_sigaction: before.handler, sa_flags: before.flags, ..Zeroed::zeroed() });
            mask_of(old).write(before.mask);
        }
        0
    }

    fn signal(rt, number: c_int, handler: usize) -> isize {
        replace_handler(rt, number, handler, libc::SA_RESTART)
    }

    /// What `signal` is in strict ISO C.
    fn __sysv_signal(rt, number: c_int, handler: usize) -> isize {
        replace_handler(rt, number, handler, libc::SA_RESETHAND | libc::SA_NODEFER)
    }

    /// Faults in every thread are handled on the runtime's alternate stack.
    fn sigaltstack(_rt, _new: Ptr, old: Ptr<[u64; 3]>) -> c_int {
        old.set([0, libc::SS_DISABLE as u64, 0]);
        0
    }

    fn pthread_sigmask(rt, how: c_int, set: Ptr<u64>, old: Ptr<u64>) -> c_int {
        let before = rt.thread().signals.mask;
        let mask = match (set.get(), how) {
            (None, _) => before,
            (Some(set), libc::SIG_BLOCK) => before | set,
            (Some(set), libc::SIG_UNBLOCK) => before & !set,
            (Some(set), libc::SIG_SETMASK) => set,
            _ => return libc::EINVAL,
        };
        old.set(before);
        catch_all(rt, mask & bit(libc::SIGCHLD));
        set_mask(rt, mask);
        0
    }

    fn sigprocmask(rt, how: c_int, set: Ptr<u64>, old: Ptr<u64>) -> c_int {
        to_int(error(pthread_sigmask(rt, how, set, old)))
    }

    fn sigpending(rt, set: Ptr<u64>) -> c_int {
        rt.collect_signals();
        set.write(rt.thread().signals.pending | rt.signals.pending);
        0
    }

    fn raise(rt, signal: c_int) -> c_int {
        let me = rt.me;
        to_int(send(rt, signal, Some(me)))
    }

    fn pthread_kill(rt, handle: u64, signal: c_int) -> c_int {
        rt.sync_step(handle);
        match rt.threads.with_handle(handle) {
            Some(thread) if rt.threads[thread].live => -send(rt, signal, Some(thread)) as c_int,
            Some(_) => 0,
            None => libc::ESRCH,
        }
    }

    fn tgkill(rt, process: c_int, id: c_int, signal: c_int) -> c_int {
        to_int(if process == rt.pid { send_to_id(rt, id, signal) } else { syscall!(SYS_tgkill, process, id, signal) })
    }

    fn kill(rt, process: c_int, signal: c_int) -> c_int {
        rt.sync_step(0);
        to_int(if process == rt.pid { send(rt, signal, None) } else { rt.in_program(|| syscall!(SYS_kill, process, signal)) })
    }

    fn pause(rt) -> c_int {
        await_handler(rt)
    }

    fn sigsuspend(rt, mask: Ptr<u64>) -> c_int {
        with_mask(rt, mask, await_handler)
    }

    fn sigtimedwait(rt, set: Ptr<u64>, info: Ptr<siginfo_t>, time: Ptr<timespec>) -> c_int {
        let Ok(time) = time.get().map(|time| nanoseconds(time).ok_or(())).transpose() else { return to_int(error(libc::EINVAL)) };
        let result = await_signal(rt, set.read(), time);
        if result > 0 {
            let mut details = siginfo_t::zeroed();
            details.si_signo = result as c_int;
            info.set(details);
        }
        to_int(result)
    }

    fn sigwaitinfo(rt, set: Ptr<u64>, info: Ptr<siginfo_t>) -> c_int {
        sigtimedwait(rt, set, info, Ptr::NULL)
    }

    fn sigwait(rt, set: Ptr<u64>, signal: Ptr<c_int>) -> c_int {
        let taken = std::iter::repeat_with(|| await_signal(rt, set.read(), None)).find(|&result| result > 0);
        signal.write(taken.unwrap_or(0) as c_int);
        0
    }

    fn signalfd(rt, _descriptor: c_int, _set: Ptr, _flags: c_int) -> c_int {
        rt.abandon("`signalfd` is not modelled; wait for the signals with `sigwait` instead".into())
    }
}
