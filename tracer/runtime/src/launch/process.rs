//! The very start of the process: its arguments, its environment and its addresses.

use std::ffi::c_int;
use std::ops::Range;
use std::sync::OnceLock;

use c11trace_format::limits;

use crate::execution::Entry;
use crate::intercept::run_main;
use crate::platform::loader;
use crate::platform::pointer::Ptr;
use crate::platform::sys::{self, syscall};

local! {
    /// `argv` and `envp`.
    unsafe static STRINGS: [Ptr<Ptr>; 2] = [Ptr::NULL; 2];
}

pub fn keep_strings(arguments: Ptr<Ptr>, environment: Ptr<Ptr>) {
    STRINGS.with(|strings| *strings = [arguments, environment]);
}

pub fn command() -> Vec<Vec<u8>> {
    STRINGS.with(|[arguments, _]| *arguments).strings().map(Ptr::c_bytes).collect()
}

/// The value of an environment variable, in place.
pub fn variable(name: &str) -> Option<Ptr> {
    let prefix = [name.as_bytes(), b"="].concat();
    let mut entries = STRINGS.with(|[_, environment]| *environment).strings();
    let entry = entries.find(|entry| entry.to_vec(entry.length(prefix.len())) == prefix)?;
    Some(entry.add(prefix.len()))
}

/// The value of a variable that is meant for this process alone. It is emptied, for those it starts.
pub fn take_variable(name: &str) -> Option<Vec<u8>> {
    let place = variable(name)?;
    let value = place.c_bytes();
    place.write(0);
    (!value.is_empty()).then_some(value)
}

/// The main thread's frames start at a multiple of this.
const STACK_ALIGNMENT: u64 = 0x40000;

fn stack_limit() -> u64 {
    let mut limit = [u64::MAX; 2];
    syscall!(unsafe SYS_getrlimit, libc::RLIMIT_STACK, Ptr::to(&mut limit));
    limit[0]
}

/// The alignment could otherwise use the stack up.
pub fn refuse_small_stack() {
    if stack_limit() < limits::LEAST_STACK {
        sys::fail(
            2,
            &format!(
                "the limit on the stack (ulimit -s) must be at least {} KiB",
                limits::LEAST_STACK >> 10
            ),
        );
    }
}

pub fn main_stack() -> Range<u64> {
    // The program's name is the last thing on the stack, and frames start below the arguments.
    let (end, top) =
        (loader::auxiliary(libc::AT_EXECFN), STRINGS.with(|[arguments, _]| arguments.address()));
    end.saturating_sub(stack_limit().min(1 << 40))..top / STACK_ALIGNMENT * STACK_ALIGNMENT
}

type Main = extern "C-unwind" fn(c_int, Ptr<Ptr>, Ptr<Ptr>) -> c_int;

static MAIN: OnceLock<Main> = OnceLock::new();

/// Rounds the stack pointer down, so that the size of the environment does not move the program's
/// locals.
#[unsafe(naked)]
#[unsafe(export_name = "__libc_start_main")]
#[unsafe(link_section = ".text.c11trace")]
extern "C" fn enter_on_fixed_stack() {
    on_aligned_stack!(STACK_ALIGNMENT, start_main)
}

/// The runtime starts here at the latest: after the libraries' constructors, which need not run again
/// in each execution, and before the program's own.
extern "C-unwind" fn start_main(
    main: Main,
    count: c_int,
    arguments: Ptr,
    a: Ptr,
    b: Ptr,
    c: Ptr,
    stack_end: Ptr,
) -> c_int {
    extern "C-unwind" fn wrapped_main(
        count: c_int,
        arguments: Ptr<Ptr>,
        environment: Ptr<Ptr>,
    ) -> c_int {
        let main = MAIN.get().expect("it was saved");
        run_main(|| main(count, arguments, environment))
    }
    type Start = extern "C-unwind" fn(Main, c_int, Ptr, Ptr, Ptr, Ptr, Ptr) -> c_int;
    let start = real!(unsafe "__libc_start_main", Start);
    MAIN.get_or_init(|| main);
    drop(Entry::new());
    start(wrapped_main, count, arguments, a, b, c, stack_end)
}
