//! Handlers, masks, and the sending and awaiting of signals within the process.

use std::ffi::c_int;

use c11trace_format::ThreadId;
use libc::{stack_t, timespec};

use crate::execution::clock::nanoseconds;
use crate::execution::kernel::pending::{FIRST_REAL_TIME, Info};
use crate::execution::kernel::signals::{Action, AlternateStack};
use crate::execution::threads::queue::{WaitKind, WakeReason};
use crate::execution::{Entry, Execution, Key};
use crate::platform::pointer::{Ptr, Zeroed};
use crate::platform::signal::{KernelAction, bit};
use crate::platform::sys::{error, syscall, to_int};

pub const UNSTOPPABLE: u64 = bit(libc::SIGKILL) | bit(libc::SIGSTOP);
/// The C library's two.
const RESERVED: u64 = bit(32) | bit(33);
const SS_AUTODISARM: c_int = 1 << 31;

pub fn is_free(signal: c_int) -> bool {
    (1..=64).contains(&signal) && (UNSTOPPABLE | RESERVED) & bit(signal) == 0
}

/// Has the kernel pass on these signals even if they would do nothing, as they may be waited for.
fn catch_all(rt: &mut Entry, set: u64) {
    for signal in (1..=64).filter(|&signal| is_free(signal) && set & bit(signal) != 0) {
        let (signals, can_stop) =
            (rt.kernel.signals(), (libc::SIGTSTP..=libc::SIGTTOU).contains(&signal));
        if !signals.is_caught(signal)
            && signals.action(signal).handler == libc::SIG_DFL
            && !can_stop
        {
            signals.set_action(signal, signals.action(signal), true);
        }
    }
}

pub fn set_mask(rt: &mut Entry, mask: u64) {
    catch_all(rt, mask & bit(libc::SIGCHLD));
    rt.signals().mask = mask & !UNSTOPPABLE;
    if rt.kernel.signals().may_be_pending() {
        rt.take_signals();
    }
}

/// Does `work` under another mask, if one is given.
pub fn with_mask<R>(rt: &mut Entry, mask: Ptr<u64>, work: impl FnOnce(&mut Entry) -> R) -> R {
    let Some(mask) = mask.get() else { return work(rt) };
    let before = std::mem::replace(&mut rt.signals().mask, mask & !UNSTOPPABLE);
    let result = work(rt);
    set_mask(rt, before);
    result
}

pub fn set_action(rt: &mut Entry, signal: c_int, action: Action) {
    rt.release(Key::signal(signal));
    let awaited = action.handler == libc::SIG_DFL && rt.signals().mask & bit(signal) != 0;
    let Execution { kernel, threads, clock, .. } = &mut **rt;
    if action.does_nothing(signal) {
        kernel.discard_signal(signal, threads, clock);
    }
    kernel.signals().set_action(signal, action, awaited);
}

/// Sends a signal within the process. `code` says by which call.
fn send(rt: &mut Entry, signal: c_int, code: c_int, value: u64, to: Option<ThreadId>) -> isize {
    if signal == 0 {
        return 0;
    }
    if !is_free(signal) {
        let is_reserved = (32..=33).contains(&signal);
        return if is_reserved {
            error(libc::EINVAL)
        } else {
            syscall!(unsafe SYS_kill, rt.threads.pid(), signal)
        };
    }
    let me = rt.threads.me();
    let can_take = rt.kernel.signals().of(to.unwrap_or(me)).mask & bit(signal) == 0;
    let is_default = rt.kernel.signals().action(signal).handler == libc::SIG_DFL;
    // Only the kernel can stop the process.
    if can_take && is_default && (libc::SIGTSTP..=libc::SIGTTOU).contains(&signal) {
        return syscall!(unsafe SYS_kill, rt.threads.pid(), signal);
    }
    if signal >= FIRST_REAL_TIME && code != libc::SI_USER && is_queue_full(rt) {
        return error(libc::EAGAIN);
    }
    let mut info = Info::new(signal, code);
    (info.sender, info.detail, info.value) =
        (rt.threads.pid(), syscall!(unsafe SYS_getuid) as c_int, value);
    rt.release(Key::signal(signal));
    // POSIX: a signal that the sender can take is delivered before the call returns.
    let Execution { kernel, threads, clock, .. } = &mut **rt;
    kernel.signals().post(info.into(), to.or(can_take.then_some(me)), threads, clock);
    rt.signals().raising = if to == Some(me) { signal } else { 0 };
    rt.take_signals();
    rt.signals().raising = 0;
    rt.step_to_call(0);
    0
}

fn is_queue_full(Execution { kernel, threads, .. }: &mut Execution) -> bool {
    /// Under a higher limit, a program that fills the queue on purpose would run out of memory.
    const MOST: u64 = 1 << 20;
    let mut limit = [MOST; 2];
    syscall!(unsafe SYS_getrlimit, libc::RLIMIT_SIGPENDING, Ptr::to(&mut limit));
    kernel.signals().count_pending(threads) as u64 >= limit[0].min(MOST)
}

pub fn send_to_id(rt: &mut Entry, id: c_int, signal: c_int) -> isize {
    let thread = rt.threads.with_visible_id(id);
    thread.map_or(error(libc::ESRCH), |thread| send(rt, signal, libc::SI_TKILL, 0, Some(thread)))
}

fn send_to_handle(rt: &mut Entry, handle: u64, signal: c_int, code: c_int, value: u64) -> c_int {
    rt.step_to_call(handle);
    match rt.threads.with_handle(handle) {
        Some(thread) if rt.threads[thread].is_live() => {
            -send(rt, signal, code, value, Some(thread)) as c_int
        }
        Some(_) => 0,
        None => libc::ESRCH,
    }
}

fn set_alternate_stack(rt: &mut Entry, stack: stack_t) -> Result<(), c_int> {
    /// The kernel's `MINSIGSTKSZ`.
    const SMALLEST: usize = 2048;
    let start = stack.ss_sp as u64;
    let memory = match stack.ss_flags & !SS_AUTODISARM {
        _ if rt.signals().is_on_alternate_stack() => return Err(libc::EPERM),
        libc::SS_DISABLE => 0..0,
        0 | libc::SS_ONSTACK if stack.ss_size < SMALLEST => return Err(libc::ENOMEM),
        0 | libc::SS_ONSTACK => start..start.saturating_add(stack.ss_size as u64),
        _ => return Err(libc::EINVAL),
    };
    rt.signals().alternate = AlternateStack { memory, flags: stack.ss_flags & SS_AUTODISARM };
    Ok(())
}

/// The system call, which has a structure of its own.
pub fn kernels_sigaction(
    rt: &mut Entry,
    signal: c_int,
    new: Ptr<KernelAction>,
    old: Ptr<KernelAction>,
) -> isize {
    if !(1..=64).contains(&signal) || (!is_free(signal) && !new.is_null()) {
        return error(libc::EINVAL);
    }
    let before = rt.kernel.signals().action(signal);
    if let Some([handler, flags, _, mask]) = new.get() {
        set_action(
            rt,
            signal,
            Action { handler: handler as usize, mask: mask & !UNSTOPPABLE, flags: flags as c_int },
        );
    }
    old.set([before.handler as u64, before.flags as u32 as u64, 0, before.mask]);
    0
}

/// Blocks until a handler has run.
pub fn await_handler(rt: &mut Entry) -> c_int {
    rt.signals().handled = None;
    rt.step_to_call(0);
    while rt.signals().handled.is_none() {
        rt.test_cancel();
        rt.block(Key::EXTERNAL, WaitKind::Signal, None);
    }
    to_int(error(libc::EINTR))
}

fn await_signal(rt: &mut Entry, set: u64, time: Option<u64>) -> Result<Info, c_int> {
    rt.step_to_call(0);
    catch_all(rt, set);
    let deadline = time.and_then(|time| rt.clock.after(time));
    rt.signals().handled = None;
    let mut timed_out = false;
    loop {
        rt.test_cancel();
        if let Some(info) = rt.pop_signal(set) {
            return Ok(info);
        }
        if timed_out || rt.signals().handled.is_some() {
            return Err(if timed_out { libc::EAGAIN } else { libc::EINTR });
        }
        rt.signals().awaited = set;
        timed_out = rt.block(Key::EXTERNAL, WaitKind::Signal, deadline) == WakeReason::TimedOut;
        rt.signals().awaited = 0;
    }
}

intercept! {
    fn sigaction(rt, signal: c_int, new: Ptr<libc::sigaction>, old: Ptr<libc::sigaction>) -> c_int {
        if !is_free(signal) && (!new.is_null() || !matches!(signal, libc::SIGKILL | libc::SIGSTOP)) {
            return to_int(error(libc::EINVAL));
        }
        let mask_of = |action: Ptr<libc::sigaction>| action.field::<u64>(std::mem::offset_of!(libc::sigaction, sa_mask));
        let before = rt.kernel.signals().action(signal);
        if let Some(given) = new.get() {
            rt.reads(new.cast::<[u64; 2]>());
            set_action(rt, signal, Action { handler: given.sa_sigaction, mask: mask_of(new).read() & !UNSTOPPABLE, flags: given.sa_flags });
        }
        if !old.is_null() {
            rt.writes(old);
            old.write(libc::sigaction { sa_sigaction: before.handler, sa_flags: before.flags, ..Zeroed::zeroed() });
            mask_of(old).write(before.mask);
        }
        0
    }

    pub fn sigaltstack(rt, new: Ptr<stack_t>, old: Ptr<stack_t>) -> c_int {
        let AlternateStack { memory, flags } = rt.signals().alternate.clone();
        let state = if memory.is_empty() { libc::SS_DISABLE } else if rt.signals().is_on_alternate_stack() { libc::SS_ONSTACK } else { 0 };
        rt.reads(new);
        if let Some(Err(why)) = new.get().map(|stack| set_alternate_stack(rt, stack)) {
            return to_int(error(why));
        }
        rt.writes(old);
        old.set(stack_t { ss_sp: memory.start as *mut _, ss_flags: flags | state, ss_size: (memory.end - memory.start) as usize });
        0
    }

    fn pthread_sigmask(rt, how: c_int, set: Ptr<u64>, old: Ptr<u64>) -> c_int {
        let before = rt.signals().mask;
        let mask = match (set.get(), how) {
            (None, _) => before,
            (Some(set), libc::SIG_BLOCK) => before | set,
            (Some(set), libc::SIG_UNBLOCK) => before & !set,
            (Some(set), libc::SIG_SETMASK) => set,
            _ => return libc::EINVAL,
        };
        rt.reads(set);
        rt.writes(old);
        old.set(before);
        set_mask(rt, mask);
        0
    }

    pub fn sigprocmask(rt, how: c_int, set: Ptr<u64>, old: Ptr<u64>) -> c_int {
        to_int(error(pthread_sigmask(rt, how, set, old)))
    }

    pub fn sigpending(rt, set: Ptr<u64>) -> c_int {
        rt.step_to_call(0);
        rt.collect_signals();
        let me = rt.threads.me();
        let pending = rt.kernel.signals().pending_for(me);
        rt.writes(set);
        set.write(pending & rt.signals().mask);
        0
    }

    pub fn raise(rt, signal: c_int) -> c_int {
        let me = rt.threads.me();
        to_int(send(rt, signal, libc::SI_TKILL, 0, Some(me)))
    }

    fn pthread_kill(rt, handle: u64, signal: c_int) -> c_int {
        send_to_handle(rt, handle, signal, libc::SI_TKILL, 0)
    }

    fn pthread_sigqueue(rt, handle: u64, signal: c_int, value: u64) -> c_int {
        send_to_handle(rt, handle, signal, libc::SI_QUEUE, value)
    }

    fn sigqueue(rt, process: c_int, signal: c_int, value: u64) -> c_int {
        rt.step_to_call(0);
        if process == rt.threads.pid() {
            return to_int(send(rt, signal, libc::SI_QUEUE, value, None));
        }
        real!(unsafe "sigqueue", extern "C" fn(c_int, c_int, u64) -> c_int)(process, signal, value)
    }

    pub fn tgkill(rt, process: c_int, id: c_int, signal: c_int) -> c_int {
        to_int(if process == rt.threads.pid() { send_to_id(rt, id, signal) } else { syscall!(unsafe SYS_tgkill, process, id, signal) })
    }

    pub fn kill(rt, process: c_int, signal: c_int) -> c_int {
        rt.step_to_call(0);
        to_int(if rt.threads.with_visible_id(process).is_some() || process == rt.threads.pid() { send(rt, signal, libc::SI_USER, 0, None) } else { rt.in_program(|| syscall!(unsafe SYS_kill, process, signal)) })
    }

    fn pause(rt) -> c_int {
        await_handler(rt)
    }

    pub fn sigsuspend(rt, mask: Ptr<u64>) -> c_int {
        with_mask(rt, mask, await_handler)
    }

    pub fn sigtimedwait(rt, set: Ptr<u64>, details: Ptr<Info>, time: Ptr<timespec>) -> c_int {
        let valid = |time: timespec| nanoseconds(time).filter(|_| time.tv_sec >= 0).ok_or(libc::EINVAL);
        rt.reads(set);
        rt.reads(time);
        match time.get().map(valid).transpose().and_then(|time| await_signal(rt, set.read(), time)) {
            Ok(mut info) => {
                // The C library hides that `raise` has a system call of its own.
                if info.code == libc::SI_TKILL {
                    info.code = libc::SI_USER;
                }
                rt.writes(details);
                details.set(info);
                info.signal
            }
            Err(why) => to_int(error(why)),
        }
    }

    fn sigwaitinfo(rt, set: Ptr<u64>, details: Ptr<Info>) -> c_int {
        sigtimedwait(rt, set, details, Ptr::NULL)
    }

    fn sigwait(rt, set: Ptr<u64>, signal: Ptr<c_int>) -> c_int {
        rt.reads(set);
        let taken = std::iter::repeat_with(|| await_signal(rt, set.read(), None)).find_map(Result::ok);
        rt.writes(signal);
        signal.write(taken.map_or(0, |info| info.signal));
        0
    }

    pub fn signalfd(rt, _descriptor: c_int, _set: Ptr, _flags: c_int) -> c_int {
        rt.abandon("`signalfd` is not modelled; wait for the signals with `sigwait` instead".into())
    }
}
