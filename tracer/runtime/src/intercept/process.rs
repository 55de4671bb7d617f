//! Ways out of a function or the process: `longjmp`, a failed assertion and `_exit`.

use std::arch::asm;
use std::ffi::c_int;

use c11trace_format::Outcome;

use crate::execution::Entry;
use crate::platform::forward::{Forwarded, Frame};
use crate::platform::pointer::Ptr;
use crate::platform::sys;

/// A `jmp_buf`: eight registers, of which the seventh is the stack pointer, then whether a mask is kept.
type JumpBuffer = Ptr<u64>;

/// Where a thread's mask is kept: in the last word of the `sigset_t`, which the C library leaves alone.
const SAVED_MASK: usize = 24;

/// `sigsetjmp` must see the caller's own registers, so the call is passed on untouched.
extern "C-unwind" fn save_mask(function: &Forwarded<()>, frame: &mut Frame) -> usize {
    let [buffer, saves, ..] = frame.integers;
    if saves as c_int != 0 || std::ptr::eq(function, &SETJMP) {
        let mask = Entry::if_started().map_or(0, |mut rt| rt.thread().signals.mask);
        JumpBuffer::at(buffer).add(SAVED_MASK).write(mask);
    }
    function.next()
}

static SIGSETJMP: Forwarded<()> = Forwarded::new(c"__sigsetjmp", save_mask, ());
static SETJMP: Forwarded<()> = Forwarded::new(c"setjmp", save_mask, ());
forward!("__sigsetjmp" => SIGSETJMP);
forward!("setjmp" => SETJMP);

fn jump(rt: &mut Entry, buffer: JumpBuffer, value: c_int) -> ! {
    let guard: u64;
    // SAFETY: glibc keeps the key with which it scrambles pointers at this place in the control block.
    unsafe { asm!("mov {}, fs:0x30", out(reg) guard, options(nostack, readonly)) };
    let stack_pointer = buffer.add(6).read().rotate_right(17) ^ guard;
    rt.jump_out_of_handlers(stack_pointer);
    rt.calls.unwind_to(stack_pointer.wrapping_sub(8));
    if buffer.add(8).cast::<c_int>().read() != 0 {
        // A handler that this lets in runs after the jump, as it may want the stack that is left.
        rt.thread().signals.mask = buffer.add(SAVED_MASK).read();
    }
    let jump = real!("siglongjmp", extern "C" fn(JumpBuffer, c_int) -> !);
    rt.in_program(|| jump(buffer, value))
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

intercept! {
    fn __assert_fail(rt, expression: Ptr, file: Ptr, line: u32, function: Ptr) -> ! {
        let threads = rt.thread_states(&[rt.site()]);
        if rt.is_servers_execution() {
            sys::flush_stdout();
        }
        rt.end_trace(Outcome::Assertion { expression: expression.text(), file: file.text(), line }, threads);
        let fail = real!("__assert_fail", extern "C" fn(Ptr, Ptr, u32, Ptr) -> !);
        rt.in_program(|| fail(expression, file, line, function))
    }

    pub fn _exit(rt, status: c_int) -> ! {
        rt.step_to_exit();
        let site = rt.site();
        rt.exited(status, Some(site));
        sys::exit(status)
    }

    fn _Exit(rt, status: c_int) -> ! {
        _exit(rt, status)
    }

    fn quick_exit(rt, status: c_int) -> ! {
        rt.step_to_exit();
        let site = rt.site();
        rt.exited(status, Some(site));
        let exit = real!("quick_exit", extern "C" fn(c_int) -> !);
        rt.in_program(|| exit(status))
    }
}
