//! The snapshot server of [`control`]: it forks one execution for each plan, and watches over it.

use std::ffi::c_int;
use std::io::BufReader;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use c11trace_format::Options;
use c11trace_format::control::{self, Done, Hello, PROTOCOL, Plan, TRACE_OFFSET};

use crate::execution::Setup;
use crate::execution::sink::{Sink, Target};
use crate::platform::heartbeat::Heartbeat;
use crate::platform::pointer::Ptr;
use crate::platform::region::layout;
use crate::platform::signal::bit;
use crate::platform::sys::{self, Descriptor, syscall};
use crate::platform::watchdog::{self, Watch};

/// The most that one execution's trace may take. Only what is written costs memory.
const SHARED_BYTES: u64 = 2 << 30;

/// The socket and the memory file that `c11run` has handed down, if it has.
pub fn descriptors() -> Option<[c_int; 2]> {
    let text = super::process::take_variable(control::SERVER_VARIABLE)?;
    let numbers: Vec<c_int> =
        String::from_utf8_lossy(&text).split(',').flat_map(str::parse).collect();
    let refuse =
        |_| sys::fail(2, &format!("{} is for c11run's use; unset it", control::SERVER_VARIABLE));
    Some(numbers.try_into().unwrap_or_else(refuse))
}

/// Returns in each child, with its plan and the place for its trace.
pub fn serve([socket, memory]: [c_int; 2], setup: &mut Setup) -> (Plan, Sink) {
    let (shared, size) = map_shared(memory);
    let heartbeat = Heartbeat::at(shared.cast());
    setup.heartbeat = heartbeat;
    let server = sys::pid();
    let mask = sys::mask_signals(libc::SIG_BLOCK, bit(libc::SIGCHLD));
    let mut plans = BufReader::with_capacity(1024, Descriptor(socket));
    let mut sent = control::send(Descriptor(socket), &Hello { protocol: PROTOCOL });
    loop {
        // Either failing means that `c11run` has gone.
        let Ok(plan) = sent.and_then(|()| control::receive::<Plan>(&mut plans)) else {
            sys::exit(0)
        };
        setup.pool.stock(heartbeat.contexts.load(Relaxed));
        heartbeat.reset();
        // The library's own fork would forget the lenders of the contexts.
        let child = syscall!(SYS_clone, libc::SIGCHLD);
        if child == 0 {
            syscall!(SYS_prctl, libc::PR_SET_PDEATHSIG, libc::SIGKILL);
            if syscall!(SYS_getppid) != server as isize {
                sys::exit(2);
            }
            syscall!(SYS_close, socket);
            sys::mask_signals(libc::SIG_SETMASK, mask);
            let target = Target::Shared {
                start: shared.add(TRACE_OFFSET),
                capacity: size - TRACE_OFFSET as u64,
                heartbeat,
            };
            return (plan, Sink { target, bytes: 0 });
        }
        let child = sys::to_io(child)
            .unwrap_or_else(|why| sys::fail(2, &format!("cannot fork an execution: {why}")));
        let status = wait_for(child as c_int, heartbeat, &plan);
        sent = control::send(
            Descriptor(socket),
            &Done { status, trace_bytes: heartbeat.trace_bytes.load(Acquire) },
        );
    }
}

/// Settles for less under a limit on address space or on the size of files.
fn map_shared(memory: c_int) -> (Ptr, u64) {
    let mut file_limit = [0u64; 2];
    syscall!(SYS_getrlimit, libc::RLIMIT_FSIZE, Ptr::to(&mut file_limit));
    let map = |size: u64| {
        sys::to_io(syscall!(SYS_ftruncate, memory, size)).ok()?;
        let (protection, flags) =
            (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_NORESERVE);
        let start =
            sys::to_io(syscall!(SYS_mmap, layout::SHARED, size, protection, flags, memory, 0))
                .ok()?;
        Some((Ptr::at(start as u64), size))
    };
    let mapped = (0..10)
        .map(|step| SHARED_BYTES >> (2 * step))
        .filter(|&size| size <= file_limit[0])
        .find_map(map);
    syscall!(SYS_close, memory);
    mapped.unwrap_or_else(|| sys::fail(2, "cannot map memory to share with c11run"))
}

fn wait_for(child: c_int, heartbeat: &'static Heartbeat, plan: &Plan) -> c_int {
    let (mut status, mut watch) = (0, None);
    loop {
        let (mut set, mut tick) = (bit(libc::SIGCHLD), sys::timespec(watchdog::TICK));
        let waited = syscall!(SYS_rt_sigtimedwait, Ptr::to(&mut set), 0, Ptr::to(&mut tick), 8);
        if syscall!(SYS_wait4, child, Ptr::to(&mut status), libc::WNOHANG, 0) != 0 {
            return status;
        }
        if waited == sys::error(libc::EAGAIN) {
            let timeout = || plan.options.parse().map_or(0, |options: Options| options.timeout);
            watch.get_or_insert_with(|| Watch::new(child, heartbeat, timeout())).tick();
        }
    }
}
