//! What comes before any of the program has run.

use std::ffi::c_int;

use crate::execution::Entry;
use crate::platform::pointer::Ptr;
use crate::platform::sys::syscall;
use crate::platform::{arch, loader};

#[used]
#[unsafe(link_section = ".preinit_array")]
static PREINIT: extern "C" fn(c_int, Ptr<Ptr>, Ptr<Ptr>) = before_any_constructor;

/// Starts the program again with address randomisation off, so that a seed fixes its addresses too.
/// Nothing of it has run yet. Where that is not allowed, it goes on as it is.
pub extern "C" fn before_any_constructor(_: c_int, arguments: Ptr<Ptr>, environment: Ptr<Ptr>) {
    super::process::keep_strings(arguments, environment);
    super::process::refuse_small_stack();
    Entry::start_with(super::start);
    super::explore::hand_over_if_asked(environment);
    let persona = syscall!(unsafe SYS_personality, u32::MAX);
    let fixed = libc::ADDR_NO_RANDOMIZE as isize;
    let is_ordinary =
        loader::auxiliary(libc::AT_SECURE) == 0 && loader::auxiliary(libc::AT_BASE) != 0;
    if persona >= 0
        && persona & fixed == 0
        && is_ordinary
        && syscall!(unsafe SYS_personality, persona | fixed) >= 0
    {
        syscall!(unsafe SYS_execve, loader::auxiliary(libc::AT_EXECFN), arguments, environment);
    }
    // Programs that this one starts are randomised as usual.
    if persona >= 0 {
        syscall!(unsafe SYS_personality, persona & !fixed);
    }
    arch::fiber::prepare();
    arch::stub::prepare(crate::intercept::stop_in_prebuilt_code);
    crate::intercept::take_over_allocators();
}
