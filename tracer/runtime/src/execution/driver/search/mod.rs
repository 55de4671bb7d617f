//! The runtime's half of `c11run --exhaustive`, under the option `search`.
//!
//! From the creation of the first thread, each thread announces its next event before it takes the
//! step. While the execution is *steered*, a plan's schedule prefix and then a fixed rule choose among the
//! announced events, and each is logged. Otherwise the scheduler chooses as usual. The program sees the
//! same either way, so the script of a steered execution replays it.
//!
//! Each thread has a clock of its own, so that what it reads there does not depend on the interleaving.
//! That moves when the thread sleeps or times out, and catches up with the clock of every event which the
//! thread reads or follows.

mod actors;
mod chains;
mod histories;
mod idle;
mod logbook;
mod steering;

use std::hash::BuildHasher;
use std::mem::{replace, take};

use c11trace_format::promise::Promise;
use c11trace_format::search::{
    Act, Effect, EventName, Log, MOST_EVENTS, Omission, PrefixEvent, Stop, TIMEOUT,
};
use c11trace_format::{Pc, Span, ThreadId};
use c11trace_model::{Access, Kind};
use rustc_hash::FxBuildHasher;

use super::mode::{Mode, News, Sampling};
use crate::execution::clock::Instant;
use crate::execution::heap;
use crate::execution::operation::{Operation, Role, Step};
use crate::execution::recurrence::FiberState;
use crate::execution::scene::Scene;
use actors::{Actor, Actors, Pending, Source};
use chains::Chains;
use histories::Histories;
use logbook::Logbook;
use steering::Steering;

/// The calls that tell one site from another.
const SITE_FRAMES: usize = 8;
/// An execution of more steps is far too long to search. It goes back to the common clock, by which
/// hangs are told.
const MOST_STEPS: u64 = 50_000;

#[derive(Default)]
pub struct Search {
    logbook: Logbook,
    actors: Actors,
    histories: Histories,
    chains: Chains,
    /// The step at which the first thread was created. Until then the execution is sampled.
    began: Option<u64>,
    /// The threads that have been created and not joined.
    unjoined: u32,
    /// Whether the present step is one that no other thread can tell from any other.
    is_quiet: bool,
    /// How the thread that was chosen last is to perform its event.
    turn: Option<PrefixEvent>,
    /// The latest time that any thread's clock has shown.
    latest: Instant,
    /// The atomics' count of reshapings, as last seen.
    reshapings: u64,
}

impl Mode for Search {
    fn wants_all(&self) -> bool {
        self.began.is_some()
    }

    fn announce(&mut self, operation: Operation, scene: &mut Scene<'_>) -> Option<Step> {
        let me = scene.threads.me();
        if let Operation::Exit = operation {
            if self.began.is_some() && scene.clock.alarms().next().is_some() {
                self.logbook.omit(Omission::Timer, scene);
            }
            if self.unjoined == 0 {
                self.logbook.open()?.0.stop = Stop::Exit;
                return None;
            }
        } else if self.began.is_none() {
            return operation.step();
        }
        let (step, pending) = match operation {
            Operation::Access(span, kind, act) => {
                match act {
                    Act::Store(_) | Act::Inspect(_) | Act::FutexLoad => {}
                    Act::CompareExchange { expected, desired, .. } => {
                        self.look_for_idle_turn(&[span.address.into(), expected, desired], scene);
                    }
                    _ => self.look_for_idle_turn(&[span.address.into()], scene),
                }
                (Step { kind, ..Step::at(span.address) }, Pending::Act)
            }
            Operation::Fence(_) => (operation.step()?, Pending::Act),
            Operation::Object(key, state, transition) => {
                let is_news = self.chains.has_yet_to_visit(key, state, self.actors[me].name);
                (transition.role != Role::Visit || is_news).then_some(())?;
                self.chains.prepare(key, state, &mut self.logbook);
                if matches!(transition.role, Role::Lock | Role::Probe | Role::Visit) {
                    self.look_for_idle_turn(&[key.address().into()], scene);
                }
                (Step::at(key.address()), Pending::Sync(key, transition.op))
            }
            Operation::Join(handle, Some(child)) => (Step::at(handle), Pending::Join(child)),
            Operation::Wait(..) => {
                self.actors[me].idle.forget();
                (Step::at(0), Pending::Act)
            }
            Operation::Wake(key) => (Step::at(key.address()), Pending::Wake),
            Operation::Exit => (Step::at(0), Pending::Exit),
            Operation::Drop if self.logbook.is_steered() => (Step::YIELD, Pending::Never),
            _ => return self.announce_no_event(operation, scene),
        };
        // Each write in a turn of a loop must reach a hook.
        scene.trace.filter().forget();
        if self.logbook.is_steered() {
            // Only the place within a page is the same wherever the code is loaded.
            let digest = |hash, pc: Pc| FxBuildHasher.hash_one((hash, pc.0 % 4096));
            self.actors[me].site = scene.stack().take(SITE_FRAMES).fold(0, digest) as u32;
        }
        self.actors[me].pending = Some(pending);
        Some(step)
    }

    fn perform(&mut self, operation: Operation, scene: &mut Scene<'_>) -> u32 {
        if self.began.is_none() || matches!(operation, Operation::Recheck { is_opaque: true }) {
            return Sampling.perform(operation, scene);
        }
        let me = scene.threads.me();
        let has_event = self.actors[me].pending.take().is_some();
        let turn = self.turn.take_if(|_| has_event).filter(|_| self.logbook.is_steered());
        match operation {
            Operation::Access(span, _, act) => {
                let has_choice =
                    matches!(act, Act::Store(_) | Act::CompareExchange { weak: true, .. });
                let alternative = if has_choice { choose(2, turn, scene) } else { 0 };
                self.histories.begin(span, act, alternative, turn, scene);
                return alternative;
            }
            Operation::Fence(order) => {
                scene.threads.scheduler().prescribed.passed = turn.map_or(0, |turn| turn.passed);
                self.logbook.add(&mut self.actors[me], Act::Fence(order), |_| {});
            }
            Operation::Object(key, _, transition) if has_event => {
                let (actor, op) = (&mut self.actors[me], transition.op);
                let state = self.chains.extend((key, op), turn, actor, &mut self.logbook, scene);
                if op.effect == Effect::Leave && actor.woken_by.take().is_some() {
                    actor.idle.park_as_redundant();
                }
                match transition.role {
                    _ if !self.logbook.is_steered() => {}
                    Role::Lock if op.passes(state) => actor.idle.lock(key, actor.events - 1),
                    Role::Lock => self.actors.expose_holders(key),
                    Role::Unlock => actor.idle.unlock(key),
                    Role::Probe | Role::Visit if op.apply(state) == state => {}
                    Role::Probe | Role::Visit | Role::Change => actor.idle.forget(),
                }
            }
            Operation::Join(_, Some(child)) => {
                self.unjoined = self.unjoined.saturating_sub(1);
                self.follow(self.actors[child].end.map(|end| (end, true)), scene);
            }
            Operation::Wait(queue, may_time_out) => {
                let (may_wake, wanted) = (queue.is_some(), choose(TIMEOUT + 1, turn, scene));
                let is_allowed = if wanted == TIMEOUT { may_time_out } else { may_wake };
                let (act, taken) =
                    (Act::Wait { may_wake, may_time_out }, wanted * u32::from(is_allowed));
                self.logbook.add(&mut self.actors[me], act, |event| event.alternative = taken);
                return taken * u32::from(taken != TIMEOUT || scene.clock.is_per_thread());
            }
            Operation::Wake(_) => {
                let waker = self.actors[me].woken_by.take();
                self.follow(waker, scene);
            }
            _ => {}
        }
        0
    }

    fn accessed(
        &mut self,
        (_, span): (Pc, Span),
        made: Option<Access>,
        scene: &mut Scene<'_>,
    ) -> Option<EventName> {
        self.began?;
        scene.threads.scheduler().prescribed = Default::default();
        self.look_for_reshaping(scene);
        let Some(made) = made else {
            // It was a load that covers atomics of another size.
            scene.clock.set_own_time(self.latest.max(scene.clock.now()));
            self.logbook.give_up(Omission::Reshaped, scene);
            return None;
        };
        let actor = &mut self.actors[scene.threads.me()];
        self.histories.end(span, made, actor, &mut self.logbook, scene)
    }

    fn hear(&mut self, news: News, scene: &mut Scene<'_>) {
        let me = scene.threads.me();
        match news {
            News::Omitted(omission) => self.logbook.omit(omission, scene),
            News::Unsearchable(omission) => self.logbook.give_up(omission, scene),
            News::Spawned(child) => self.spawn(child, scene),
            _ if self.began.is_none() => Sampling.hear(news, scene),
            News::Deciding(kind) => self.steer(kind, scene),
            News::Switched => scene.clock.set_own_time(self.actors[me].time),
            // What has woken it is no event.
            News::Resumed => {
                self.actors[me].woken_by = None;
                scene.clock.set_own_time(self.latest.max(scene.clock.now()));
            }
            News::Began => {
                (self.actors[me].pending, self.turn) = (None, None);
                scene.clock.set_own_time(self.actors[me].time);
                let creator = self.actors[me].woken_by.take();
                self.follow(creator, scene);
            }
            News::Ended => {
                let end = self.signal(scene);
                self.actors.end(me, end);
            }
            News::Woke(thread, key, acquires) => {
                self.actors[thread].woken_by = self.chains.latest(key).map(|it| (it, acquires));
            }
            News::Acquiring(key) => {
                let is_event =
                    self.actors[me].object.is_some_and(|it| it.address() == key.address());
                if !is_event
                    && self.logbook.is_steered()
                    && scene.objects.has_news(key, me, scene.atomics.memory())
                {
                    self.logbook.omit(Omission::Ordering, scene);
                }
            }
            News::Plain(span, _) if scene.threads[me].stack.contains(&{ span.address }) => {}
            News::Plain(_, write) => self.actors[me].idle.see_plain_access(write),
            News::Allocating => choose_heap_lane(&mut self.actors[me], scene),
            News::Retrying => self.actors[me].idle.park_as_redundant(),
            News::Promised => {
                let actor = &mut self.actors[me];
                actor.promises.push(EventName { thread: actor.name, index: actor.events - 1 });
                actor.idle.forget();
            }
            News::Kept(nth) => {
                let promise = self.actors[me].promises.remove(nth);
                self.logbook
                    .add(&mut self.actors[me], Act::Keep, |event| event.source = Some(promise));
            }
            News::Unwitnessed { is_certain: true } => {
                self.logbook.open().into_iter().for_each(|(log, _)| log.stop = Stop::Barred);
                self.logbook.stop_steering(scene);
            }
            News::Unwitnessed { .. } => self.logbook.give_up(Omission::Promise, scene),
            News::Starting | News::Failing => {}
        }
    }

    fn is_due(&self, promise: &Promise, scene: &Scene<'_>) -> bool {
        let actor = || &self.actors[scene.threads.me()];
        self.began.is_some()
            && self.logbook.is_steered()
            && (actor().name, actor().events) == (promise.thread, promise.at)
    }

    fn take_over(&mut self, prefix: Option<Vec<PrefixEvent>>) {
        self.logbook.take_over(prefix);
    }

    fn finish(&mut self, scene: &mut Scene<'_>) -> Option<Log> {
        self.look_for_reshaping(scene);
        self.logbook.finish(scene)
    }
}

impl Search {
    pub fn new(prefix: Option<Vec<PrefixEvent>>) -> Self {
        Self { logbook: Logbook::new(prefix), ..Self::default() }
    }

    fn announce_no_event(&mut self, operation: Operation, scene: &mut Scene<'_>) -> Option<Step> {
        let is_private =
            matches!(operation, Operation::Private | Operation::ReadClock | Operation::Keep);
        if is_private {
            self.actors[scene.threads.me()].idle.forget();
        }
        if let (Operation::ReadClock, Some((log, _))) = (operation, self.logbook.open()) {
            log.read_clock = true;
        }
        let step = match operation {
            Operation::Unseen(_) => Step::YIELD,
            Operation::Sleep { .. } if scene.clock.is_per_thread() => Step::YIELD,
            _ => operation.step()?,
        };
        self.is_quiet = is_private || step.yields || step.kind == Kind::Spawn;
        Some(step)
    }

    fn look_for_idle_turn(&mut self, operands: &[u128], scene: &mut Scene<'_>) {
        let (me, is_steered) = (scene.threads.me(), self.logbook.is_steered());
        let state = || FiberState::of(scene.caller, &scene.threads[me].stack, operands);
        if let Some(state) = is_steered.then(state).flatten() {
            let actor = &mut self.actors[me];
            actor.idle.look(state, actor.events);
        }
    }

    fn look_for_reshaping(&mut self, scene: &mut Scene<'_>) {
        let reshapings = scene.atomics.reshapings();
        if replace(&mut self.reshapings, reshapings) != reshapings && self.unjoined > 0 {
            self.logbook.omit(Omission::Reshaped, scene);
        }
    }

    /// An event that another thread is to follow.
    fn signal(&mut self, scene: &Scene<'_>) -> Source {
        let actor = &mut self.actors[scene.threads.me()];
        actor.idle.forget();
        Source { name: self.logbook.add(actor, Act::Signal, |_| {}), time: scene.clock.now() }
    }

    /// Goes on after an event, if there is one, which may order memory.
    fn follow(
        &mut self,
        source: Option<(Source, bool)>,
        Scene { threads, clock, .. }: &mut Scene<'_>,
    ) {
        let (Some((source, acquires)), actor) = (source, &mut self.actors[threads.me()]) else {
            return;
        };
        actor.idle.forget();
        clock.set_own_time(clock.now().max(source.time));
        self.logbook.add(actor, Act::Follow { acquires }, |event| event.source = Some(source.name));
    }

    fn spawn(&mut self, child: ThreadId, scene: &mut Scene<'_>) {
        if self.began.is_none() {
            self.began = Some(scene.threads.steps());
            self.actors.begin_with(scene.threads.me());
            scene.clock.set_per_thread(true);
            heap::use_lane(Some(0));
        }
        self.look_for_reshaping(scene);
        self.unjoined = self.unjoined.saturating_add(1);
        let source = self.signal(scene);
        if !self.actors.spawn(scene.threads.me(), child, source, self.logbook.is_steered()) {
            self.logbook.give_up(Omission::Size, scene);
        }
    }

    /// Tells the scheduler what to decide, at a step of this kind or as the running thread stops.
    fn steer(&mut self, kind: Option<Kind>, scene: &mut Scene<'_>) {
        let (me, is_quiet) = (scene.threads.me(), take(&mut self.is_quiet));
        if scene.clock.is_per_thread() {
            (self.actors[me].time, self.latest) =
                (scene.clock.now(), self.latest.max(scene.clock.now()));
            if self.began.is_some_and(|began| scene.threads.steps() >= began + MOST_STEPS) {
                scene.clock.set_own_time(self.latest);
                scene.clock.set_per_thread(false);
                self.logbook.give_up(Omission::Length, scene);
            }
        }
        self.look_for_reshaping(scene);
        let Some((log, _)) = self.logbook.open() else { return };
        let (is_full, has_company) = (log.events.len() >= MOST_EVENTS, self.unjoined > 0);
        if kind.is_none() && scene.threads[me].is_live() {
            return if has_company {
                self.logbook.give_up(Omission::Call, scene)
            };
        }
        if kind.is_some() && self.actors[me].pending.is_none() {
            if !is_quiet {
                self.actors[me].idle.forget();
            }
            if !is_quiet && has_company {
                self.logbook.omit(Omission::Call, scene);
            }
            return scene.threads.scheduler().prescribed.thread = Some(me);
        }
        let mut steering =
            Steering { actors: &mut self.actors, chains: &self.chains, logbook: &mut self.logbook };
        let next = match if is_full { Err(Omission::Length) } else { steering.next() } {
            Err(omission) => return self.logbook.give_up(omission, scene),
            // It may hold a real lock of the C library.
            Ok(Some((next, _))) if next != me && scene.threads[me].pins > 0 => {
                return self.logbook.give_up(Omission::Call, scene);
            }
            Ok(Some((next, turn))) => {
                self.turn = turn;
                Some(next)
            }
            Ok(None) => {
                let exiting = steering.reach_frontier();
                self.logbook.stop_steering(scene);
                exiting
            }
        };
        scene.threads.scheduler().prescribed.thread = next;
    }
}

/// One of `count` alternatives, as a script can hold it.
fn choose(count: u32, turn: Option<PrefixEvent>, scene: &mut Scene<'_>) -> u32 {
    let (wanted, scheduler) = (turn.map_or(0, |turn| turn.alternative), scene.threads.scheduler());
    scheduler.prescribed.alternative = if wanted < count { wanted } else { 0 };
    scheduler.any_of(count as usize) as u32
}

/// The addresses of a thread's blocks must depend on nothing but its own past.
fn choose_heap_lane(actor: &mut Actor, scene: &Scene<'_>) {
    // Whichever thread first prints gets the stream's buffer, so that must move nothing else.
    let pc = scene.caller.pc();
    let by_c_library = scene.modules.is_named(pc, b"libc.so");
    actor.idle.forget();
    let lane = 2 * usize::from(actor.name) + usize::from(by_c_library);
    heap::use_lane(scene.clock.is_per_thread().then_some(lane));
}
