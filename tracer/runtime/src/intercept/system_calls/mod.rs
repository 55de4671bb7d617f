//! Every way into the kernel but the C library's replaced functions: `syscall()`, the instruction in hooked
//! code, and what [dispatch] traps. One [`table`] says what each call means.

mod table;

use std::ffi::{c_int, c_long};
use std::ops::Range;
use std::sync::OnceLock;

use c11trace_format::search::Omission;

use super::children;
use crate::execution::driver::mode::News;
use crate::execution::foreign::functions;
use crate::execution::{Entry, Phase};
use crate::hooks;
use crate::platform::arch::interrupted::Interrupted;
use crate::platform::dispatch::Trap;
use crate::platform::image::Image;
use crate::platform::loader;
use crate::platform::pointer::Ptr;
use crate::platform::sys::{self, Call, error, to_libc};

/// Stands in for the kernel, and gives the kernel's form of the result.
type Model = fn(&mut Entry, Call) -> isize;

#[derive(Clone, Copy)]
enum Treatment {
    /// It neither orders threads nor waits for one, so the kernel can have it.
    Harmless,
    Modelled(Own, Model),
    /// It fails as on a kernel that lacks it, which programs are prepared for.
    Absent,
    /// It may order threads, so it ends an execution that has several. It has this name.
    Refused(&'static str),
    Unknown,
}

/// When a call that the C library makes for itself is modelled too. Otherwise it is harmless.
#[derive(Clone, Copy)]
enum Own {
    Always,
    /// Once there has been a second thread.
    Threaded,
    /// The same, if it moves data. The argument is a descriptor, at whose other end a thread may be.
    Reading,
    Writing,
    /// The library needs the real thing, or the function that would make it is replaced.
    Never,
}

/// The C library, the loader and the kernel's own shared object.
static C_LIBRARY: OnceLock<Vec<Range<u64>>> = OnceLock::new();

pub fn find_c_library() {
    let kernels = [libc::AT_BASE, libc::AT_SYSINFO_EHDR].map(loader::auxiliary);
    let is_part = |it: &Image| {
        it.name().starts_with("libc.so") || kernels.iter().any(|at| it.extent().contains(at))
    };
    C_LIBRARY
        .get_or_init(|| Image::all().into_iter().filter(is_part).map(|it| it.extent()).collect());
    // It is looked up once, before any snapshot.
    is_hidden();
}

pub fn is_in_c_library(pc: u64) -> bool {
    C_LIBRARY.get().into_iter().flatten().any(|part| part.contains(&pc))
}

/// Whether the C++ library calls the C library's functions and not the runtime's, as under a version script.
fn is_hidden() -> bool {
    static IS_HIDDEN: OnceLock<bool> = OnceLock::new();
    *IS_HIDDEN.get_or_init(|| {
        is_in_c_library(loader::variable(c"pthread_cond_wait"))
            && Image::all().iter().any(Image::is_cxx_library)
    })
}

/// Ends an execution that is about to start a thread, if what its threads do could not be judged.
pub fn refuse_threads_if_blind(rt: &mut Entry) {
    if is_hidden() {
        rt.abandon("the C++ library cannot see c11trace's functions; let no version script hide the program's symbols".into());
    }
    refuse_after_unknown_call(rt);
}

/// The one handler that the kernel calls.
pub extern "C-unwind" fn catch(signal: c_int, info: Ptr<libc::siginfo_t>, context: Interrupted) {
    match Trap::of(signal, info, context) {
        Some(trap) => match answer(trap) {
            Some(result) => context.answer_call(result),
            None => trap.pass(),
        },
        None => hooks::signal::catch(signal, info, context),
    }
}

/// Gives nothing if the call is to go to the kernel as it is.
fn answer(trap: Trap) -> Option<isize> {
    if matches!(Phase::now(), Phase::Inside | Phase::Starting) {
        return None;
    }
    let (call, pc) = (trap.context.call(), trap.context.pc());
    let enter = || {
        trap.context.caller().restore();
        Entry::new()
    };
    if !trap.is_native {
        enter()?.abandon("a 32-bit system call is not modelled".into());
    }
    if trap.leaves_stack() {
        if children::makes_thread(call) {
            enter()?.abandon(children::UNSEEN_THREAD.into());
        }
        return None;
    }
    if functions::are_watched() && !table::is_searched(call) {
        enter()?.tell(News::Omitted(Omission::Call));
    }
    match (table::treatment(call), is_in_c_library(pc)) {
        (Treatment::Harmless, _) | (Treatment::Modelled(Own::Never, _), true) => None,
        (Treatment::Modelled(own, model), true) => for_c_library(&mut enter()?, call, own, model),
        _ => Some(make(&mut enter()?, call)),
    }
}

/// The library may hold a real lock, so its thread is not preempted.
pub fn pinned<R>(rt: &mut Entry, work: impl FnOnce(&mut Entry) -> R) -> R {
    rt.thread().pins += 1;
    let result = work(rt);
    rt.thread().pins -= 1;
    result
}

fn for_c_library(rt: &mut Entry, call: Call, own: Own, model: Model) -> Option<isize> {
    let (descriptor, is_alone) = (call.1[0] as c_int, rt.threads.created() == 1);
    match own {
        Own::Always => {}
        _ if is_alone => return None,
        Own::Reading | Own::Writing => {
            let (channel, is_standard) =
                (rt.kernel.descriptors().channel(descriptor), descriptor <= 2);
            if is_standard && !channel.private {
                return None;
            }
            // A file never makes a thread wait, so its stream needs no step.
            if !channel.local {
                let result = as_it_is(rt, call);
                match own {
                    _ if result <= 0 => {}
                    Own::Reading => rt.acquire(channel.incoming),
                    _ => rt.release(channel.outgoing),
                }
                return Some(result);
            }
        }
        Own::Threaded | Own::Never => {}
    }
    Some(pinned(rt, |rt| model(rt, call)))
}

/// Hands a call of the program's to the kernel.
pub fn as_it_is(rt: &mut Entry, call: Call) -> isize {
    rt.note_call(false);
    // SAFETY: the program makes this call, and so vouches for its arguments.
    rt.in_program(|| unsafe { sys::call(call) })
}

/// Makes a call of the program's own.
pub fn make(rt: &mut Entry, call: Call) -> isize {
    if !table::is_searched(call) {
        rt.tell(News::Omitted(Omission::Call));
    }
    match table::treatment(call) {
        Treatment::Modelled(_, model) => model(rt, call),
        Treatment::Absent => error(libc::ENOSYS),
        Treatment::Refused(name) if rt.threads.live() > 1 => rt.abandon(format!(
            "the system call `{name}` may order threads or wait for one, and is not modelled"
        )),
        Treatment::Harmless | Treatment::Refused(_) => as_it_is(rt, call),
        Treatment::Unknown => {
            let result = as_it_is(rt, call);
            // A sandbox answers with the second for all that it does not know.
            if ![libc::ENOSYS, libc::EPERM].map(error).contains(&result) {
                *rt.kernel.unknown_call() = Some(call.0);
                if rt.threads.live() > 1 {
                    refuse_after_unknown_call(rt);
                }
            }
            result
        }
    }
}

/// Ends an execution that has several threads, or is about to, if it has made a call that may mean anything.
fn refuse_after_unknown_call(rt: &mut Entry) {
    if let Some(number) = *rt.kernel.unknown_call() {
        rt.abandon(format!(
            "c11trace does not know system call {number}, and so cannot tell what that orders"
        ));
    }
}

intercept! {
    fn syscall(rt, number: c_long, a: u64, b: u64, c: u64, d: u64, e: u64, f: u64) -> isize {
        to_libc(make(rt, Call(number, [a, b, c, d, e, f])))
    }
}
