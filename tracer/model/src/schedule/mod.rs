//! Every choice in an execution: who runs, what is read, and what goes wrong that may.
//!
//! A strategy proposes, and the scheduler keeps it fair: a thread that spins gives way, and one that
//! has waited too long gets a turn. All choices pass through here, so that a script of them replays.

mod bursts;
mod hold;
mod places;
mod promises;
mod reads;
mod script;
mod set_up;
mod strategy;

use std::mem::take;

use c11trace_format::{Action, Age, Choice, Counts, Fidelity, Options, Pc, ThreadId};
use fastrand::Rng;

use crate::memory::{Access, Pick};
use bursts::Bursts;
use hold::Holds;
use places::PlacePolicy;
use reads::ReadPolicy;
pub use script::Prescription;
use script::{Point, Recorder, Script};
use strategy::{Moment, Strategy};

/// Steps between two looks at who has been waiting.
const REVIEW: u64 = 256;
/// Steps without progress that make a spin, at first and once a thread is known to be spinning.
const SPIN: [u32; 2] = [32, 4];
/// Steps after which an execution counts as long, and dear choices become rare.
const LONG_RUN: u64 = 20_000;

/// What kind of thing a visible operation is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    /// A lock, a wait, a thread's start or anything else that is not an atomic.
    #[default]
    Sync,
    /// The creation of a thread, or the moment after it.
    Spawn,
    /// An atomic load.
    Load,
    /// A relaxed or release store.
    WeakStore,
    /// A seq_cst store.
    Store,
    /// A read-modify-write.
    Update,
    /// A compare-exchange.
    CompareExchange,
    /// A seq_cst fence. Weaker fences are invisible to other threads.
    Fence,
}

/// The visible operation that a thread is about to perform.
#[derive(Clone, Copy, Debug, Default)]
#[allow(missing_docs)]
pub struct Operation {
    pub kind: Kind,
    /// What it acts on, or 0.
    pub address: u64,
    pub pc: Pc,
}

/// Something that the standard allows and a careless program does not expect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Surprise {
    /// A weak compare-exchange fails although the values match.
    FailedExchange,
    /// A condition variable wakes a thread for no reason.
    Wake,
    /// A wait times out just as its notification arrives.
    Timeout,
}

#[derive(Clone, Debug, Default)]
struct Thread {
    point: Point,
    pending: Operation,
    /// Its place in the list of runnable threads.
    runnable: Option<usize>,
    /// The step at which it last ran or became runnable.
    last_run: u64,
    /// Its steps since the clock last moved.
    untimed_steps: u64,
    /// Whether it has given way since it last made progress.
    spinning: bool,
}

/// Makes the choices of one execution.
pub struct Scheduler {
    strategy: Box<dyn Strategy>,
    reads: ReadPolicy,
    holds: Holds,
    bursts: Bursts,
    places: PlacePolicy,
    /// Where a place in S was last chosen.
    placed_at: Point,
    script: Option<Script>,
    /// The age at which the script begins, and that script, if it has yet to.
    stretch: Option<(u64, Option<Script>)>,
    /// Heeded only by a scheduler with a script, or for a read by one that is calm.
    pub prescribed: Prescription,
    recorder: Recorder,
    rng: Rng,
    threads: Vec<Thread>,
    created: u32,
    runnable: Vec<ThreadId>,
    current: ThreadId,
    /// The running thread's `point` and `spinning`, which are written back at a switch.
    point: Point,
    spinning: bool,
    /// The step at which the strategy is next asked, the next review, and the earlier of the two.
    turn_ends: u64,
    review_at: u64,
    ask_at: u64,
    /// Until this step, a thread that had waited too long keeps the processor.
    rescue_ends: u64,
    /// The step at which the next thread in turn runs, whatever the strategy would like.
    fair_at: u64,
    /// The steps at which the running thread took over, and at which it next counts as spinning.
    turn_began: u64,
    spins_at: u64,
    /// The step of anyone's latest progress, and the yields since.
    progress_at: u64,
    fruitless_yields: u32,
    /// How long a runnable thread may be kept waiting in a short execution.
    longest_wait: u64,
    /// One surprise in this many chances; 0 for none.
    surprise_odds: u32,
    may_have_surprised: bool,
    /// See [`Moment::value`].
    last_value: u64,
    counts: Counts,
    spin_steps: u64,
    /// The step at which the set-up ended.
    began: u64,
    had_alternatives: bool,
    /// Whether every read takes the newest store, and nothing else unusual is chosen.
    is_calm: bool,
}

impl Scheduler {
    /// A scheduler with only the main thread. It follows `script` if there is one.
    pub fn new(options: &Options, script: Option<Vec<Choice>>) -> Self {
        let mut rng = Rng::with_seed(options.seed.unwrap_or(0)).fork();
        let mut any = |values: &[u32]| values[rng.usize(..values.len())];
        let longest_wait = any(&[1 << 10, 1 << 10, 1 << 12, 1 << 15]).into();
        let surprise_odds = any(&[0, 4, 16, 64]) * u32::from(options.spurious);
        let mut strategy = strategy::named(options.strategy, options.length, &mut rng);
        strategy.spawned(ThreadId(0), &mut rng);
        let mut script = script.map(Script::new);
        let stretch = (options.stretch > 0).then(|| (options.stretch, script.take()));
        Self {
            strategy,
            reads: ReadPolicy::new(options.reads, &mut rng),
            holds: Holds::new(options, &mut rng),
            bursts: Bursts::new(options, 0),
            places: PlacePolicy::new(options.reads, &mut rng),
            placed_at: Point::default(),
            script,
            prescribed: Prescription::default(),
            recorder: if stretch.is_some() { Recorder::of_stretch() } else { Recorder::default() },
            stretch,
            rng,
            threads: vec![Thread { runnable: Some(0), ..Thread::default() }],
            created: 1,
            runnable: vec![ThreadId(0)],
            current: ThreadId(0),
            point: Point::default(),
            spinning: false,
            turn_ends: 0,
            review_at: REVIEW,
            ask_at: 0,
            rescue_ends: 0,
            fair_at: u64::MAX,
            turn_began: 0,
            spins_at: SPIN[0].into(),
            progress_at: 0,
            fruitless_yields: 0,
            longest_wait,
            may_have_surprised: false,
            surprise_odds,
            last_value: 0,
            counts: Counts::default(),
            spin_steps: 0,
            began: 0,
            had_alternatives: false,
            is_calm: false,
        }
    }

    /// Begins a visible operation. If this gives true, [`Self::decide`] must say who goes on.
    #[inline(always)]
    pub fn step(&mut self, kind: Kind) -> bool {
        self.counts.steps += 1;
        if kind == Kind::Fence {
            self.point.decision += 1;
        } else {
            self.point.step = self.point.step.wrapping_add(1);
            self.point.decision = 0;
        }
        self.counts.steps >= self.ask_at.min(self.spins_at)
    }

    /// Whether the running thread has gone long enough without progress to count as yielding.
    #[inline]
    pub fn has_spun(&self) -> bool {
        self.counts.steps >= self.spins_at
    }

    /// Whether it is time for the caller's own periodic work. True once for each review.
    #[inline]
    pub fn is_review_due(&self) -> bool {
        self.counts.steps >= self.review_at
    }

    /// Chooses who runs, given that the running thread is about to perform `operation`.
    #[inline]
    pub fn decide(&mut self, operation: Operation, yielding: bool) -> ThreadId {
        let last = std::mem::replace(&mut self.threads[self.current.index()].pending, operation);
        let now = self.counts.steps;
        if yielding {
            if self.spinning || self.has_spun() {
                self.spin_steps += now
                    - self.turn_began.max(self.progress_at).max(now.saturating_sub(SPIN[0].into()));
            }
            (self.spinning, self.spins_at) = (true, now + u64::from(SPIN[1]));
            self.fruitless_yields = self.fruitless_yields.saturating_add(1);
        }
        self.consider_bursts();
        let starved = if self.is_review_due() { self.review() } else { None };
        self.choose(starved, yielding, Some([last.kind, operation.kind]))
    }

    /// While it is calm it chooses no stale read, early place in S, surprise or hold. A script still may.
    /// Says whether it was calm before.
    pub fn set_calm(&mut self, is_calm: bool) -> bool {
        std::mem::replace(&mut self.is_calm, is_calm)
    }

    /// Whether to set the running thread aside in a loop that takes no steps and has come after so many
    /// `events`. `is_overdue` is told whether there is a script, and decides if that does not.
    pub fn interrupts(&mut self, events: u32, is_overdue: impl FnOnce(bool) -> bool) -> bool {
        let point = Point { decision: 0, ..self.point };
        let is_scripted = self.script.as_mut().is_some_and(|it| it.interrupts(point, events));
        let interrupts = is_scripted || is_overdue(self.script.is_some());
        if interrupts {
            self.recorder.add(point, Action::Interrupt(events));
        }
        interrupts
    }

    /// Has this step's yield go to the next thread in turn, whichever the strategy favours.
    pub fn take_turns(&mut self) {
        self.fair_at = self.counts.steps;
    }

    /// Takes the place of [`Self::decide`] while the running thread must not be preempted.
    pub fn stay(&mut self) {
        if self.is_review_due() {
            self.review();
        }
    }

    /// Chooses who runs now that the running thread has blocked or ended, if anyone can.
    pub fn resume(&mut self) -> Option<ThreadId> {
        if self.runnable.is_empty() {
            return None;
        }
        self.threads[self.current.index()].pending.kind = Kind::Sync;
        self.point.decision += 1;
        Some(self.choose(None, false, None))
    }

    /// `kinds` is as in [`Moment`], unless the running thread has blocked or ended.
    #[inline(always)]
    fn choose(
        &mut self,
        starved: Option<ThreadId>,
        yielding: bool,
        kinds: Option<[Kind; 2]>,
    ) -> ThreadId {
        let (now, continuing) = (self.counts.steps, kinds.is_some());
        let gives_way = yielding || !continuing;
        if self.holds.is_open() && (!self.is_holding() || self.holds.free.is_empty()) {
            self.end_hold();
        }
        let candidates = if self.holds.is_open() { &self.holds.free } else { &self.runnable };
        let next = if let Some(script) = &mut self.script {
            let slot = |ordinal| {
                candidates.iter().find(|slot| self.threads[slot.index()].point.thread == ordinal)
            };
            let scripted = script.switch(self.point, |ordinal| slot(ordinal).copied());
            let scripted = self.prescribed.thread.take().or(scripted);
            self.turn_ends = 0;
            scripted.or(starved).unwrap_or_else(|| self.plain_course(gives_way))
        } else if let Some(starved) = starved {
            // In a long execution, a thread that the strategy shuns must still get its work done.
            let waited = if self.age() > LONG_RUN {
                now - self.threads[starved.index()].last_run
            } else {
                0
            };
            self.rescue_ends = now + (waited / 8).max(REVIEW / 2);
            self.turn_ends = self.rescue_ends;
            starved
        } else if !gives_way && now < self.turn_ends.max(self.rescue_ends) {
            self.current
        } else if now == self.fair_at {
            self.plain_course(true)
        } else {
            let mut moment = Moment {
                runnable: candidates,
                threads: &self.threads,
                current: self.current,
                kinds: kinds.unwrap_or_default(),
                continuing,
                yielding,
                fruitless_yields: self.fruitless_yields,
                step: now - self.began,
                value: self.last_value,
                rng: &mut self.rng,
            };
            let turn = match self.bursts.is_on {
                true => self.bursts.strategy.next(&mut moment),
                false => self.strategy.next(&mut moment),
            };
            (self.turn_ends, self.rescue_ends) = (now + u64::from(turn.steps), 0);
            turn.thread
        };
        self.ask_at = self.turn_ends.min(self.review_at);
        let overrules = starved.is_some_and(|starved| starved != next);
        if self.recorder.is_open() && (overrules || next != self.plain_course(gives_way)) {
            let ordinal = self.threads[next.index()].point.thread;
            let action = if gives_way { Action::Resume(ordinal) } else { Action::Preempt(ordinal) };
            self.recorder.add(self.point, action);
        }
        if next != self.current {
            self.hand_over(next);
        }
        next
    }

    /// Keep the running thread if it is willing, or else take the threads in turn.
    fn plain_course(&self, gives_way: bool) -> ThreadId {
        let distance = |thread: &&ThreadId| thread.0.wrapping_sub(self.current.0).wrapping_sub(1);
        let after = gives_way.then(|| self.candidates().iter().min_by_key(distance)).flatten();
        after.copied().unwrap_or(self.current)
    }

    #[inline]
    fn hand_over(&mut self, next: ThreadId) {
        self.write_back();
        let thread = &self.threads[next.index()];
        (self.current, self.point, self.spinning) = (next, thread.point, thread.spinning);
        self.spins_at = self.counts.steps + u64::from(SPIN[usize::from(self.spinning)]);
        self.counts.switches += 1;
    }

    #[inline]
    fn write_back(&mut self) {
        let (now, thread) = (self.counts.steps, &mut self.threads[self.current.index()]);
        (thread.point, thread.spinning, thread.last_run) = (self.point, self.spinning, now);
        thread.untimed_steps += now - std::mem::replace(&mut self.turn_began, now);
    }

    /// The runnable thread that has waited longest, if that is too long. A long execution may keep
    /// threads waiting in proportion.
    #[cold]
    fn review(&mut self) -> Option<ThreadId> {
        self.write_back();
        let now = self.counts.steps;
        let is_due = |age| self.created > 1 && now - self.began >= age;
        if let Some((_, script)) = self.stretch.take_if(|it| is_due(it.0)) {
            self.script = script;
            self.recorder.open();
        }
        // A review looks at every thread.
        let crowd = if self.bursts.is_on { 16 * self.runnable.len() as u64 } else { 0 };
        self.review_at = now + REVIEW.max(crowd);
        let limit = self.longest_wait.max((self.age() / 8).min(1 << 16));
        let last_run = |thread: &ThreadId| self.threads[thread.index()].last_run;
        self.runnable
            .iter()
            .copied()
            .min_by_key(last_run)
            .filter(|thread| now - last_run(thread) > limit && !self.is_holding())
    }

    /// The running thread saw or did something new.
    #[inline(always)]
    pub fn progress(&mut self) {
        self.progress_at = self.counts.steps;
        self.spins_at = self.counts.steps + u64::from(SPIN[0]);
        (self.spinning, self.fruitless_yields) = (false, 0);
    }

    /// Which store the running thread's read should take. Follow it with [`Self::did_read`].
    #[inline(always)]
    pub fn pick(&mut self, read: Operation) -> Pick {
        self.point.decision += 1;
        if let Some(script) = &mut self.script {
            let scripted = script.pick(self.point);
            return self.prescribed.read.take().unwrap_or(scripted);
        }
        // A thread that waits for a store must not be kept from seeing it.
        if self.spinning | self.is_calm {
            return self.prescribed.read.take().unwrap_or(Pick::Newest);
        }
        self.reads.pick(&mut *self.strategy, self.current, read, &mut self.rng)
    }

    /// Takes note of what a read took. `picked` is the decision's place, from [`Self::decision`].
    #[inline(always)]
    pub fn did_read(&mut self, picked: u32, pick: Pick, read: &Access) {
        self.last_value = read.written.unwrap_or(read.value) as u64;
        if read.progress {
            self.progress();
        }
        if read.stale || pick != Pick::Newest {
            self.did_choose_read(
                Point { decision: picked, ..self.point },
                pick,
                read.age,
                read.stale,
            );
        }
    }

    /// The place of the latest decision within the running thread's step.
    #[inline(always)]
    pub fn decision(&self) -> u32 {
        self.point.decision
    }

    #[inline]
    fn did_choose_read(&mut self, point: Point, pick: Pick, read: Option<Age>, stale: bool) {
        if stale {
            self.counts.stale_reads += 1;
            self.recorder.add(point, Action::Read(read.unwrap_or_default()));
        }
        if let (Some(script), Pick::Exactly(age)) = (&mut self.script, pick) {
            script.did_read(point, Some(age) == read);
        }
    }

    /// Whether to spring a surprise on the running thread now.
    #[inline]
    pub fn surprise(&mut self, surprise: Surprise) -> bool {
        self.may_have_surprised = true;
        let rarer = if self.age() > LONG_RUN { 32 } else { 1 };
        let odds = self.surprise_odds
            * u32::from(!self.is_calm)
            * rarer
            * if surprise == Surprise::Wake { 2 } else { 1 };
        self.alternative(2, |rng| u32::from(odds != 0 && rng.u32(..odds) == 0)) == 1
    }

    /// Whether the running thread's store is to come before one that ran earlier, which nothing orders before
    /// it. Loads that take the newest store then keep to that one.
    pub fn overtakes(&mut self) -> bool {
        let (may, odds) = (
            self.reads.may_be_stale() && !self.is_calm,
            if self.age() > LONG_RUN { 256 } else { 4 },
        );
        self.alternative(2, |rng| u32::from(may && rng.u32(..odds) == 0)) == 1
    }

    /// Whether it has had the choice of a surprise, since the caller last cleared this.
    pub fn may_have_surprised(&mut self) -> &mut bool {
        &mut self.may_have_surprised
    }

    /// Any number below `count`, such as the waiter to wake.
    pub fn any_of(&mut self, count: usize) -> usize {
        self.alternative(count as u32, |rng| rng.u32(..count as u32)) as usize
    }

    #[inline]
    fn alternative(&mut self, count: u32, draw: impl FnOnce(&mut Rng) -> u32) -> u32 {
        self.point.decision += 1;
        self.had_alternatives = true;
        let taken = match &mut self.script {
            Some(script) => {
                take(&mut self.prescribed.alternative).max(script.alternative(self.point, count))
            }
            None => draw(&mut self.rng),
        };
        if taken != 0 {
            self.recorder.add(self.point, Action::Other(taken));
        }
        taken
    }

    /// Adds a runnable thread, in the next slot or that of an ended thread.
    pub fn spawn(&mut self, child: ThreadId) {
        self.threads.resize_with(self.threads.len().max(child.index() + 1), Thread::default);
        let point = Point { thread: self.created, ..Point::default() };
        self.threads[child.index()] = Thread { point, ..Thread::default() };
        self.created += 1;
        self.strategy.spawned(child, &mut self.rng);
        self.wake(child);
        self.hold_child(child);
        self.progress();
    }

    /// Makes a thread runnable.
    pub fn wake(&mut self, woken: ThreadId) {
        let thread = &mut self.threads[woken.index()];
        if thread.runnable.is_none() {
            (thread.runnable, thread.last_run) = (Some(self.runnable.len()), self.counts.steps);
            thread.untimed_steps = 0;
            self.runnable.push(woken);
            if self.holds.is_open() {
                self.holds.free.push(woken);
            }
            (self.turn_ends, self.ask_at) = (0, 0);
        }
    }

    /// Takes a thread off the list, as it blocks or ends.
    pub fn suspend(&mut self, thread: ThreadId) {
        if let Some(at) = self.threads[thread.index()].runnable.take() {
            self.runnable.swap_remove(at);
            if self.holds.is_open() {
                self.holds.free.retain(|&free| free != thread);
            }
            if let Some(moved) = self.runnable.get(at) {
                self.threads[moved.index()].runnable = Some(at);
            }
        }
    }

    /// A thread's number in order of creation.
    pub fn ordinal(&self, thread: ThreadId) -> u32 {
        self.threads[thread.index()].point.thread
    }

    /// The threads that could run.
    pub fn runnable(&self) -> &[ThreadId] {
        &self.runnable
    }

    /// How many steps every runnable thread has had since this last gave more than 0. Time passes at
    /// this pace, as on a machine with a core for each thread, so a starved thread holds it still.
    /// Threads that spin count only if all do.
    pub fn common_steps(&mut self) -> u64 {
        self.write_back();
        let threads = self.runnable.iter().map(|thread| &self.threads[thread.index()]);
        let slowest = threads.min_by_key(|thread| (thread.spinning, thread.untimed_steps));
        let common = slowest.map_or(0, |thread| thread.untimed_steps);
        if common > 0 {
            self.runnable.iter().for_each(|thread| self.threads[thread.index()].untimed_steps = 0);
        }
        common
    }

    /// The steps so far.
    #[inline(always)]
    pub fn steps(&self) -> u64 {
        self.counts.steps
    }

    /// The step at which any thread last made progress.
    #[inline]
    pub fn progress_at(&self) -> u64 {
        self.progress_at
    }

    /// Whether every runnable thread has been spinning since then.
    pub fn all_are_spinning(&mut self) -> bool {
        self.write_back();
        let spins = |thread: &Thread| thread.spinning && thread.last_run > self.progress_at;
        self.runnable.iter().all(|thread| spins(&self.threads[thread.index()]))
    }

    /// The choices made, unless there were too many, and how they compare with the script given.
    pub fn record(&self) -> (Option<Vec<Choice>>, Fidelity) {
        (self.recorder.choices(), self.script.as_ref().map_or(Fidelity::Followed, Script::fidelity))
    }
}
