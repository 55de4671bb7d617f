//! One look at a stretch of a long execution: does anything new happen in it?
//!
//! It gives up as soon as the threads are plainly at work, so that they pay little for it.

use std::hash::{BuildHasher, Hasher};

use c11trace_format::{Age, Event, Op, Pc, Span, ThreadId};
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet, FxHasher};

use crate::execution::location_table::LocationTable;
use crate::execution::threads::Threads;
use crate::execution::{Modules, heap};
use crate::platform::procfs;

/// A loop that waits touches no more variables than this, gives none of them more values, and has
/// no more states for each thread.
const MOST_VARIABLES: usize = 256;
const MOST_VALUES: usize = 64;
const MOST_STATES: usize = 4096;
const RECENT: usize = 1024;
/// Steps between two looks at the events.
const INTERVAL: u64 = 4096;
/// Steps with nothing new after which the threads are made to take turns, and after which it counts.
const MIX_AFTER: u64 = 30_000;
const QUIET: u64 = 120_000;
/// Steps after which a probe ends if there is still news, and in any case.
const LONGEST_WITH_NEWS: u64 = 400_000;
const LONGEST: u64 = 4_000_000;
/// The turns that each thread needs: if no other changes what it reads, and if one does. It may
/// then get out only by catching the right moment.
const TURNS: u32 = 4;
const CONTENDED_TURNS: u32 = 4096;
/// How often, and up to what size, memory that libraries may write is compared.
const MOST_DIGESTS: usize = 32;
const MOST_DIGEST_BYTES: u64 = 32 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Diagnosis {
    Working,
    /// Each thread polls or pauses, and learns nothing from another. Some count their turns.
    Waiting,
    /// No thread reaches a state that it has not been in.
    Cycle,
}

#[derive(Default)]
struct Variable {
    size: u64,
    threads: FxHashSet<ThreadId>,
    /// Those that read it atomically.
    pollers: FxHashSet<ThreadId>,
    /// Those that have read or made its newest store since it last had a new value.
    up_to_date: FxHashSet<ThreadId>,
    is_plainly_written: bool,
    values: FxHashSet<u64>,
}

#[derive(Default)]
struct Thread {
    states: FxHashSet<u64>,
    /// Since the last new state.
    turns: u32,
    pauses: bool,
}

#[derive(Default)]
pub struct Probe {
    pub first_step: u64,
    /// These are in steps, with spins on plain variables counted in.
    began: u64,
    looked_at: u64,
    /// When anything was last new, and when a variable of several threads was.
    news_at: u64,
    shared_news_at: u64,
    variables: FxHashMap<u64, Variable>,
    threads: FxHashMap<ThreadId, Thread>,
    last_thread: Option<ThreadId>,
    takes_locks: bool,
    counts_turns: bool,
    works: bool,
    digests: Vec<u64>,
    /// Digests of the latest accesses in this look at the events.
    recent: Vec<u64>,
}

impl Probe {
    pub fn new(now: u64, first_step: u64) -> Self {
        let (began, looked_at, news_at, shared_news_at) = (now, now, now, now);
        Self { first_step, began, looked_at, news_at, shared_news_at, ..Self::default() }
    }

    pub fn is_due(&self, now: u64) -> bool {
        self.works || now >= self.looked_at + INTERVAL
    }

    pub fn needs_mixing(&self, now: u64) -> bool {
        !self.counts_turns && now >= self.news_at + MIX_AFTER
    }

    pub fn see_events(
        &mut self,
        events: &[Event],
        locations: &LocationTable,
        threads: &Threads,
        now: u64,
    ) {
        self.recent.clear();
        self.recent.resize(RECENT, 0);
        for &Event { thread, op, .. } in events {
            if self.is_repeat(thread, op) {
                continue;
            }
            let is_local = |span: Span| threads[thread].stack.contains(&{ span.address });
            match op {
                Op::Read(span) | Op::Write(span) if is_local(span) => {}
                Op::Read(span) => _ = self.variable(thread, span),
                Op::Write(span) => self.variable(thread, span).is_plainly_written = true,
                Op::Load { location, age, .. } => {
                    let variable = self.variable(thread, locations.span(location));
                    variable.pollers.insert(thread);
                    variable.up_to_date.extend((age == Age(0)).then_some(thread));
                }
                Op::Store { location, value, .. } | Op::Update { location, value, .. } => {
                    let span = locations.span(location);
                    if matches!(op, Op::Update { .. }) {
                        self.variable(thread, span).pollers.insert(thread);
                    }
                    self.variable(thread, span);
                    self.see_value(span.address, value.0, now);
                    self.variable(thread, span).up_to_date.insert(thread);
                }
                Op::Lock { .. } | Op::Acquire { .. } => self.takes_locks = true,
                Op::Spawn { .. } | Op::Exit => self.works = true,
                _ => {}
            }
            self.works |= self.variables.len() > MOST_VARIABLES;
            if self.works {
                return;
            }
        }
    }

    /// Whether an access is known to tell nothing new. Most in a loop are.
    #[inline(always)]
    fn is_repeat(&mut self, thread: ThreadId, op: Op) -> bool {
        let is_access = matches!(
            op,
            Op::Read(_) | Op::Write(_) | Op::Load { .. } | Op::Store { .. } | Op::Update { .. }
        );
        if !is_access {
            return false;
        }
        let digest = FxBuildHasher.hash_one((thread, op));
        std::mem::replace(&mut self.recent[digest as usize % RECENT], digest) == digest
    }

    fn variable(&mut self, thread: ThreadId, span: Span) -> &mut Variable {
        let variable = self.variables.entry(span.address).or_default();
        variable.size = variable.size.max(span.size);
        variable.threads.insert(thread);
        variable
    }

    fn see_value(&mut self, address: u64, value: u64, now: u64) {
        let Some(variable) = self.variables.get_mut(&address) else { return };
        let (is_counter, is_shared) =
            (variable.values.len() > MOST_VALUES, variable.threads.len() > 1);
        self.counts_turns |= is_counter;
        self.works |= is_counter && is_shared;
        if is_counter || variable.values.insert(value) {
            if is_shared {
                variable.up_to_date.clear();
            }
            self.shared_news_at = if is_shared { now } else { self.shared_news_at };
            self.see_news(now);
        }
    }

    fn see_news(&mut self, now: u64) {
        if !self.counts_turns {
            self.threads.values_mut().for_each(|thread| thread.turns = 0);
        }
        self.news_at = now;
        self.digests.clear();
    }

    /// `state` is `None` for a thread on a stack whose bounds are not known.
    pub fn see_thread(
        &mut self,
        me: ThreadId,
        pausing: bool,
        state: Option<impl FnOnce() -> u64>,
        now: u64,
    ) {
        let is_alone = self.threads.len() < 2;
        let thread = self.threads.entry(me).or_default();
        thread.pauses |= pausing;
        thread.turns += u32::from(self.last_thread.replace(me) != Some(me) || is_alone);
        self.counts_turns |= thread.states.len() > MOST_STATES;
        if !self.counts_turns && state.is_none_or(|state| thread.states.insert(state())) {
            self.see_news(now);
        }
    }

    /// A plain write has no value in the trace, and a repeated one no event, so memory is read instead.
    fn see_plain_values(&mut self, now: u64) {
        const LARGEST: u64 = 4096;
        let written = self.variables.iter().filter(|(_, variable)| variable.is_plainly_written);
        let places: Vec<_> =
            written.map(|(&start, it)| start..start + it.size.min(LARGEST)).collect();
        let mut bytes = vec![0; places.iter().map(|it| (it.end - it.start) as usize).sum()];
        self.works |= !places.is_empty() && !procfs::read_safely(&places, &mut bytes);
        let mut rest = &bytes[..];
        for place in places {
            let value;
            (value, rest) = rest.split_at((place.end - place.start) as usize);
            self.see_value(place.start, FxBuildHasher.hash_one(value), now);
        }
    }

    /// `None` while it is too early to say.
    pub fn diagnose(
        &mut self,
        runnable: &[ThreadId],
        modules: &Modules,
        now: u64,
    ) -> Option<Diagnosis> {
        self.looked_at = now;
        self.see_plain_values(now);
        let (age, is_quiet) = (now - self.began, now - self.shared_news_at >= QUIET);
        if self.works || (!is_quiet && age > LONGEST_WITH_NEWS) {
            return Some(Diagnosis::Working);
        }
        if !is_quiet {
            return None;
        }
        let has_news = now - self.news_at < QUIET;
        let diagnosis =
            if self.counts_turns || age > if has_news { LONGEST_WITH_NEWS } else { LONGEST } {
                self.waiting_or_working()
            } else if has_news || !self.all_have_had_turns(runnable) {
                return None;
            } else {
                let digest = digest_of_libraries(modules);
                match self.digests.contains(&digest) {
                    true => Diagnosis::Cycle,
                    false if self.digests.len() > MOST_DIGESTS => self.waiting_or_working(),
                    false => {
                        self.digests.push(digest);
                        return None;
                    }
                }
            };
        Some(if self.touches_shared_memory() { Diagnosis::Working } else { diagnosis })
    }

    fn all_have_had_turns(&self, runnable: &[ThreadId]) -> bool {
        let changes =
            |it: &Variable| it.threads.len() > 1 && (it.is_plainly_written || it.values.len() > 1);
        let is_contended = self.takes_locks || self.variables.values().any(changes);
        let enough = if is_contended && runnable.len() > 1 { CONTENDED_TURNS } else { TURNS };
        runnable.iter().all(|&thread| self.has_had_turns(thread, enough))
    }

    /// A starved thread may have had its turns and yet read only stale values. It has news coming.
    fn has_had_turns(&self, thread: ThreadId, enough: u32) -> bool {
        let is_behind =
            |it: &Variable| it.pollers.contains(&thread) && !it.up_to_date.contains(&thread);
        self.threads.get(&thread).is_some_and(|it| it.turns >= enough)
            && !self.variables.values().any(is_behind)
    }

    /// A thread waits if it pauses, or polls an atomic that is no counter.
    pub fn waiting_or_working(&self) -> Diagnosis {
        let polled = || self.variables.values().filter(|it| it.values.len() <= MOST_VALUES);
        let waits = |(id, thread): (&ThreadId, &Thread)| {
            thread.pauses || polled().any(|variable| variable.pollers.contains(id))
        };
        if self.threads.iter().all(waits) { Diagnosis::Waiting } else { Diagnosis::Working }
    }

    /// The threads that were seen again and again.
    pub fn looping(&self) -> Vec<ThreadId> {
        self.threads.keys().copied().filter(|&thread| self.has_had_turns(thread, TURNS)).collect()
    }

    /// Another process may change that at any time.
    fn touches_shared_memory(&self) -> bool {
        let mut shared = procfs::mappings().into_iter().filter(|mapping| mapping.shared);
        shared.any(|mapping| self.variables.keys().any(|address| mapping.range.contains(address)))
    }
}

/// A digest of the heap and of uninstrumented libraries' variables, where a loop may keep its count
/// with no event to show for it: the place in a stream, or the state of `rand`.
fn digest_of_libraries(modules: &Modules) -> u64 {
    let is_library_data = |mapping: &procfs::Mapping| {
        mapping.writable
            && mapping.has_file
            && !mapping.shared
            && !modules.is_instrumented(Pc(mapping.range.start))
    };
    let libraries = procfs::mappings().into_iter().filter(is_library_data).map(|it| it.range);
    let (mut digest, mut bytes) = (FxHasher::default(), Vec::new());
    for range in libraries.chain([heap::extent()]) {
        let range = range.start..range.end.min(range.start + MOST_DIGEST_BYTES);
        bytes.resize((range.end - range.start) as usize, 0);
        procfs::read_safely(&[range], &mut bytes);
        digest.write(&bytes);
    }
    digest.finish()
}
