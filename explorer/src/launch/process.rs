//! Starts servers so that none outlives us, and notices Ctrl-C. All of this crate's `unsafe`.
//!
//! Each server leads a process group, which its executions and their children inherit. A group is
//! listed here until it has been killed, and its leader is reaped only then, so the number is ours.
//! We adopt the orphans among them, since the first process of a container may reap nothing.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Child, Command, ExitStatus};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use c11trace_format::control::SERVER_VARIABLE;
use rustix::io::fcntl_dupfd_cloexec;
use rustix::process::{self, Pid, Resource, Signal, WaitId, WaitIdOptions, WaitOptions};

use super::guard::{self, Guard};
use super::limits;

/// Above the descriptors that shells and build tools hand down, and below any usual limit.
const FIRST_RESERVED: u64 = 100;
/// Signals this close together are one request. `timeout` sends its own to us and then to our group.
const ONE_REQUEST: Duration = Duration::from_secs(1);

/// What to do where [`has_random_addresses`].
pub const RANDOM_ADDRESSES: &str = "address randomisation is on, since the system refuses personality(). \
     Allow that call, as Docker's --security-opt seccomp=unconfined does";

struct Groups {
    leaders: Vec<Pid>,
    /// Every server gets its two descriptors under these numbers. The size of its environment and
    /// the descriptors that it opens are then the same in every job.
    reserved: Option<[OwnedFd; 2]>,
    closed: bool,
    guard: Option<Guard>,
}

static GROUPS: Mutex<Groups> =
    Mutex::new(Groups { leaders: Vec::new(), reserved: None, closed: false, guard: None });
static INTERRUPTED: AtomicBool = AtomicBool::new(false);
static DEBUGGING: AtomicBool = AtomicBool::new(false);

fn groups() -> MutexGuard<'static, Groups> {
    GROUPS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Sees that no process or temporary folder of an execution outlives us, however we end. It must come
/// before any thread is started, and [`kill_all`] must follow.
pub fn start_guard() -> io::Result<()> {
    let (their_end, our_end) = io::pipe()?;
    // SAFETY: with no other thread, the child may do anything. It never returns from here.
    let Some(child) = Pid::from_raw(match unsafe { libc::fork() } {
        ..0 => return Err(io::Error::last_os_error()),
        child => child,
    }) else {
        let _ = process::setsid();
        let _ = rustix::thread::set_name(c"c11trace-guard");
        drop(our_end);
        guard::keep_watch(their_end);
        // SAFETY: it takes no pointer.
        unsafe { libc::_exit(0) }
    };
    groups().guard = Some(Guard::new(child, our_end));
    // Where a sandbox refuses this, orphans go to its first process.
    let _ = process::set_child_subreaper(Some(process::getpid()));
    Ok(())
}

/// Has a temporary folder removed even if we are killed.
pub fn note_folder(folder: &Path) {
    groups().guard.iter_mut().for_each(|guard| guard.note_folder(folder));
}

/// Whether the programs that we start are loaded at random addresses.
pub fn has_random_addresses() -> bool {
    let is_off =
        std::fs::read("/proc/sys/kernel/randomize_va_space").is_ok_and(|it| it.starts_with(b"0"));
    // It is a thread's own setting.
    !is_off
        && !std::thread::Builder::new()
            .spawn(fix_addresses)
            .is_ok_and(|it| it.join().unwrap_or(true))
}

/// Says whether the system allows it.
fn fix_addresses() -> bool {
    // SAFETY: it takes no pointer.
    unsafe {
        let present = libc::personality(0xffff_ffff).max(0);
        libc::personality((present | libc::ADDR_NO_RANDOMIZE) as libc::c_ulong) >= 0
    }
}

/// Turns SIGINT, SIGTERM and SIGHUP into [`interrupted`]. A later one ends the process at once.
pub fn catch_interrupts() -> io::Result<()> {
    let (hangups_were_ignored, mut first) = (ignore_hangups(true), None);
    let handled = ctrlc::set_handler(move || {
        if !DEBUGGING.load(Ordering::Relaxed) {
            INTERRUPTED.store(true, Ordering::Relaxed);
            if first.get_or_insert_with(Instant::now).elapsed() > ONE_REQUEST {
                // The guard does the rest.
                std::process::exit(2);
            }
        }
    });
    handled.map_err(|why| match why {
        ctrlc::Error::System(why) => why,
        other => io::Error::other(other),
    })?;
    extern "C" fn nothing(_: i32) {}
    // SAFETY: the handler does nothing. A write past `ulimit -f` then fails, and is reported.
    unsafe { libc::signal(libc::SIGXFSZ, nothing as *const () as usize) };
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
    // These fail only if there is nothing left to do.
    groups.leaders.iter().for_each(|&leader| _ = process::kill_process_group(leader, Signal::KILL));
    groups.leaders.drain(..).for_each(reap_group);
    let Some(folders) = groups.guard.take().map(Guard::dismiss) else { return };
    if process::waitid(WaitId::All, PEEK).is_ok() {
        guard::kill_strays(&folders)
            .into_iter()
            .for_each(|stray| _ = process::waitpid(Some(stray), WaitOptions::empty()));
        while process::wait(WaitOptions::NOHANG).is_ok_and(|ended| ended.is_some()) {}
    }
    folders.iter().for_each(|folder| drop(std::fs::remove_dir_all(folder)));
}

const PEEK: WaitIdOptions =
    WaitIdOptions::EXITED.union(WaitIdOptions::NOHANG).union(WaitIdOptions::NOWAIT);

/// Waits for every member of a group that has been killed. Each is our child by the time its parent ends.
fn reap_group(leader: Pid) {
    while matches!(
        process::waitpgid(leader, WaitOptions::empty()),
        Ok(_) | Err(rustix::io::Errno::INTR)
    ) {}
}

/// Reaps the orphans that have ended. It leaves our own children to whoever waits for them.
pub fn reap_orphans() {
    let (groups, own_group) = (groups(), process::getpgrp());
    let is_orphan =
        |id: &Pid| !groups.leaders.contains(id) && process::getpgid(Some(*id)) != Ok(own_group);
    let of_groups =
        groups.leaders.iter().map(|leader| (libc::P_PGID, leader.as_raw_nonzero().get()));
    for (kind, number) in of_groups.chain([(libc::P_ALL, 0)]) {
        // SAFETY: zeros are a valid `siginfo_t`, which the call leaves alone or fills in for a child.
        let peek = || unsafe {
            let mut ended = std::mem::zeroed();
            libc::waitid(kind, number as libc::id_t, &raw mut ended, PEEK.bits() as i32);
            Pid::from_raw(ended.si_pid())
        };
        while peek()
            .filter(is_orphan)
            .is_some_and(|id| process::waitpid(Some(id), WaitOptions::NOHANG).is_ok())
        {}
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
        let given = limits::given_descriptors();
        let reserved = match &mut groups.reserved {
            Some(reserved) => reserved,
            none => {
                let null = File::open("/dev/null")?;
                let first = FIRST_RESERVED.min(given.current.unwrap_or(u64::MAX).saturating_sub(2));
                let reserve = || fcntl_dupfd_cloexec(&null, first as i32);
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
            fix_addresses();
            Ok(process::setrlimit(Resource::Nofile, given)?)
        };
        // SAFETY: `prepare` makes only system calls: it takes no lock and allocates nothing.
        let child = unsafe { command.pre_exec(prepare) }.spawn()?;
        groups.leaders.push(Pid::from_child(&child));
        groups.guard.iter_mut().for_each(|guard| guard.note_group(Pid::from_child(&child), true));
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
        let status = process::waitid(WaitId::Pid(Pid::from_child(&self.0)), PEEK).ok()??;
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
        groups.guard.iter_mut().for_each(|guard| guard.note_group(leader, false));
        let status = self.0.wait().ok();
        reap_group(leader);
        status
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        self.kill();
    }
}
