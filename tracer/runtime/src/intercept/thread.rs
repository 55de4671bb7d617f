//! Creating, ending and joining threads. Each orders as [thread.thread.constr] and
//! [thread.thread.member] say, and POSIX with them.

use std::ffi::c_int;

use c11trace_format::{Notice, ThreadId};
use libc::{clockid_t, pthread_attr_t, timespec};

use super::signal::UNSTOPPABLE;
use super::{Limit, affinity, keys, mutex, status, system_calls};
use crate::execution::operation::Operation;
use crate::execution::threads::joins::Fate;
use crate::execution::threads::lifecycle::{CleanupBuffer, Routine};
use crate::execution::threads::queue::{WaitKind, WakeReason};
use crate::execution::trace::NO_EVENT;
use crate::execution::{Entry, Key};
use crate::platform::context::default_stack;
use crate::platform::pointer::Ptr;
use crate::platform::region::PAGE;
use crate::platform::sys;

// What `pthread_cleanup_push` and `pthread_cleanup_pop` call in C. The first saves the head of the
// chain in the buffer, and the second puts it back.
unsafe extern "C" {
    safe fn __pthread_register_cancel(buffer: &mut CleanupBuffer);
    safe fn __pthread_unregister_cancel(buffer: &mut CleanupBuffer);
}

/// Ends the thread when `pthread_exit` has unwound its stack this far. The C library would go on to
/// end the kernel thread, which all the others need.
struct UnwindStop;

impl Drop for UnwindStop {
    fn drop(&mut self) {
        if let Some(mut rt) = Entry::new()
            && rt.thread().lifecycle.exiting
        {
            finish(&mut rt);
        }
    }
}

/// Runs `main`, which may call `pthread_exit` too.
pub fn run_main(main: impl FnOnce() -> c_int) -> c_int {
    let _stop = UnwindStop;
    main()
}

extern "C-unwind" fn body() -> ! {
    let _stop = UnwindStop;
    // SAFETY: this is a new fiber.
    let mut rt = unsafe { Entry::seize() };
    rt.begin_thread();
    __pthread_register_cancel(&mut rt.thread().lifecycle.first_cleanup);
    __pthread_unregister_cancel(&mut rt.thread().lifecycle.first_cleanup);
    if rt.kernel.signals().may_be_pending() {
        rt.take_signals();
    }
    let (routine, argument) = rt.thread().lifecycle.start.expect("its creator set it");
    rt.thread().lifecycle.result = rt.in_program(|| routine(argument));
    finish(&mut rt)
}

fn finish(rt: &mut Entry) -> ! {
    rt.caller.slot = 0;
    rt.trace.calls_mut().unwind_to(u64::MAX);
    rt.thread().lifecycle.exiting = false;
    rt.thread().lifecycle.has_finished = true;
    rt.thread().cancellation.disabled = true;
    // Unwinding leaves the chain pointing at dead frames, and the next thread has this control block.
    __pthread_unregister_cancel(&mut rt.thread().lifecycle.first_cleanup);
    keys::run_destructors(rt);
    mutex::abandon_robust(rt);
    if rt.threads.live() == 1 {
        // SAFETY: the last thread ends the process, as POSIX says.
        rt.in_program(|| unsafe { libc::exit(0) });
    }
    rt.end_thread()
}

/// The thread with this handle. That it has been joined already is a misuse.
fn joinable(rt: &mut Entry, handle: u64) -> Result<ThreadId, c_int> {
    match rt.threads.joins().fate(handle) {
        Some(Fate::Joined(earlier)) => rt.misuse(Notice::JoinOfJoined, 0, earlier),
        Some(Fate::Detached) => return Err(libc::EINVAL),
        None => {}
    }
    rt.threads.with_handle(handle).ok_or(libc::ESRCH)
}

/// Gives the thread's result.
pub fn join(rt: &mut Entry, handle: u64, limit: Limit) -> Result<u64, c_int> {
    let awaited = rt
        .threads
        .with_handle(handle)
        .filter(|&it| matches!(limit, Limit::Never) && it != rt.threads.me());
    rt.step(Operation::Join(handle, awaited));
    let (me, child) = (rt.threads.me(), joinable(rt, handle)?);
    if child == me {
        return Err(libc::EDEADLK);
    }
    let id = rt.threads[child].id;
    if rt.has_waiters(Key::thread(child)) {
        rt.misuse(Notice::JoinOfJoined, 0, NO_EVENT);
        return Err(libc::EINVAL);
    }
    if matches!(limit, Limit::Never) {
        rt.threads.joins().settle(child, None);
    }
    while rt.threads[child].is_live() && rt.threads[child].id == id {
        let deadline = limit.deadline(rt)?;
        rt.test_cancel();
        // A wait that can end in another way promises nothing about what the thread will know.
        let certain = deadline.is_none() && !rt.kernel.signals().may_be_pending();
        rt.atomics.memory().await_join(me, certain.then_some(child));
        let woke = rt.block(Key::thread(child), WaitKind::Join(child), deadline);
        if woke != WakeReason::Notified {
            rt.atomics.memory().await_join(me, None);
        }
        if woke == WakeReason::TimedOut && rt.threads[child].is_live() {
            return Err(libc::ETIMEDOUT);
        }
    }
    // Another thread may have joined it between its end and this one's waking.
    if joinable(rt, handle)? != child || rt.threads[child].id != id {
        return Err(libc::ESRCH);
    }
    rt.join(child);
    Ok(rt.threads[child].lifecycle.result)
}

fn join_into(rt: &mut Entry, handle: u64, result: Ptr<u64>, limit: Limit) -> c_int {
    let joined = join(rt, handle, limit);
    if let (Ok(value), false) = (joined, result.is_null()) {
        rt.access_for_program(result.span(1), true);
        result.write(value);
    }
    status(joined.map(drop))
}

type Attributes = Ptr<pthread_attr_t>;

unsafe extern "C" {
    safe fn pthread_attr_getstacksize(attributes: Attributes, size: &mut u64) -> c_int;
    safe fn pthread_attr_getguardsize(attributes: Attributes, size: &mut u64) -> c_int;
    safe fn pthread_attr_setguardsize(attributes: Attributes, size: u64) -> c_int;
    safe fn pthread_attr_getdetachstate(attributes: Attributes, state: &mut c_int) -> c_int;
    safe fn pthread_attr_setdetachstate(attributes: Attributes, state: c_int) -> c_int;
    safe fn pthread_attr_getsigmask_np(attributes: Attributes, mask: &mut [u64; 16]) -> c_int;
}

/// What a thread's attributes ask for.
struct Request {
    stack_size: u64,
    guard_size: u64,
    detached: bool,
    mask: Option<u64>,
}

impl Request {
    fn of(attributes: Attributes) -> Self {
        let mut request =
            Self { stack_size: default_stack(), guard_size: PAGE, detached: false, mask: None };
        if !attributes.is_null() {
            let (mut state, mut mask) = (0, [0; 16]);
            pthread_attr_getstacksize(attributes, &mut request.stack_size);
            pthread_attr_getguardsize(attributes, &mut request.guard_size);
            pthread_attr_getdetachstate(attributes, &mut state);
            request.detached = state == libc::PTHREAD_CREATE_DETACHED;
            request.mask =
                (pthread_attr_getsigmask_np(attributes, &mut mask) == 0).then_some(mask[0]);
        }
        request
    }
}

fn with_thread(
    rt: &mut Entry,
    handle: u64,
    work: impl FnOnce(&mut Entry, ThreadId) -> c_int,
) -> c_int {
    rt.threads.with_handle(handle).map_or(libc::ESRCH, |thread| work(rt, thread))
}

intercept! {
    /// A stack in the attributes is not used, though its size is.
    pub fn pthread_create(rt, handle: Ptr<u64>, attributes: Ptr<pthread_attr_t>, routine: Routine, argument: u64) -> c_int {
        system_calls::refuse_threads_if_blind(rt);
        rt.step_to_spawn();
        rt.access_for_program(handle.span(1), true);
        let request = Request::of(attributes);
        let Ok(affinity) = affinity::initial(rt, attributes) else { return libc::EINVAL };
        let Some(child) = rt.spawn(request.stack_size, request.detached, body) else {
            if request.stack_size > default_stack() {
                return libc::EAGAIN;
            }
            rt.abandon(format!("the system has refused a thread; {}", sys::RAISE_LIMITS))
        };
        request.mask.inspect(|mask| rt.kernel.signals().of(child).mask = mask & !UNSTOPPABLE);
        rt.threads[child].lifecycle.nice = rt.thread().lifecycle.nice;
        let child = &mut rt.threads[child];
        child.lifecycle.start = Some((routine, argument));
        child.lifecycle.guard_size = request.guard_size.saturating_add(PAGE - 1) / PAGE * PAGE;
        child.lifecycle.affinity = affinity;
        handle.write(child.handle);
        // The child may run before the plain accesses that follow.
        rt.step(Operation::Spawn);
        0
    }

    pub fn pthread_exit(rt, result: u64) -> ! {
        rt.exit_thread(result)
    }

    fn pthread_join(rt, handle: u64, result: Ptr<u64>) -> c_int {
        join_into(rt, handle, result, Limit::Never)
    }

    fn pthread_tryjoin_np(rt, handle: u64, result: Ptr<u64>) -> c_int {
        join_into(rt, handle, result, Limit::Try)
    }

    fn pthread_timedjoin_np(rt, handle: u64, result: Ptr<u64>, time: Ptr<timespec>) -> c_int {
        pthread_clockjoin_np(rt, handle, result, libc::CLOCK_REALTIME, time)
    }

    fn pthread_clockjoin_np(rt, handle: u64, result: Ptr<u64>, clock: clockid_t, time: Ptr<timespec>) -> c_int {
        join_into(rt, handle, result, if time.is_null() { Limit::Never } else { Limit::At(clock, time) })
    }

    pub fn pthread_detach(rt, handle: u64) -> c_int {
        let thread = match joinable(rt, handle) {
            Ok(thread) => thread,
            Err(why) => return why,
        };
        // As in the C library, one that is being joined stays joinable.
        if !rt.has_waiters(Key::thread(thread)) {
            rt.threads.settle(thread, Fate::Detached);
        }
        0
    }

    /// The C library knows the stack, and describes the rest as it was for the lender.
    fn pthread_getattr_np(rt, handle: u64, attributes: Attributes) -> c_int {
        with_thread(rt, handle, |rt, thread| {
            let status = real!(unsafe "pthread_getattr_np", extern "C" fn(u64, Attributes) -> c_int)(handle, attributes);
            if status == 0 {
                rt.writes(attributes);
                pthread_attr_setguardsize(attributes, rt.threads[thread].lifecycle.guard_size);
                pthread_attr_setdetachstate(attributes, rt.threads[thread].is_detached().into());
                affinity::describe(rt, thread, attributes);
            }
            status
        })
    }

    fn pthread_setname_np(rt, handle: u64, name: Ptr) -> c_int {
        if name.length(16) == 16 {
            return libc::ERANGE;
        }
        with_thread(rt, handle, |rt, thread| {
            rt.access_for_program(name.span(name.length(16) + 1), false);
            rt.threads[thread].name = name.text();
            0
        })
    }

    fn pthread_getname_np(rt, handle: u64, buffer: Ptr, size: usize) -> c_int {
        if size < 16 {
            return libc::ERANGE;
        }
        with_thread(rt, handle, |rt, thread| {
            let name = rt.threads[thread].name.as_bytes();
            if name.is_empty() {
                crate::platform::sys::syscall!(unsafe SYS_prctl, libc::PR_GET_NAME, buffer);
            } else {
                buffer.write_slice(&[&name[..name.len().min(15)], b"\0"].concat());
            }
            rt.access_for_program(buffer.span(buffer.length(15) + 1), true);
            0
        })
    }

    pub fn sched_yield(rt) -> c_int {
        rt.give_way();
        0
    }

    pub fn gettid(rt) -> c_int {
        rt.threads.visible_id(rt.threads.me())
    }
}
