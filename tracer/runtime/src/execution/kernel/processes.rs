//! This process among the others of its execution: its name, its parent and its children.
//!
//! Each process has a clock of its own, so one that jumped ahead could miss a deadline that another
//! would have met. Time therefore keeps its real pace while that is possible.

use std::ffi::c_int;
use std::hash::BuildHasher;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use c11trace_format::control::Plan;
use c11trace_format::promise::Promise;
use c11trace_format::{Header, Options, Process, sanitizer};
use rustc_hash::FxBuildHasher;

use crate::execution::trace::sink::{Sink, TracePaths};
use crate::platform::pointer::{Ptr, Zeroed};
use crate::platform::region::PAGE;
use crate::platform::sys::{self, SECOND, syscall};

/// How long a child that has hung is left for its parent to end it, as the test may intend.
const HANG_GRACE: u64 = 3 * SECOND;

#[derive(Clone, Copy)]
struct Parent {
    id: c_int,
    only_waits: &'static AtomicBool,
}

#[derive(Default)]
pub struct Processes {
    /// As in [`Process::name`]. It is empty for the first process.
    name: String,
    /// The plan of the whole execution.
    plan: Plan,
    command: Vec<Vec<u8>>,
    paths: Option<TracePaths>,
    sanitizer: sanitizer::Setup,
    /// Known only to a fork.
    parent: Option<Parent>,
    /// Tells its forks that it waits for other processes with no deadline of its own.
    only_waits: Option<&'static AtomicBool>,
    forks: u64,
    children: u64,
    child_ids: Vec<c_int>,
    /// The trace of the fork that is being made.
    next_sink: Option<Sink>,
    /// What its present hang is known by, and the real time at which that was first seen.
    hang: Option<(u64, u64)>,
}

impl Processes {
    pub fn new(
        name: String,
        plan: Plan,
        command: Vec<Vec<u8>>,
        paths: Option<TracePaths>,
        sanitizer: sanitizer::Setup,
    ) -> Self {
        Self { name, plan, command, paths, sanitizer, ..Self::default() }
    }

    pub fn is_first(&self) -> bool {
        self.name.is_empty()
    }

    /// How many children it has started, and how many of them were forks.
    pub fn children(&self) -> (u64, u64) {
        (self.children, self.forks)
    }

    /// Whether the plan's script and limits are for this process.
    pub fn is_planned_for(&self) -> bool {
        self.plan.process == self.name
    }

    /// Whether another plan differs only in its options and its choices.
    pub fn has_plan_like(&self, other: &Plan) -> bool {
        let Plan { changes, trap, process, events, prefix, options: _, script: _ } = &self.plan;
        (changes, trap, process, events)
            == (&other.changes, &other.trap, &other.process, &other.events)
            && prefix.is_some() == other.prefix.is_some()
    }

    pub fn take_over(&mut self, plan: Plan) {
        self.plan = plan;
    }

    /// The part of the plan that is for this process.
    pub fn own_plan(&self) -> Plan {
        if self.is_planned_for() {
            return self.plan.clone();
        }
        Plan { changes: self.plan.changes.clone(), ..Plan::default() }
    }

    /// The execution's options, with a seed that no other of its processes has, and its own promises.
    pub fn own_options(&self, options: &Options) -> Options {
        let own =
            |seed| if self.is_first() { seed } else { FxBuildHasher.hash_one((seed, &self.name)) };
        let mut options = Options { seed: options.seed.map(own), ..options.clone() };
        options.promises.retain(|promise| promise.process == Promise::digest_of(&self.name));
        options
    }

    pub fn header(&self, options: &Options) -> Header {
        let process = || Process {
            name: self.name.clone(),
            command: self.command.clone(),
            id: sys::pid(),
            ends_execution: false,
        };
        Header {
            model: options.model,
            seed: options.seed.unwrap_or(0),
            options: options.to_string(),
            command: self.command.clone(),
            changes: self.plan.changes.clone(),
            process: (!self.is_first()).then(process),
            sanitizer: self.sanitizer.clone(),
        }
    }

    /// Counts a child. `id` is 0 if the C library keeps it to itself.
    pub fn add_child(&mut self, id: c_int) {
        self.children += 1;
        self.child_ids.retain(|&id| is_running(libc::P_PID, id));
        self.child_ids.extend((id > 0).then_some(id));
    }

    /// Makes the next fork's trace now, so that it is there even if this process ends first.
    pub fn prepare_fork(&mut self) -> Result<(), String> {
        self.forks += 1;
        self.only_waits = self.only_waits.or_else(shared_flag);
        let Some(paths) = &self.paths else { return Ok(()) };
        let path = paths.of(&format!("{}+{}", self.name, self.forks));
        let sink = Sink::create(&path, true).map_err(|why| {
            format!("cannot create {} for a forked child: {why}", String::from_utf8_lossy(&path))
        })?;
        self.next_sink = Some(Sink { is_collected: paths.suffix.is_empty(), ..sink });
        Ok(())
    }

    /// Takes note of what the latest `fork` gave the parent.
    pub fn forked(&mut self, result: c_int) {
        match self.next_sink.take() {
            _ if result > 0 => self.add_child(result),
            Some(unused) => unused.remove(),
            None => {}
        }
    }

    /// Becomes the fork that was prepared, and gives the place for its trace.
    pub fn become_fork(&mut self, parent: c_int) -> Option<Sink> {
        let Self { name, plan, command, paths, sanitizer, forks, only_waits, next_sink, .. } =
            std::mem::take(self);
        *self = Self::new(format!("{name}+{forks}"), plan, command, paths, sanitizer);
        self.parent = only_waits.map(|only_waits| Parent { id: parent, only_waits });
        next_sink
    }

    pub fn has_live_children(&self) -> bool {
        self.children > 0
            && (is_running(libc::P_ALL, 0)
                || self.child_ids.iter().any(|&id| is_running(libc::P_PID, id)))
    }

    /// `None` unless this is a fork whose parent is still there.
    fn parent_only_waits(&self) -> Option<bool> {
        let parent =
            self.parent.filter(|parent| syscall!(unsafe SYS_getppid) == parent.id as isize)?;
        Some(parent.only_waits.load(Relaxed))
    }

    /// Whether another process could notice a jump of this one's clock.
    pub fn keeps_real_pace(&self) -> bool {
        self.parent_only_waits() == Some(false) || self.has_live_children()
    }

    pub fn set_only_waits(&self, only_waits: bool) {
        if let Some(flag) = self.only_waits {
            flag.store(only_waits, Relaxed);
        }
    }

    /// Whether a hang may be reported now. A child may be meant to idle until it is killed, so it
    /// is given some time, unless it has outlasted that in an earlier execution. `hang` tells one
    /// hang from the next.
    pub fn has_hung_for_good(&mut self, hang: u64) -> bool {
        if self.is_first() || self.parent_only_waits() == Some(true) {
            return true;
        }
        let is_explored = |paths: &&TracePaths| paths.suffix.is_empty();
        let marker =
            self.paths.as_ref().filter(is_explored).map(|it| it.of(&format!(".{}", self.name)));
        let now = sys::real_time();
        let since = self.hang.filter(|known| known.0 == hang).map_or(now, |known| known.1);
        self.hang = Some((hang, since));
        if now - since < HANG_GRACE {
            return marker.is_some_and(|marker| Sink::exists(&marker));
        }
        // Without the marker, later executions only take longer.
        drop(marker.map(|marker| Sink::create(&marker, true)));
        true
    }
}

/// Whether there is such a child, and none of that kind has ended.
fn is_running(kind: libc::idtype_t, id: c_int) -> bool {
    let mut info = libc::siginfo_t::zeroed();
    let flags = libc::WEXITED | libc::WNOHANG | libc::WNOWAIT;
    syscall!(unsafe SYS_waitid, kind, id, Ptr::to(&mut info), flags, 0) == 0 && info.si_signo == 0
}

/// A flag that forks share.
fn shared_flag() -> Option<&'static AtomicBool> {
    let (rights, flags) =
        (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_ANONYMOUS);
    let page = u64::try_from(syscall!(unsafe SYS_mmap, 0, PAGE, rights, flags, -1, 0)).ok()?;
    // SAFETY: the page starts as zeros, is never unmapped and is used in no other way.
    Some(unsafe { &*(page as *const AtomicBool) })
}
