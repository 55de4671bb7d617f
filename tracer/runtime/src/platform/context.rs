//! Thread contexts borrowed from kernel threads, as in the paper: a stack, a thread control block and
//! thread-local storage, all laid out by the C library itself.
//!
//! The lender leaves by a bare `exit` system call, so that the library believes it to be alive for
//! ever. Nothing stays parked, and contexts made before a snapshot serve in every execution.

use std::collections::VecDeque;
use std::ffi::c_int;
use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

use super::arch::THREAD_ID_OFFSETS;
use super::arch::fiber::thread_pointer;
use super::pointer::{Ptr, Zeroed};
use super::region::{self, PAGE, layout};
use super::sys::{self, syscall};
use super::{dispatch, loader};

/// The stack of a thread that asks for no more. A smaller one might not fit instrumented frames.
const USUAL_STACK: u64 = 8 << 20;
/// Inaccessible bytes below each stack.
pub const GUARD: u64 = 256 << 10;

#[derive(Clone)]
pub struct Context {
    /// The whole mapping above the guard. Static thread-local storage is at its top.
    pub memory: Range<u64>,
    /// Where a fiber's frames may start, below those of the lender.
    pub stack_top: u64,
    pub thread_pointer: u64,
    /// Where the control block keeps the kernel's id for the thread, or null.
    tid: Ptr<c_int>,
    /// Whether a fiber has used it, so that its thread-local storage needs resetting.
    pub used: bool,
}

impl Context {
    /// Points the library's calls that name this thread to the kernel, such as those on scheduling,
    /// at the one thread that there is.
    pub fn adopt(&self, kernel_thread: c_int) {
        self.tid.set(kernel_thread);
    }
}

/// The stack that a thread gets if its attributes name none. It follows the limit on the main one's.
pub fn default_stack() -> u64 {
    let (mut attributes, mut size) = (libc::pthread_attr_t::zeroed(), 0);
    // SAFETY: both are live values, and fresh attributes own nothing.
    unsafe {
        libc::pthread_attr_init(&mut attributes);
        libc::pthread_attr_getstacksize(&attributes, &mut size);
    }
    size as u64
}

/// What the program's thread-local variables take at the top of every stack.
pub fn thread_local_room() -> u64 {
    loader::thread_local_bytes() / PAGE * PAGE
}

fn control_block(thread_pointer: u64) -> Ptr {
    // SAFETY: the C library keeps one at each thread pointer.
    unsafe { Ptr::at(thread_pointer) }
}

/// The id starts a word. The upper halves of the pointers before it are small numbers too, and may equal it.
fn tid_offset(block: Ptr, tid: c_int) -> Option<usize> {
    THREAD_ID_OFFSETS.step_by(8).find(|&at| block.field::<c_int>(at).read() == tid)
}

/// What the lender reports.
struct Loan {
    running: AtomicU32,
    stack_top: AtomicU64,
    tid_offset: AtomicUsize,
}

extern "C" fn lend(loan: &Loan) -> ! {
    let (block, me) =
        (control_block(thread_pointer()), syscall!(unsafe direct SYS_gettid) as c_int);
    loan.tid_offset.store(tid_offset(block, me).unwrap_or(0), Relaxed);
    loan.stack_top.store((&raw const me) as u64 - 256, Relaxed);
    // At its exit the kernel clears this word and not the library's.
    syscall!(unsafe direct SYS_set_tid_address, loan.running.as_ptr() as u64);
    loop {
        syscall!(unsafe direct SYS_exit, 0);
    }
}

/// Starts a kernel thread on the given stack with every signal blocked, and gives its `pthread_t`.
/// `argument` must outlive the thread.
pub fn start_kernel_thread<T>(
    stack: Range<u64>,
    body: extern "C" fn(&T) -> !,
    argument: &T,
) -> Option<u64> {
    type Create<T> =
        extern "C" fn(&mut u64, &libc::pthread_attr_t, extern "C" fn(&T) -> !, &T) -> c_int;
    let (mut attributes, mut handle) = (libc::pthread_attr_t::zeroed(), 0);
    // SAFETY: the attributes are a live value, and the stack is mapped.
    unsafe {
        libc::pthread_attr_init(&mut attributes);
        libc::pthread_attr_setstack(
            &mut attributes,
            stack.start as *mut _,
            (stack.end - stack.start) as usize,
        );
    }
    let mask = sys::mask_signals(libc::SIG_SETMASK, u64::MAX);
    let create = real!(unsafe "pthread_create", Create<T>);
    let failed = sys::keeping_errno(|| {
        dispatch::suspended(|| create(&mut handle, &attributes, body, argument))
    });
    sys::mask_signals(libc::SIG_SETMASK, mask);
    (failed == 0).then_some(handle)
}

/// Contexts that no fiber is using. Which one a thread gets does not depend on how many were made
/// ahead of need.
pub struct Pool {
    usual_stack: u64,
    thread_local_room: u64,
    /// Where in a control block the kernel's id is, once that is known.
    tid_offset: Option<u64>,
    unused: VecDeque<Context>,
    returned: Vec<Context>,
    made: u64,
    large_bytes: u64,
}

impl Default for Pool {
    fn default() -> Self {
        Self {
            usual_stack: default_stack().next_multiple_of(PAGE).max(USUAL_STACK),
            thread_local_room: thread_local_room(),
            tid_offset: None,
            unused: VecDeque::new(),
            returned: Vec::new(),
            made: 0,
            large_bytes: 0,
        }
    }
}

impl Pool {
    /// Does [`Context::adopt`] for the running thread.
    pub fn adopt_running(&self, kernel_thread: c_int) {
        let block = control_block(thread_pointer());
        self.tid_offset.inspect(|&offset| block.field(offset as usize).write(kernel_thread));
    }

    /// A context with at least this much stack.
    pub fn take(&mut self, stack: u64) -> Option<Context> {
        let room = stack.checked_add(self.thread_local_room)?;
        let fits = |context: &Context| context.memory.end - context.memory.start >= room;
        if let Some(at) = self.returned.iter().rposition(fits) {
            return Some(self.returned.remove(at));
        }
        if stack > self.usual_stack {
            let size = room.checked_next_multiple_of(PAGE)?.checked_add(2 * GUARD)?;
            let context = make(layout::LARGE_STACKS + self.large_bytes, size)?;
            self.large_bytes += size;
            return Some(context);
        }
        if self.unused.is_empty() {
            self.stock(self.made + 1);
        }
        self.unused.pop_front()
    }

    pub fn give(&mut self, context: Context) {
        self.returned.push(Context { used: true, ..context });
    }

    /// Makes contexts until this many of the usual size have been made, or the system refuses.
    pub fn stock(&mut self, count: u64) {
        while self.made < count {
            // The odd size keeps the tops of the stacks out of one another's cache sets.
            let size = GUARD + self.usual_stack + self.thread_local_room + 3 * PAGE;
            let Some(context) = make(layout::STACKS + self.made * size, size) else { return };
            self.tid_offset = context.tid.address().checked_sub(context.thread_pointer);
            self.unused.push_back(context);
            self.made += 1;
        }
    }

    pub fn made(&self) -> u64 {
        self.made
    }
}

fn make(hint: u64, size: u64) -> Option<Context> {
    let start = region::map(hint, size, libc::MAP_STACK)?;
    syscall!(unsafe SYS_mprotect, start, GUARD, libc::PROT_NONE);
    let memory = start + GUARD..start + size;
    let loan = Loan { running: 1.into(), stack_top: 0.into(), tid_offset: 0.into() };
    let thread_pointer = start_kernel_thread(memory.clone(), lend, &loan)?;
    while loan.running.load(Acquire) != 0 {
        syscall!(unsafe SYS_futex, loan.running.as_ptr() as u64, libc::FUTEX_WAIT, 1, 0);
    }
    Some(Context {
        memory,
        stack_top: loan.stack_top.load(Relaxed),
        thread_pointer,
        tid: match loan.tid_offset.load(Relaxed) {
            0 => Ptr::NULL,
            offset => control_block(thread_pointer).field(offset),
        },
        used: false,
    })
}
