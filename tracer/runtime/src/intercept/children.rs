//! Starting other processes and programs, and waiting for them.
//!
//! A fork goes on under the scheduler with a trace of its own. An instrumented program that is
//! executed joins the execution by itself, as it starts.

use std::ffi::c_int;
use std::sync::atomic::Ordering::Relaxed;

use c11trace_format::Outcome;

use crate::execution::threads::queue::WaitKind;
use crate::execution::{Entry, Key};
use crate::platform::heartbeat::WATCHDOG_SIGNAL;
use crate::platform::pointer::Ptr;
use crate::platform::signal::bit;
use crate::platform::sys::{self, Call, error, syscall, to_int};

/// Does a `fork` that runs none of the C library's handlers, and gives its result.
pub fn bare_fork(rt: &mut Entry, fork: impl FnOnce() -> isize) -> isize {
    rt.step_to_call(0);
    rt.prepare_fork();
    let result = fork();
    match result {
        0 => rt.begin_fork(),
        child => rt.kernel.processes().forked(child as c_int),
    }
    result
}

/// Refuses a `clone` whose child would run beside this process in the same memory. Otherwise says
/// whether it has the memory to itself for a while, as after `vfork`.
fn borrows_memory(rt: &mut Entry, flags: c_int) -> bool {
    if flags & (libc::CLONE_VM | libc::CLONE_VFORK) == libc::CLONE_VM {
        rt.abandon("`clone` with CLONE_VM makes a thread that c11trace does not model; use `pthread_create`".into());
    }
    flags & libc::CLONE_VM != 0
}

/// Why an execution ends at a thread that `pthread_create` did not make.
pub const UNSEEN_THREAD: &str = "a thread was started behind c11trace's back, so nothing is judged. Start it with `pthread_create`, and \
    let no version script hide the program's symbols from its libraries";

/// The flags of a call that makes a process or a thread.
fn clone_flags(Call(number, [first, ..]): Call) -> Option<c_int> {
    match number {
        libc::SYS_clone => Some(first as c_int),
        // SAFETY: the program has given the call its arguments there.
        libc::SYS_clone3 => unsafe { Ptr::at(first) }.get(),
        _ => None,
    }
}

pub fn makes_thread(call: Call) -> bool {
    clone_flags(call)
        .is_some_and(|flags| flags & (libc::CLONE_VM | libc::CLONE_VFORK) == libc::CLONE_VM)
}

/// A system call that makes a process, and can return in the child only on the caller's own stack.
pub fn raw_clone(rt: &mut Entry, call: Call) -> isize {
    let Some(flags) = clone_flags(call) else {
        return bare_fork(rt, || syscall!(unsafe SYS_clone, libc::SIGCHLD));
    };
    if borrows_memory(rt, flags) {
        rt.abandon("a `clone` system call with CLONE_VM is not modelled; use `vfork`".into());
    }
    // SAFETY: the program makes this call.
    bare_fork(rt, || unsafe { sys::call(call) })
}

pub fn raw_exec(rt: &mut Entry, call: Call) -> isize {
    // SAFETY: the program makes this call.
    replace(rt, || unsafe { sys::call(call) } as c_int) as isize
}

type CloneRoutine = extern "C-unwind" fn(Ptr) -> c_int;

/// The child of a `clone`. The C library would end it with no call that the runtime sees.
extern "C-unwind" fn cloned(start: Ptr) -> c_int {
    let (routine, argument) = start.cast::<(CloneRoutine, Ptr)>().read();
    // SAFETY: the entry that made the call is left behind on the parent's stack.
    let mut rt = unsafe { Entry::seize() };
    rt.begin_fork();
    // The parent's frames are on another stack.
    rt.trace.calls_mut().unwind_to(u64::MAX);
    let status = rt.in_program(|| routine(argument));
    rt.exit(status, None);
    sys::exit(status)
}

/// A new program inherits the kernel's signal mask, which is otherwise empty.
fn with_own_mask<R>(rt: &mut Entry, start: impl FnOnce(&mut Entry) -> R) -> R {
    let before = sys::mask_signals(libc::SIG_SETMASK, rt.signals().mask & !bit(WATCHDOG_SIGNAL));
    let result = start(rt);
    sys::mask_signals(libc::SIG_SETMASK, before);
    result
}

/// Does `start`, which runs a program. `child` is where that leaves the process id, or null.
fn spawn<R>(rt: &mut Entry, child: Ptr<c_int>, start: impl FnOnce() -> R) -> R {
    rt.expect_other_processes();
    let result = with_own_mask(rt, |rt| rt.in_program(start));
    rt.kernel.processes().add_child(child.get().unwrap_or(0));
    result
}

/// Registers what comes before and after the system call of a `fork`. The C library runs these
/// inside the program's own handlers, and also for the forks that it makes itself.
pub fn prepare_for_fork() {
    unsafe extern "C" {
        safe fn __register_atfork(
            prepare: extern "C" fn(),
            parent: Ptr,
            child: extern "C" fn(),
            module: Ptr,
        ) -> c_int;
    }
    extern "C" fn prepare() {
        if let Some(mut rt) = Entry::new() {
            rt.prepare_fork();
        }
    }
    extern "C" fn in_child() {
        if let Some(mut rt) = Entry::new() {
            rt.begin_fork();
        }
    }
    __register_atfork(prepare, Ptr::NULL, in_child, Ptr::NULL);
}

/// Does a call that goes through the C library's `fork`, whose handlers may use the runtime.
fn library_fork(rt: &mut Entry, fork: impl FnOnce() -> c_int) -> c_int {
    rt.step_to_call(0);
    rt.thread().pins += 1;
    let child = rt.in_program(fork);
    rt.thread().pins -= 1;
    // The other jobs may have used the processes up.
    if child < 0 && sys::errno().read() == libc::EAGAIN && rt.kernel.is_explored() {
        rt.abandon(format!("the system has refused a process; {}", sys::RAISE_LIMITS));
    }
    if child != 0 {
        rt.kernel.processes().forked(child);
    }
    child
}

/// Ends the trace, and takes the ending back if the program is still there afterwards.
fn replace(rt: &mut Entry, exec: impl FnOnce() -> c_int) -> c_int {
    let before = rt.write_ending(Outcome::Replaced, Vec::new());
    rt.kernel.heartbeat().listening.store(true, Relaxed);
    let result = with_own_mask(rt, |_| exec());
    rt.kernel.heartbeat().listening.store(false, Relaxed);
    if let (Some(length), Some(sink)) = (before, rt.trace.recorder().sink()) {
        sink.truncate(length);
    }
    result
}

/// Repeats a call that does not block until it finds a child, or fails.
fn await_child(rt: &mut Entry, flags: c_int, look: impl Fn(c_int) -> Option<isize>) -> c_int {
    rt.step_to_call(0);
    rt.expect_other_processes();
    loop {
        rt.test_cancel();
        if let Some(result) = look(flags | libc::WNOHANG) {
            rt.threads.progress();
            return to_int(result);
        }
        if flags & libc::WNOHANG != 0 {
            return 0;
        }
        rt.signals().handled = None;
        rt.block(Key::EXTERNAL, WaitKind::Child, None);
        if rt.signals().handled == Some(false) {
            return to_int(look(flags | libc::WNOHANG).unwrap_or(error(libc::EINTR)));
        }
    }
}

macro_rules! execs {
    ($($name:ident($($argument:ident: $type:ty),*);)*) => {$(
        intercept! {
            fn $name(rt, $($argument: $type),*) -> c_int {
                let exec = real!(unsafe stringify!($name), extern "C" fn($($type),*) -> c_int);
                replace(rt, || exec($($argument),*))
            }
        }
    )*};
}
execs! {
    execve(path: Ptr, arguments: Ptr, environment: Ptr);
    execv(path: Ptr, arguments: Ptr);
    execvp(file: Ptr, arguments: Ptr);
    execvpe(file: Ptr, arguments: Ptr, environment: Ptr);
    fexecve(descriptor: c_int, arguments: Ptr, environment: Ptr);
}

/// The strings of an `execl` call with their null pointer, and the argument after that.
fn listed(rt: &Entry, in_registers: [Ptr; 5]) -> (Vec<Ptr>, Ptr) {
    let on_stack = rt.caller.word(1).cast::<Ptr>();
    let argument =
        |at: usize| in_registers.get(at).copied().unwrap_or_else(|| on_stack.add(at - 5).read());
    let count = (0..).take_while(|&at| !argument(at).is_null()).count();
    ((0..=count).map(argument).collect(), argument(count + 1))
}

macro_rules! spawns {
    ($($name:ident)*) => {$(
        intercept! {
            fn $name(rt, child: Ptr<c_int>, path: Ptr, actions: Ptr, attributes: Ptr, arguments: Ptr, environment: Ptr) -> c_int {
                let start = real!(unsafe stringify!($name), extern "C" fn(Ptr<c_int>, Ptr, Ptr, Ptr, Ptr, Ptr) -> c_int);
                spawn(rt, child, || start(child, path, actions, attributes, arguments, environment))
            }
        }
    )*};
}
spawns!(posix_spawn posix_spawnp);

intercept! {
    fn fork(rt) -> c_int {
        let fork = real!(unsafe "fork", extern "C" fn() -> c_int);
        library_fork(rt, || fork())
    }

    fn vfork(rt) -> c_int {
        fork(rt)
    }

    fn _Fork(rt) -> c_int {
        let fork = real!(unsafe "_Fork", extern "C" fn() -> c_int);
        bare_fork(rt, || fork() as isize) as c_int
    }

    fn forkpty(rt, master: Ptr, name: Ptr, modes: Ptr, size: Ptr) -> c_int {
        let fork = real!(unsafe "forkpty", extern "C" fn(Ptr, Ptr, Ptr, Ptr) -> c_int);
        library_fork(rt, || fork(master, name, modes, size))
    }

    /// The C library's own would end the parent with no call that the runtime sees.
    fn daemon(rt, keep_folder: c_int, keep_streams: c_int) -> c_int {
        match fork(rt) {
            0 => syscall!(unsafe SYS_setsid),
            1.. => super::process::_exit(rt, 0),
            failed => return failed,
        };
        if keep_folder == 0 {
            syscall!(unsafe SYS_chdir, c"/");
        }
        if keep_streams == 0 {
            let null = syscall!(unsafe SYS_openat, libc::AT_FDCWD, c"/dev/null", libc::O_RDWR);
            (0..3).for_each(|stream: c_int| _ = syscall!(unsafe SYS_dup3, null, stream, 0));
            if null > 2 {
                syscall!(unsafe SYS_close, null);
            }
        }
        0
    }

    fn clone(rt, routine: CloneRoutine, stack: Ptr, flags: c_int, argument: Ptr, parent_id: Ptr, locals: Ptr, child_id: Ptr) -> c_int {
        let clone = real!(unsafe "clone", extern "C" fn(CloneRoutine, Ptr, c_int, Ptr, Ptr, Ptr, Ptr) -> c_int);
        if !borrows_memory(rt, flags) {
            let mut start = (routine, argument);
            let start = Ptr::to(&mut start).cast();
            return bare_fork(rt, || clone(cloned, stack, flags, start, parent_id, locals, child_id) as isize) as c_int;
        }
        // Such a child may only execute a program. Until then it runs inside the runtime, unrecorded.
        rt.expect_other_processes();
        let child = clone(routine, stack, flags, argument, parent_id, locals, child_id);
        rt.kernel.processes().add_child(child);
        child
    }

    fn popen(rt, command: Ptr, mode: Ptr) -> Ptr {
        let open = real!(unsafe "popen", extern "C" fn(Ptr, Ptr) -> Ptr);
        spawn(rt, Ptr::NULL, || open(command, mode))
    }

    /// The child is gone when this returns, and shares nothing with the process from then on.
    fn system(rt, command: Ptr) -> c_int {
        let run = real!(unsafe "system", extern "C" fn(Ptr) -> c_int);
        rt.kernel.processes().add_child(0);
        rt.in_program(|| run(command))
    }

    fn execl(rt, path: Ptr, a: Ptr, b: Ptr, c: Ptr, d: Ptr, e: Ptr) -> c_int {
        let (mut arguments, _) = listed(rt, [a, b, c, d, e]);
        execv(rt, path, Ptr::to_slice(&mut arguments).cast())
    }

    fn execlp(rt, file: Ptr, a: Ptr, b: Ptr, c: Ptr, d: Ptr, e: Ptr) -> c_int {
        let (mut arguments, _) = listed(rt, [a, b, c, d, e]);
        execvp(rt, file, Ptr::to_slice(&mut arguments).cast())
    }

    fn execle(rt, path: Ptr, a: Ptr, b: Ptr, c: Ptr, d: Ptr, e: Ptr) -> c_int {
        let (mut arguments, environment) = listed(rt, [a, b, c, d, e]);
        execve(rt, path, Ptr::to_slice(&mut arguments).cast(), environment)
    }

    pub fn wait4(rt, child: c_int, status: Ptr<c_int>, flags: c_int, usage: Ptr) -> c_int {
        let found = await_child(rt, flags, |flags| Some(syscall!(unsafe SYS_wait4, child, status, flags, usage)).filter(|&result| result != 0));
        if found > 0 {
            rt.writes(status);
        }
        found
    }

    fn waitpid(rt, child: c_int, status: Ptr<c_int>, flags: c_int) -> c_int {
        wait4(rt, child, status, flags, Ptr::NULL)
    }

    fn wait(rt, status: Ptr<c_int>) -> c_int {
        wait4(rt, -1, status, 0, Ptr::NULL)
    }

    pub fn waitid(rt, kind: c_int, id: c_int, info: Ptr<libc::siginfo_t>, flags: c_int) -> c_int {
        await_child(rt, flags, |flags| {
            let result = syscall!(unsafe SYS_waitid, kind, id, info, flags, 0);
            (result != 0 || info.get().is_none_or(|info| info.si_signo != 0)).then_some(result)
        })
    }
}
