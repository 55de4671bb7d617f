//! A snapshot server: it forks a worker for a plan, and watches over it.
//!
//! A worker whose execution has left nothing in the kernel [resets](reset) itself and takes the next
//! plan. One whose set-up can be shared becomes a server in its turn, at its [`snapshot`](super::snapshot).
//! Any other exits, and the server forks again. `docs/internals/restarting.md` has the whole picture.

use std::ffi::c_int;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;

use c11trace_format::control::Plan;

use super::link::Link;
use super::restart::{Backoff, Restart};
use crate::platform::arch::translation::cache;
use crate::platform::context::Pool;
use crate::platform::heartbeat::{self, Heartbeat, WATCHDOG_SIGNAL};
use crate::platform::pointer::Ptr;
use crate::platform::reset::{self, Marked};
use crate::platform::signal::bit;
use crate::platform::sys::{self, syscall};
use crate::platform::watchdog::{self, Watch};
use crate::platform::{accounting, dispatch};

/// That of a worker which resets itself.
static HEARTBEAT: OnceLock<&Heartbeat> = OnceLock::new();

/// Where a server's executions start from.
pub trait Origin {
    /// Whether a worker may go on to a snapshot of its own.
    const IS_PROGRAM_START: bool;

    /// Whether a plan's execution comes through here.
    fn fits(&mut self, plan: &Plan) -> bool;

    fn pool(&mut self) -> &mut Pool;
}

/// A worker as it begins an execution.
pub struct Worker {
    pub plan: Plan,
    /// Whether it is to be reset afterwards.
    pub is_marked: bool,
}

/// Serves `first` and the plans after it, and returns in a worker for each. It exits at a plan that
/// does not fit. The execution of `first` has begun.
pub fn serve<O: Origin>(link: Link, restart: Restart, origin: &mut O, first: Plan) -> Worker {
    let (heartbeat, server) = (link.heartbeat, sys::pid());
    let mask = sys::mask_signals(libc::SIG_BLOCK, bit(libc::SIGCHLD));
    cache::share();
    let (mut plan, mut backoff) = (first, Backoff::default());
    loop {
        origin.pool().stock(heartbeat.contexts.load(Relaxed));
        heartbeat.process.store(0, Relaxed);
        let (resets, before) = (restart.resets() && backoff.is_due(), heartbeat.executions());
        // The library's own fork would forget the lenders of the contexts.
        let child = syscall!(unsafe SYS_clone, libc::SIGCHLD);
        if child == 0 {
            syscall!(unsafe SYS_prctl, libc::PR_SET_PDEATHSIG, libc::SIGKILL);
            if syscall!(unsafe SYS_getppid) != server as isize {
                sys::exit(2);
            }
            heartbeat.process.store(sys::pid(), Relaxed);
            sys::mask_signals(libc::SIG_SETMASK, mask);
            dispatch::start();
            let watches = O::IS_PROGRAM_START && restart.snapshots();
            return work(link, origin, plan, resets, watches);
        }
        let child = sys::to_io(child).unwrap_or_else(|why| {
            sys::fail(2, &format!("cannot fork an execution: {why}; {}", sys::RAISE_LIMITS))
        });
        let status = wait_for(child as c_int, link);
        if heartbeat.is_running() {
            // A server below this one has been killed, and its execution with it.
            if O::IS_PROGRAM_START && heartbeat.has_snapshot.load(Relaxed) {
                sys::exit(if libc::WIFSIGNALED(status) { 128 + libc::WTERMSIG(status) } else { 2 });
            }
            heartbeat.end();
            link.report(status);
        }
        let had_snapshot = O::IS_PROGRAM_START && heartbeat.has_snapshot.swap(false, Relaxed);
        backoff.learn(had_snapshot, heartbeat.executions() - before + 1);
        plan = next_plan(link, origin);
    }
}

/// Waits for a plan that fits, and begins its execution.
pub fn next_plan(link: Link, origin: &mut impl Origin) -> Plan {
    let plan = link.next_plan();
    if !origin.fits(&plan) {
        link.hand_back(&plan);
    }
    link.heartbeat.begin();
    plan
}

/// Returns once for `plan`, and if the worker `resets`, again for each later plan that it takes.
fn work<O: Origin>(link: Link, origin: &mut O, plan: Plan, resets: bool, watches: bool) -> Worker {
    let at_exit = if resets { reset_at_exit } else { |_| {} };
    if !((resets || watches) && link.is_out_of_the_way() && dispatch::is_on()) {
        syscall!(unsafe SYS_close, link.socket);
        return Worker { plan, is_marked: false };
    }
    accounting::start(link.socket, at_exit);
    if !resets {
        return Worker { plan, is_marked: false };
    }
    HEARTBEAT.get_or_init(|| link.heartbeat);
    match reset::mark() {
        Marked::Made => Worker { plan, is_marked: true },
        Marked::Refused => {
            accounting::stop();
            work(link, origin, plan, false, watches)
        }
        Marked::Reset(status) => {
            // The ledger is for the program's calls. Signals stay blocked, as the return from a
            // handler would end the watch and close the socket.
            let diversion = sys::divert(None);
            if !link.heartbeat.end_unless_doomed() {
                sys::exit(status);
            }
            let status = libc::W_EXITCODE(status, 0);
            let shelved = link.shelve(status, |plan| origin.fits(plan));
            let plan = shelved.inspect(|_| link.heartbeat.begin()).unwrap_or_else(|| {
                link.report(status);
                next_plan(link, origin)
            });
            discard_late_requests();
            sys::divert(diversion);
            sys::set_signal_mask(0);
            Worker { plan, is_marked: true }
        }
    }
}

/// Those of the watchdog and of `c11run` that were meant for the last execution.
fn discard_late_requests() {
    let (mut set, mut no_time) = (bit(WATCHDOG_SIGNAL), sys::timespec(0));
    while syscall!(unsafe SYS_rt_sigtimedwait, Ptr::to(&mut set), 0, Ptr::to(&mut no_time), 8) > 0 {
    }
}

fn reset_at_exit(status: c_int) {
    sys::set_signal_mask(u64::MAX);
    let undone = accounting::with_ledger(|ledger| {
        let lengths =
            if heartbeat::is_asked_to_stop() { [u16::MAX; 2] } else { ledger.output_bytes };
        let shown = HEARTBEAT.get().into_iter().flat_map(|heartbeat| &heartbeat.output_bytes);
        shown.zip(lengths).for_each(|(shown, bytes)| shown.store(bytes, Relaxed));
        ledger.undo();
        ledger.has_dropped_pages
    });
    if let Some(has_dropped_pages) = undone {
        reset::reset(status, has_dropped_pages);
    }
}

fn wait_for(child: c_int, Link { heartbeat, .. }: Link) -> c_int {
    let (mut status, mut watch) = (0, None::<Watch>);
    loop {
        let (mut set, mut tick) = (bit(libc::SIGCHLD), sys::timespec(watchdog::TICK));
        let waited =
            syscall!(unsafe SYS_rt_sigtimedwait, Ptr::to(&mut set), 0, Ptr::to(&mut tick), 8);
        if syscall!(unsafe SYS_wait4, child, Ptr::to(&mut status), libc::WNOHANG, 0) != 0 {
            return status;
        }
        let is_at_work = heartbeat.is_running() && heartbeat.process.load(Relaxed) == child;
        if waited == sys::error(libc::EAGAIN) && is_at_work {
            watch.take_if(|watch| watch.execution != heartbeat.executions());
            watch.get_or_insert_with(|| Watch::new(child, heartbeat)).tick();
        }
    }
}
