//! The runtime's half of `c11run --exhaustive`, under the option `search`.
//!
//! From the creation of the first thread, each thread announces its next event before it takes the
//! step. While the execution is *steered*, a plan's dictation and then a fixed rule choose among the
//! announced events, and each is logged. Otherwise the scheduler chooses as usual. The program sees the
//! same either way, so the script of a steered execution replays it.

mod accesses;
mod clocks;
mod idle;
mod objects;
mod queues;
mod steering;
mod strands;

use std::hash::BuildHasher;

use c11trace_format::search::{Act, Dictated, EventName, Log, Logged, Omission, SyncOp};
use c11trace_format::{LocationId, Pc, ThreadId};
use c11trace_model::Kind;
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

pub use idle::scrub_stack;
pub use objects::{Operation, Role};

use super::time::Instant;
use super::{Entry, Execution, Key, heap};
use crate::platform::export::Caller;
use crate::platform::loader;
use strands::Strand;

/// The calls that tell one site from another, and those that an omission keeps.
const SITE_FRAMES: usize = 8;
const OMISSION_FRAMES: usize = 32;

/// The event that a thread is about to perform.
#[derive(Clone, Copy)]
enum Pending {
    /// One that never waits.
    Act,
    Sync(Key, SyncOp),
    Join(ThreadId),
    /// Its start, or its return from a wait.
    Wake,
    Exit,
}

/// An event that others may read or follow, and the time on its thread's clock.
#[derive(Clone, Copy)]
struct Source {
    name: EventName,
    time: Instant,
}

#[derive(Default)]
pub struct Search {
    /// Whether the option is set, and there has been a second thread.
    pub is_on: bool,
    /// Whether the next step is one that no other thread can tell from any other.
    pub is_quiet: bool,
    /// What is left of the plan's, for as long as the execution is steered.
    dictation: Option<std::vec::IntoIter<Dictated>>,
    /// How the thread that was chosen last is to perform its event.
    turn: Option<Dictated>,
    /// `None` if the plan dictates nothing.
    log: Option<Log>,
    /// By slot.
    strands: Vec<Strand>,
    /// While steered, the slots of the live ones in order of name, and the names that are taken.
    by_name: Vec<ThreadId>,
    names: FxHashSet<u16>,
    /// The threads that have been created and not joined.
    unjoined: u32,
    histories: FxHashMap<LocationId, accesses::History>,
    access: Option<accesses::Begun>,
    objects: FxHashMap<Key, objects::Object>,
    /// While steered, the present value of each cell.
    values: Vec<u128>,
    clocks: clocks::Clocks,
}

impl Search {
    pub fn new(dictation: Option<Vec<Dictated>>) -> Self {
        let log = dictation.as_ref().map(|_| Log::default());
        Self { dictation: dictation.map(Vec::into_iter), log, ..Self::default() }
    }

    /// Goes by another dictation. No thread has been created yet.
    pub(super) fn take_over(&mut self, dictation: Option<Vec<Dictated>>) {
        if self.is_steered() {
            self.dictation = dictation.map(Vec::into_iter);
        }
    }

    fn is_steered(&self) -> bool {
        self.dictation.is_some()
    }

    /// The log, for as long as events go into it.
    fn open_log(&mut self) -> Option<&mut Log> {
        self.log.as_mut().filter(|_| self.dictation.is_some())
    }

    fn add_cell(&mut self, initial: u128) -> u32 {
        let Some(log) = self.open_log() else { return 0 };
        log.initial.push(initial);
        self.values.push(initial);
        self.values.len() as u32 - 1
    }

    /// Names a thread's next event and logs it, with what `describe` fills in.
    fn add_event(
        &mut self,
        thread: ThreadId,
        act: Act,
        describe: impl FnOnce(&mut Logged),
    ) -> EventName {
        let strand = &mut self.strands[thread.index()];
        let name = EventName { thread: strand.name, index: strand.events };
        let site = if act.is_scheduled() { strand.site } else { 0 };
        strand.events = strand.events.wrapping_add(1);
        if let Some(log) = self.open_log() {
            let (source, written) = (None, None);
            let mut event = Logged {
                name,
                act,
                site,
                cell: 0,
                source,
                is_blocked: false,
                alternative: 0,
                written,
            };
            describe(&mut event);
            log.events.push(event);
        }
        name
    }

    fn set_value(&mut self, cell: u32, value: u128) {
        if self.is_steered() {
            self.values[cell as usize] = value;
        }
    }
}

impl Execution {
    fn strand(&mut self) -> &mut Strand {
        &mut self.search.strands[self.me.index()]
    }

    /// Tells the search that it cannot vouch for what the running thread is doing.
    #[cold]
    pub fn omit(&mut self, omission: Omission) {
        let Some(log) = self.search.open_log() else { return };
        if log.omissions.iter().all(|(known, _)| *known != omission) {
            let site = self.calls.site(Caller::latest(), &self.modules);
            let stack = std::iter::once(site).chain(self.calls.iter()).take(OMISSION_FRAMES);
            log.omissions.push((omission, stack.collect()));
        }
    }

    /// The same, where the log cannot go on.
    pub(super) fn give_up_steering(&mut self, omission: Omission) {
        self.omit(omission);
        self.stop_steering();
    }

    fn stop_steering(&mut self) {
        (self.search.dictation, self.search.turn) = (None, None);
        self.scheduler.prescribed = Default::default();
    }

    /// For the trace's ending.
    pub(super) fn search_log(&mut self) -> Option<Log> {
        self.stop_steering();
        let mut log = self.search.log.take()?;
        if heap::has_overflowed_a_lane() {
            log.omissions.push((Omission::Size, Vec::new()));
        }
        Some(log)
    }

    /// One of `count` alternatives, as a script can hold it.
    fn choose(&mut self, count: usize, turn: Option<Dictated>) -> u32 {
        let wanted = turn.map_or(0, |turn| turn.alternative);
        self.scheduler.prescribed.alternative = if (wanted as usize) < count { wanted } else { 0 };
        self.scheduler.any_of(count) as u32
    }

    /// The program is about to allocate. Addresses must depend on nothing but the thread's own past.
    #[cold]
    pub fn choose_heap_lane(&mut self, caller: Pc) {
        // Whichever thread first prints gets the stream's buffer, so that must move nothing else.
        let by_c_library = !self.modules.is_instrumented(caller)
            && loader::same_module(caller.0, real!("fopen", usize) as u64);
        let (name, has_own_clock) = (self.strand().name, self.has_own_clocks());
        self.strand().idle.forget();
        let lane = 2 * usize::from(name) + usize::from(by_c_library);
        heap::use_lane(has_own_clock.then_some(lane));
    }
}

impl Entry {
    /// The step before an event. Gives how to perform it, if the execution is steered.
    fn announce(&mut self, kind: Kind, address: u64, pending: Pending) -> Option<Dictated> {
        // Each write in a turn of a loop must reach a hook.
        self.filter.forget();
        if self.search.is_steered() {
            // Only the place within a page is the same wherever the code is loaded.
            let calls = std::iter::once(self.site()).chain(self.calls.iter()).take(SITE_FRAMES);
            let site = calls.fold(0, |hash, pc| FxBuildHasher.hash_one((hash, pc.0 % 4096)));
            self.strand().site = site as u32;
        }
        self.strand().pending = Some(pending);
        self.step(kind, address);
        self.strand().pending = None;
        self.search.turn.take()
    }

    /// A step before something that only the running thread can see.
    #[inline]
    pub fn private_step(&mut self) {
        if self.search.is_on {
            self.search.is_quiet = true;
            self.strand().idle.forget();
        }
        self.sync_step(0);
    }
}
