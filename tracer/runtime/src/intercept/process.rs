//! Ways out of a function or the process: `longjmp`, a failed assertion and `_exit`.

use std::ffi::c_int;

use c11trace_format::Outcome;

use crate::execution::Entry;
use crate::execution::driver::mode::News;
use crate::platform::arch::JumpBuffer;
use crate::platform::arch::forward::{Forwarded, Frame};
use crate::platform::pointer::Ptr;
use crate::platform::sys;

/// `sigsetjmp` must see the caller's own registers, so the call is passed on untouched.
extern "C-unwind" fn save_mask(function: &Forwarded<()>, frame: &mut Frame) -> usize {
    let saves = frame.integers[1];
    if saves as c_int != 0 || std::ptr::eq(function, &SETJMP) {
        let mask = Entry::if_started().map_or(0, |mut rt| rt.signals().mask);
        JumpBuffer(frame.pointer(0)).spare_word().write(mask);
    }
    function.next()
}

static SIGSETJMP: Forwarded<()> = Forwarded::new(c"__sigsetjmp", save_mask, ());
static SETJMP: Forwarded<()> = Forwarded::new(c"setjmp", save_mask, ());
forward!("__sigsetjmp" => SIGSETJMP);
forward!("setjmp" => SETJMP);

fn jump(rt: &mut Entry, buffer: JumpBuffer, value: c_int) -> ! {
    let stack_pointer = buffer.stack_pointer();
    rt.jump_out_of_handlers(stack_pointer);
    rt.trace.calls_mut().unwind_to(stack_pointer.wrapping_sub(8));
    if buffer.keeps_mask() {
        // A handler that this lets in runs after the jump, as it may want the stack that is left.
        rt.signals().mask = buffer.spare_word().read();
    }
    let jump = real!(unsafe "siglongjmp", extern "C" fn(JumpBuffer, c_int) -> !);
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
        rt.tell(News::Failing);
        if rt.kernel.is_servers_execution() {
            rt.flush_stdout();
        }
        rt.end_trace(Outcome::Assertion { expression: expression.text(), file: file.text(), line }, threads);
        let fail = real!(unsafe "__assert_fail", extern "C" fn(Ptr, Ptr, u32, Ptr) -> !);
        rt.in_program(|| fail(expression, file, line, function))
    }

    pub fn _exit(rt, status: c_int) -> ! {
        let site = rt.site();
        rt.exit(status, Some(site));
        sys::exit(status)
    }

    fn _Exit(rt, status: c_int) -> ! {
        _exit(rt, status)
    }

    fn quick_exit(rt, status: c_int) -> ! {
        let site = rt.site();
        rt.exit(status, Some(site));
        let exit = real!(unsafe "quick_exit", extern "C" fn(c_int) -> !);
        rt.in_program(|| exit(status))
    }
}
