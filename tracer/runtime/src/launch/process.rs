//! The very start of the process: its arguments, its environment and its addresses.

use std::arch::naked_asm;
use std::ffi::c_int;
use std::ops::Range;

use crate::execution::Entry;
use crate::intercept::run_main;
use crate::platform::global::Local;
use crate::platform::loader;
use crate::platform::pointer::Ptr;
use crate::platform::sys::syscall;

/// `argv` and `envp`.
static STRINGS: Local<[Ptr<Ptr>; 2]> = Local::new([Ptr::NULL; 2]);

#[used]
#[unsafe(link_section = ".preinit_array")]
static PREINIT: extern "C" fn(c_int, Ptr<Ptr>, Ptr<Ptr>) = before_any_constructor;

/// Starts the program again with address randomisation off, so that a seed fixes its addresses too.
/// Nothing of it has run yet. Where that is not allowed, it goes on as it is.
extern "C" fn before_any_constructor(_: c_int, arguments: Ptr<Ptr>, environment: Ptr<Ptr>) {
    STRINGS.with(|strings| *strings = [arguments, environment]);
    Entry::start_with(super::start);
    super::explore::hand_over_if_asked(environment);
    let persona = syscall!(SYS_personality, u32::MAX);
    let fixed = libc::ADDR_NO_RANDOMIZE as isize;
    let is_ordinary =
        loader::auxiliary(libc::AT_SECURE) == 0 && loader::auxiliary(libc::AT_BASE) != 0;
    if persona >= 0
        && persona & fixed == 0
        && is_ordinary
        && syscall!(SYS_personality, persona | fixed) >= 0
    {
        syscall!(SYS_execve, loader::auxiliary(libc::AT_EXECFN), arguments, environment);
    }
    // Programs that this one starts are randomised as usual.
    if persona >= 0 {
        syscall!(SYS_personality, persona & !fixed);
    }
    crate::platform::code::stub::prepare();
    crate::intercept::take_over_allocators();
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

pub fn main_stack() -> Range<u64> {
    let mut limit = [0u64; 2];
    syscall!(SYS_getrlimit, libc::RLIMIT_STACK, Ptr::to(&mut limit));
    // The program's name is the last thing on the stack, and frames start below the arguments.
    let (end, top) =
        (loader::auxiliary(libc::AT_EXECFN), STRINGS.with(|[arguments, _]| arguments.address()));
    end.saturating_sub(limit[0].min(1 << 40))..top / STACK_ALIGNMENT * STACK_ALIGNMENT
}

type Main = extern "C-unwind" fn(c_int, Ptr<Ptr>, Ptr<Ptr>) -> c_int;

static MAIN: Local<Option<Main>> = Local::new(None);

/// Rounds the stack pointer down, so that the size of the environment does not move the program's
/// locals, and passes the one argument that is on the stack.
#[unsafe(naked)]
#[unsafe(export_name = "__libc_start_main")]
#[unsafe(link_section = ".text.c11trace")]
extern "C" fn enter_on_fixed_stack() {
    naked_asm!(
        ".cfi_startproc; .cfi_undefined rip",
        "mov rax, [rsp + 8]; and rsp, -{alignment}; push rax; push rax; call {start}; ud2",
        ".cfi_endproc",
        alignment = const STACK_ALIGNMENT,
        start = sym start_main,
    )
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
        let main = MAIN.with(|main| main.expect("it was saved"));
        run_main(|| main(count, arguments, environment))
    }
    type Start = extern "C-unwind" fn(Main, c_int, Ptr, Ptr, Ptr, Ptr, Ptr) -> c_int;
    let start = real!("__libc_start_main", Start);
    MAIN.with(|saved| *saved = Some(main));
    drop(Entry::new());
    start(wrapped_main, count, arguments, a, b, c, stack_end)
}
