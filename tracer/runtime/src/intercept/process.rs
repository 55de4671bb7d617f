//! Leaving and multiplying: assertions, `_exit`, `longjmp`, `fork`, `exec` and waiting for children.
//!
//! A forked child runs on under the scheduler with its one thread, and records nothing.

use std::arch::asm;
use std::ffi::c_int;
use std::sync::atomic::Ordering::Relaxed;

use c11trace_format::Outcome;

use crate::execution::wait::WaitKind;
use crate::execution::{Entry, Key};
use crate::platform::heartbeat::Heartbeat;
use crate::platform::pointer::Ptr;
use crate::platform::sys::{self, error, syscall, to_int};

/// A `jmp_buf`: eight registers, of which the seventh is the stack pointer, then whether a mask is kept.
type JumpBuffer = Ptr<u64>;

fn jump(rt: &mut Entry, buffer: JumpBuffer, value: c_int) -> ! {
    let guard: u64;
    // SAFETY: glibc keeps the key with which it scrambles pointers at this place in the control block.
    unsafe { asm!("mov {}, fs:0x30", out(reg) guard, options(nostack, readonly)) };
    let stack_pointer = buffer.add(6).read().rotate_right(17) ^ guard;
    rt.calls.unwind_to(stack_pointer.wrapping_sub(8));
    let thread = rt.thread();
    if let Some((mask, pins)) = thread.signals.outer.take() {
        thread.pins = pins;
        if buffer.add(8).cast::<c_int>().read() != 0 {
            thread.signals.mask = mask;
        }
    }
    let jump = real!("siglongjmp", extern "C" fn(JumpBuffer, c_int) -> !);
    rt.in_program(|| jump(buffer, value))
}

/// Ends the trace, and takes the ending back if the program is still there afterwards.
fn replace(rt: &mut Entry, exec: impl FnOnce() -> c_int) -> c_int {
    let before = rt.write_ending(Outcome::Replaced, Vec::new());
    rt.heartbeat.listening.store(true, Relaxed);
    let result = exec();
    rt.heartbeat.listening.store(false, Relaxed);
    if let (Some(length), Some(writer)) = (before, &mut rt.recorder.writer) {
        writer.sink().truncate(length);
    }
    result
}

/// Repeats a call that does not block until it finds a child, or fails.
fn await_child(rt: &mut Entry, flags: c_int, look: impl Fn(c_int) -> Option<isize>) -> c_int {
    rt.sync_step(0);
    rt.external.has_other_processes = true;
    loop {
        rt.test_cancel();
        if let Some(result) = look(flags | libc::WNOHANG) {
            rt.scheduler.progress();
            return to_int(result);
        }
        if flags & libc::WNOHANG != 0 {
            return 0;
        }
        rt.thread().signals.handled = None;
        rt.block(Key::EXTERNAL, WaitKind::Child, None);
        if rt.thread().signals.handled == Some(false) {
            return to_int(look(flags | libc::WNOHANG).unwrap_or(error(libc::EINTR)));
        }
    }
}

macro_rules! jumps {
    ($($name:ident)*) => {$(
        intercept! {
            fn $name(rt, buffer: JumpBuffer, value: c_int) -> ! {
                jump(rt, buffer, value)
            }
        }
    )*};
}
jumps!(longjmp _longjmp siglongjmp __longjmp_chk);

macro_rules! execs {
    ($($name:ident($($argument:ident: $type:ty),*);)*) => {$(
        intercept! {
            fn $name(rt, $($argument: $type),*) -> c_int {
                let exec = real!(stringify!($name), extern "C" fn($($type),*) -> c_int);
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
    let on_stack = Ptr::<Ptr>::at(rt.caller.slot + 8);
    let argument =
        |at: usize| in_registers.get(at).copied().unwrap_or_else(|| on_stack.add(at - 5).read());
    let count = (0..).take_while(|&at| !argument(at).is_null()).count();
    ((0..=count).map(argument).collect(), argument(count + 1))
}

macro_rules! spawns {
    ($($name:ident($($argument:ident),*) -> $result:ty;)*) => {$(
        intercept! {
            fn $name(rt, $($argument: Ptr),*) -> $result {
                rt.external.has_other_processes = true;
                let spawn = real!(stringify!($name), extern "C" fn($(spawns!(@ $argument)),*) -> $result);
                rt.in_program(|| spawn($($argument),*))
            }
        }
    )*};
    (@ $argument:ident) => { Ptr };
}
spawns! {
    posix_spawn(child, path, actions, attributes, arguments, environment) -> c_int;
    posix_spawnp(child, file, actions, attributes, arguments, environment) -> c_int;
    popen(command, mode) -> Ptr;
}

intercept! {
    fn __assert_fail(rt, expression: Ptr, file: Ptr, line: u32, function: Ptr) -> ! {
        let threads = rt.thread_states(&[rt.site()]);
        if rt.explored {
            sys::flush_stdout();
        }
        rt.end_trace(Outcome::Assertion { expression: expression.text(), file: file.text(), line }, threads);
        let fail = real!("__assert_fail", extern "C" fn(Ptr, Ptr, u32, Ptr) -> !);
        rt.in_program(|| fail(expression, file, line, function))
    }

    fn _exit(rt, status: c_int) -> ! {
        let site = rt.site();
        rt.exited(status, Some(site));
        sys::exit(status)
    }

    fn _Exit(rt, status: c_int) -> ! {
        _exit(rt, status)
    }

    fn quick_exit(rt, status: c_int) -> ! {
        let site = rt.site();
        rt.exited(status, Some(site));
        let exit = real!("quick_exit", extern "C" fn(c_int) -> !);
        rt.in_program(|| exit(status))
    }

    /// The library's `fork` runs the program's handlers around the system call, and they may use the
    /// runtime. The child's state is therefore set by the first of them.
    fn fork(rt) -> c_int {
        rt.sync_step(0);
        rt.external.has_other_processes = true;
        rt.thread().pins += 1;
        let fork = real!("fork", extern "C" fn() -> c_int);
        let child = rt.in_program(|| fork());
        rt.thread().pins -= 1;
        child
    }

    fn vfork(rt) -> c_int {
        fork(rt)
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

    fn wait4(rt, child: c_int, status: Ptr<c_int>, flags: c_int, usage: Ptr) -> c_int {
        await_child(rt, flags, |flags| Some(syscall!(SYS_wait4, child, status, flags, usage)).filter(|&result| result != 0))
    }

    fn waitpid(rt, child: c_int, status: Ptr<c_int>, flags: c_int) -> c_int {
        wait4(rt, child, status, flags, Ptr::NULL)
    }

    fn wait(rt, status: Ptr<c_int>) -> c_int {
        wait4(rt, -1, status, 0, Ptr::NULL)
    }

    fn waitid(rt, kind: c_int, id: c_int, info: Ptr<libc::siginfo_t>, flags: c_int) -> c_int {
        await_child(rt, flags, |flags| {
            let result = syscall!(SYS_waitid, kind, id, info, flags, 0);
            (result != 0 || info.get().is_none_or(|info| info.si_signo != 0)).then_some(result)
        })
    }
}

/// Registers what a forked child does before any handler of the program's.
pub fn prepare_for_fork() {
    unsafe extern "C" {
        safe fn __register_atfork(
            prepare: Ptr,
            parent: Ptr,
            child: extern "C" fn(),
            module: Ptr,
        ) -> c_int;
    }
    extern "C" fn in_child() {
        let Some(mut rt) = Entry::new() else { return };
        (rt.recorder.writer, rt.recorder.trap) = (None, None);
        (rt.heartbeat, rt.pid, rt.explored) = (Heartbeat::private(), sys::pid(), false);
        rt.signals.pending = 0;
        rt.set_interval_timer(None);
        rt.keep_only_this_thread();
    }
    __register_atfork(Ptr::NULL, Ptr::NULL, in_child, Ptr::NULL);
}
