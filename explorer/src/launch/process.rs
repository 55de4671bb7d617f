//! Starts servers so that none outlives us, and notices Ctrl-C. All of this crate's `unsafe`.
//!
//! Each server leads a process group, which its executions and their children inherit. A group is
//! listed here until it has been killed, and its leader is reaped only then, so the number is ours.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, ExitStatus};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use c11trace_format::control::SERVER_VARIABLE;
use rustix::io::fcntl_dupfd_cloexec;
use rustix::process::{self, Pid, Signal, WaitId, WaitIdOptions, WaitOptions};

/// Above the descriptors that shells and build tools hand down, and below any usual limit.
const FIRST_RESERVED: i32 = 100;

struct Groups {
    leaders: Vec<Pid>,
    /// Every server gets its two descriptors under these numbers. The size of its environment and
    /// the descriptors that it opens are then the same in every job.
    reserved: Option<[OwnedFd; 2]>,
    closed: bool,
}

static GROUPS: Mutex<Groups> =
    Mutex::new(Groups { leaders: Vec::new(), reserved: None, closed: false });
static INTERRUPTED: AtomicBool = AtomicBool::new(false);
static DEBUGGING: AtomicBool = AtomicBool::new(false);

fn groups() -> MutexGuard<'static, Groups> {
    GROUPS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Turns SIGINT, SIGTERM and SIGHUP into [`interrupted`]. A second one ends the process at once.
pub fn catch_interrupts() -> Result<(), ctrlc::Error> {
    let hangups_were_ignored = ignore_hangups(true);
    ctrlc::set_handler(|| {
        if !DEBUGGING.load(Ordering::Relaxed) && INTERRUPTED.swap(true, Ordering::Relaxed) {
            kill_all();
            std::process::exit(2);
        }
    })?;
    // Under nohup, the exploration is meant to survive its terminal.
    ignore_hangups(hangups_were_ignored);
    Ok(())
}

/// Ignores SIGHUP if asked to, and then says whether it was ignored already.
fn ignore_hangups(ignore: bool) -> bool {
    // SAFETY: ignoring a signal installs no code.
    ignore && unsafe { libc::signal(libc::SIGHUP, libc::SIG_IGN) } == libc::SIG_IGN
}

/// Whether the user has asked us to stop.
pub fn interrupted() -> bool {
    INTERRUPTED.load(Ordering::Relaxed)
}

/// Whether a process is there and has not ended. Its state follows its name, which is in brackets.
pub fn is_running(id: i32) -> bool {
    let status = std::fs::read_to_string(format!("/proc/{id}/stat")).unwrap_or_default();
    status.rsplit_once(") ").is_some_and(|(_, rest)| !rest.starts_with(['Z', 'X']))
}

/// Signals one process of an execution, if it is still there.
pub fn signal(id: i32, signal: i32) {
    if id > 0 {
        // SAFETY: it takes no pointer.
        unsafe { libc::kill(id, signal) };
    }
}

/// Runs a debugger in the foreground. Ctrl-C is meant for it until it ends.
pub fn run_debugger(command: &mut Command) -> io::Result<ExitStatus> {
    DEBUGGING.store(true, Ordering::Relaxed);
    let status = command.status();
    DEBUGGING.store(false, Ordering::Relaxed);
    status
}

/// Kills every server with its descendants, and refuses to start more.
pub fn kill_all() {
    let mut groups = groups();
    groups.closed = true;
    for leader in groups.leaders.drain(..) {
        // Either fails only if there is nothing left to do.
        let _ = process::kill_process_group(leader, Signal::KILL);
        let _ = process::waitpid(Some(leader), WaitOptions::empty());
    }
}

/// A server and its descendants. They die when this is dropped, or when the spawning thread ends.
pub struct Group(Child);

impl Group {
    /// Starts `command` as a server that inherits `socket` and `memory`.
    pub fn spawn(
        mut command: Command,
        socket: BorrowedFd<'_>,
        memory: BorrowedFd<'_>,
    ) -> io::Result<Self> {
        let mut groups = groups();
        if groups.closed {
            return Err(io::ErrorKind::Interrupted.into());
        }
        let reserved = match &mut groups.reserved {
            Some(reserved) => reserved,
            none => {
                let null = File::open("/dev/null")?;
                let reserve = || fcntl_dupfd_cloexec(&null, FIRST_RESERVED);
                none.insert([reserve()?, reserve()?])
            }
        };
        let targets = reserved.each_ref().map(AsRawFd::as_raw_fd);
        let sources = [socket.as_raw_fd(), memory.as_raw_fd()];
        command.env(SERVER_VARIABLE, format!("{},{}", targets[0], targets[1])).process_group(0);
        let parent = process::getpid();
        let prepare = move || {
            process::set_parent_process_death_signal(Some(Signal::KILL))?;
            if process::getppid() != Some(parent) {
                return Err(io::ErrorKind::Interrupted.into());
            }
            for (source, target) in sources.into_iter().zip(targets) {
                // SAFETY: both are open until `spawn` returns, and nothing else uses the target.
                if unsafe { libc::dup2(source, target) } < 0 {
                    return Err(io::Error::last_os_error());
                }
            }
            // SAFETY: it takes no pointer. Where a sandbox refuses it, addresses stay random.
            unsafe {
                let present = libc::personality(0xffff_ffff).max(0);
                libc::personality((present | libc::ADDR_NO_RANDOMIZE) as libc::c_ulong);
            }
            Ok(())
        };
        // SAFETY: `prepare` makes only system calls: it takes no lock and allocates nothing.
        let child = unsafe { command.pre_exec(prepare) }.spawn()?;
        groups.leaders.push(Pid::from_child(&child));
        Ok(Self(child))
    }

    /// Signals every process in it.
    pub fn signal(&self, signal: i32) {
        let leader = Pid::from_child(&self.0);
        if groups().leaders.contains(&leader) {
            // SAFETY: it takes no pointer.
            unsafe { libc::killpg(leader.as_raw_nonzero().get(), signal) };
        }
    }

    /// The leader's status if it has ended. It is not reaped.
    pub fn ended(&self) -> Option<ExitStatus> {
        let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        let status = process::waitid(WaitId::Pid(Pid::from_child(&self.0)), options).ok()??;
        let raw = status.exit_status().map(|code| code << 8).or(status.terminating_signal());
        raw.map(ExitStatus::from_raw)
    }

    /// Kills the group. The status is the leader's own if it had ended already.
    pub fn kill(&mut self) -> Option<ExitStatus> {
        let leader = Pid::from_child(&self.0);
        let mut groups = groups();
        let at = groups.leaders.iter().position(|listed| *listed == leader)?;
        groups.leaders.swap_remove(at);
        let _ = process::kill_process_group(leader, Signal::KILL);
        self.0.wait().ok()
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        self.kill();
    }
}
