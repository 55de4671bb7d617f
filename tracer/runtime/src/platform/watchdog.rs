//! Watches an execution from outside, for what it cannot notice itself: a loop with no visible
//! operation, a call that blocks the kernel thread, and the end of its time.
//!
//! The watcher is the server, or else a kernel thread. It allocates nothing while it watches, makes only
//! direct system calls, and looks at `/proc` before it signals, so that it interrupts no call without cause.

use std::ffi::{CString, c_int};
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;

use super::heartbeat::{Heartbeat, Request, WATCHDOG_SIGNAL};
use super::pointer::Ptr;
use super::sys::{self, SECOND, syscall};
use super::{context, region};

/// Nanoseconds between looks.
pub const TICK: u64 = SECOND / 100;
/// How long the kernel thread may be blocked while other threads wait for it.
const STUCK: u64 = 2 * SECOND;
/// How long an execution has to end its trace once its time is up.
const GRACE: u64 = 5 * SECOND;

pub struct Watch {
    process: c_int,
    heartbeat: &'static Heartbeat,
    status_file: CString,
    /// The number of the execution, and when it was first seen.
    pub execution: u64,
    began: u64,
    steps: u64,
    /// When it was last seen not to be blocked.
    active_at: u64,
}

impl Watch {
    pub fn new(process: c_int, heartbeat: &'static Heartbeat) -> Self {
        let status_file =
            CString::new(format!("/proc/{process}/task/{process}/stat")).unwrap_or_default();
        let now = sys::real_time();
        Self {
            process,
            heartbeat,
            status_file,
            execution: heartbeat.executions(),
            began: now,
            steps: heartbeat.steps.load(Relaxed),
            active_at: now,
        }
    }

    pub fn tick(&mut self) {
        let (now, steps) = (sys::real_time(), self.heartbeat.steps.load(Relaxed));
        let timeout = u64::from(self.heartbeat.timeout.load(Relaxed)) * SECOND;
        if let Some(overdue) = (now - self.began).checked_sub(timeout).filter(|_| timeout != 0) {
            return self.send(
                Request::TimeIsUp,
                if overdue > GRACE { libc::SIGKILL } else { WATCHDOG_SIGNAL },
            );
        }
        let moved = std::mem::replace(&mut self.steps, steps) != steps;
        if moved
            || self.heartbeat.listening.load(Relaxed)
            || self.heartbeat.threads.load(Relaxed) < 2
        {
            self.active_at = now;
        } else if !self.is_blocked() {
            self.active_at = now;
            self.send(Request::LookForSpin, WATCHDOG_SIGNAL);
        } else if now - self.active_at > STUCK {
            self.active_at = now;
            self.send(Request::Stuck, WATCHDOG_SIGNAL);
        }
    }

    fn send(&self, request: Request, signal: c_int) {
        if request == Request::LookForSpin || self.heartbeat.doom(self.execution) {
            self.heartbeat.set_request(request);
            syscall!(unsafe direct SYS_tgkill, self.process, self.process, signal);
        }
    }

    /// Whether the main kernel thread is asleep. Its state follows its name, which is in brackets.
    fn is_blocked(&self) -> bool {
        let mut status = [0; 64];
        let file =
            syscall!(unsafe direct SYS_openat, libc::AT_FDCWD, &*self.status_file, libc::O_RDONLY);
        let length =
            syscall!(unsafe direct SYS_read, file, Ptr::to(&mut status), 64).max(0) as usize;
        syscall!(unsafe direct SYS_close, file);
        let name_end = status[..length].iter().rposition(|&byte| byte == b')');
        name_end.and_then(|end| status.get(end + 2)) == Some(&b'S')
    }
}

/// Watches this process from a kernel thread of its own.
pub fn start_thread(heartbeat: &'static Heartbeat, timeout: u32) {
    extern "C" fn watch(watch: &Mutex<Watch>) -> ! {
        // With a table of its own, its looks at `/proc` take no number that the program expects.
        syscall!(unsafe direct SYS_close_range, 0, u32::MAX, libc::CLOSE_RANGE_UNSHARE);
        loop {
            syscall!(unsafe direct SYS_nanosleep, Ptr::to(&mut sys::timespec(TICK)), 0);
            if let Ok(mut watch) = watch.try_lock() {
                watch.tick();
            }
        }
    }
    let size = (1 << 20) + context::thread_local_room();
    heartbeat.timeout.store(timeout, Relaxed);
    let state = Box::leak(Box::new(Mutex::new(Watch::new(sys::pid(), heartbeat))));
    let stack = region::map(region::layout::SHARED, size, libc::MAP_STACK);
    if stack
        .and_then(|start| context::start_kernel_thread(start..start + size, watch, state))
        .is_none()
    {
        sys::say("cannot start the watchdog thread; a program that hangs will do so in silence");
    }
}
