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
mod early;
mod footprint;
mod histories;
mod idle;
mod logbook;
mod spins;
mod steering;
mod twins;

use std::hash::BuildHasher;
use std::mem::{replace, take};
use std::ops::Range;

use c11trace_format::promise::Promise;
use c11trace_format::search::{
    Act, Effect, EventName, Hint, Log, MOST_EVENTS, Omission, PrefixEvent, SPURIOUS, Spinning,
    Stop, TIMEOUT,
};
use c11trace_format::{Options, Pc, Span, ThreadId};
use c11trace_model::{Access, Kind};
use rustc_hash::FxBuildHasher;

use super::mode::{Mode, News, Sampling};
use crate::execution::clock::Instant;
use crate::execution::foreign::functions;
use crate::execution::foreign::prebuilt::libraries;
use crate::execution::heap;
use crate::execution::operation::{Operation, Role, Step};
use crate::execution::recurrence::FiberState;
use crate::execution::scene::Scene;
use actors::{Actor, Actors, Pending, Source};
use chains::Chains;
use early::EarlyChances;
use histories::Histories;
use logbook::Logbook;
use spins::{Load, Sites};
use steering::Steering;
use twins::Twins;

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
    twins: Twins,
    /// The thread that has just been created, until its function is known.
    newborn: Option<ThreadId>,
    spins: Sites,
    /// The step at which the first thread was created, or an early chance taken. Until then the execution is sampled.
    began: Option<u64>,
    early_chances: EarlyChances,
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
        if self.began.is_none() && self.early_chances.take(operation, &mut self.logbook, scene) {
            self.begin(scene);
        }
        self.catch_up(scene);
        if let Operation::Exit(_) = operation {
            if self.began.is_some() && scene.clock.alarms().next().is_some() {
                self.logbook.omit(Omission::Timer, scene);
            }
            if self.unjoined == 0 {
                self.compare_twins();
                self.logbook.open()?.0.stop = Stop::Exit;
                return None;
            }
        } else if self.began.is_none() {
            return operation.step();
        }
        let (step, pending) = match operation {
            Operation::Access(span, kind, act) => {
                self.twins.access(span, self.actors[me].name, kind != Kind::Load);
                match act {
                    Act::Store(_) | Act::Inspect(_) | Act::FutexLoad => {}
                    Act::CompareExchange { expected, desired, .. } => {
                        self.look_for_idle_turn(&[span.address.into(), expected, desired], scene);
                    }
                    Act::Load(_)
                        if self.logbook.is_steered()
                            && self.actors[me].idle.spin.contends_for(span.address)
                            && self.spins.include(Spinning::Contends, &mut self.logbook, scene) =>
                    {
                        let actor = &mut self.actors[me];
                        actor.idle.park_after_poll(actor.events - 1);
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
            Operation::Wait(..) => (Step::at(0), Pending::Act),
            Operation::Wake(key) => (Step::at(key.address()), Pending::Wake),
            Operation::Exit(fails) => (Step::at(0), Pending::Exit(fails)),
            Operation::Drop if self.logbook.is_steered() => (Step::YIELD, Pending::Never),
            _ => return self.announce_no_event(operation, scene),
        };
        // Each write in a turn of a loop must reach a hook.
        scene.trace.filter().forget();
        if self.logbook.is_steered() {
            self.actors[me].site = site(scene);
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
                let actor = &mut self.actors[me];
                actor.idle.spin.add(Load { address: 0, source: None, value: 0 });
                scene.threads.scheduler().prescribed.passed = turn.map_or(0, |turn| turn.passed);
                self.logbook.add(&mut self.actors[me], Act::Fence(order), |_| {});
            }
            Operation::Object(key, _, transition) if has_event => {
                let (actor, op) = (&mut self.actors[me], transition.op);
                let state =
                    self.chains.extend((key, transition), turn, actor, &mut self.logbook, scene);
                if op.effect == Effect::Leave && actor.woken_by.take().is_some() {
                    actor.idle.park_as_redundant();
                }
                actor.idle.spin.end();
                let event = actor.events - 1;
                match transition.role {
                    _ if !self.logbook.is_steered() => {}
                    Role::Lock if op.passes(state) => actor.idle.lock(key, event),
                    Role::Lock => {
                        self.actors.beside(me).for_each(|it| it.1.idle.see_attempt(key, me, event))
                    }
                    Role::Queue => actor.idle.change_queue(),
                    Role::Unlock => actor.idle.unlock(key),
                    Role::Probe | Role::Visit if op.apply(state) == state => {}
                    Role::Probe | Role::Visit | Role::Change => actor.idle.forget(),
                }
            }
            Operation::Join(_, Some(child)) => {
                self.unjoined = self.unjoined.saturating_sub(1);
                self.follow(self.actors[child].end.map(|end| (end, true)), scene);
                self.twins.join(
                    (self.actors[me].name, self.actors[me].events),
                    child,
                    scene.threads[child].lifecycle.result,
                );
            }
            Operation::Wait(queue, may_time_out) => {
                let (may_wake, wanted) = (queue.is_some(), choose(TIMEOUT + 1, turn, scene));
                let is_allowed = if wanted == TIMEOUT { may_time_out } else { may_wake };
                let (act, taken) =
                    (Act::Wait { may_wake, may_time_out }, wanted * u32::from(is_allowed));
                let actor = &mut self.actors[me];
                if actor.idle.wait(taken == SPURIOUS) {
                    self.logbook.hint(Hint::Vain(vec![EventName {
                        thread: actor.name,
                        index: actor.events - 1,
                    }]));
                }
                self.logbook.add(actor, act, |event| event.alternative = taken);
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
        let (me, actor) = (scene.threads.me(), &mut self.actors[scene.threads.me()]);
        let (cell, source) = self.histories.end(span, made, actor, &mut self.logbook, scene)?;
        self.actors.beside(me).for_each(|it| it.1.idle.see_access(cell, made.written.is_some()));
        source
    }

    fn merge(&mut self, address: u64, scene: &mut Scene<'_>) -> Option<u128> {
        self.began.filter(|_| self.actors[scene.threads.me()].idle.spin.is_merging())?;
        self.catch_up(scene);
        self.actors[scene.threads.me()].idle.spin.merge(address)
    }

    fn hear(&mut self, news: News, scene: &mut Scene<'_>) {
        let me = scene.threads.me();
        match news {
            News::Omitted(Omission::Call) if self.unjoined == 0 => {}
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
                self.catch_up(scene);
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
            News::Plain { span, write, is_late } => {
                self.twins.access(span, self.actors[me].name, write);
                self.actors[me].idle.see_plain_access(
                    span,
                    write,
                    is_late,
                    &scene.threads[me].stack,
                );
                let owners = self
                    .actors
                    .beside(me)
                    .filter(|it| scene.threads[it.0].stack.contains(&{ span.address }));
                owners.for_each(|it| it.1.idle.expose(span));
            }
            News::Calling(effect, function) => self.see_call(effect, function, scene),
            News::Waiting => {
                self.catch_up(scene);
                self.actors[me].idle.begin_wait(FiberState::of(
                    scene.caller,
                    &scene.threads[me].stack,
                    &[],
                ));
            }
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
    pub fn new(prefix: Option<Vec<PrefixEvent>>, options: &Options) -> Self {
        let spins = Sites(options.spins.clone());
        let early_chances = EarlyChances { wanted: options.search_from };
        Self { logbook: Logbook::new(prefix), spins, early_chances, ..Self::default() }
    }

    fn begin(&mut self, scene: &mut Scene<'_>) {
        self.began = Some(scene.threads.steps());
        self.actors.begin_with(scene.threads.me());
        scene.clock.set_per_thread(true);
        heap::use_lane(Some(0));
        functions::take_calls().for_each(drop);
        if !functions::watch() {
            self.logbook.omit(Omission::Size, scene);
        }
    }

    /// Takes in what the running thread has done unheard since its last step.
    fn catch_up(&mut self, scene: &mut Scene<'_>) {
        if self.began.is_some() {
            functions::take_calls()
                .for_each(|(effect, function)| self.see_call(effect, function, scene));
            let me = scene.threads.me();
            self.actors[me].idle.settle(&scene.threads[me].stack, scene.caller.slot);
        }
    }

    fn see_call(&mut self, effect: functions::Effect, function: u64, scene: &Scene<'_>) {
        let actor = &mut self.actors[scene.threads.me()];
        match effect {
            functions::Effect::Identity => self.twins.identify(actor.name),
            _ => actor.idle.forget(),
        }
        if effect == functions::Effect::Unknown && self.unjoined > 0 {
            self.logbook
                .omit_at(Omission::Function, [Pc(function + 1)].into_iter().chain(scene.stack()));
        }
    }

    fn pause(&mut self, scene: &Scene<'_>) {
        let actor = &mut self.actors[scene.threads.me()];
        let is_the_librarys = || self.spins.include(Spinning::Pauses, &mut self.logbook, scene);
        if let Some(events) = actor.idle.spin.pause(is_the_librarys) {
            actor.idle.park_after(actor.events - events);
        }
    }

    fn compare_twins(&mut self) {
        let is_joining = |it: &Actor| matches!(it.pending, Some(Pending::Join(_)));
        let goes_on = |name, events| {
            self.actors.named(name).is_none_or(|it| it.events > events || !is_joining(it))
        };
        for (names, are_alike) in self.twins.pairs(goes_on) {
            self.logbook.hint(Hint::Twins(names, are_alike));
        }
    }

    fn announce_no_event(&mut self, operation: Operation, scene: &mut Scene<'_>) -> Option<Step> {
        let is_private =
            matches!(operation, Operation::Private | Operation::ReadClock | Operation::Keep);
        if is_private {
            self.actors[scene.threads.me()].idle.forget();
        }
        let me = scene.threads.me();
        if let Operation::Yield = operation {
            self.pause(scene);
        } else if let Some(child) = self.newborn.take() {
            let start = scene.threads[child]
                .lifecycle
                .start
                .map_or((0, 0), |(routine, word)| (routine as usize as u64, word));
            self.twins.spawn(
                (self.actors[me].name, self.actors[me].events),
                (child, self.actors[child].name),
                start,
            );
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
            let mut turns =
                Vec::from_iter(actor.idle.look(state, actor.events).map(|turn| (me, turn)));
            if !turns.is_empty() && self.actors.close_turns(&mut turns) {
                let last = |(thread, turn): (_, Range<u32>)| EventName {
                    thread: self.actors[thread].name,
                    index: turn.end - 1,
                };
                self.logbook.hint(Hint::Vain(turns.into_iter().map(last).collect()));
            }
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
            self.begin(scene);
        }
        libraries::unseen_object()
            .inspect(|code| self.logbook.omit_at(Omission::Object, [Pc(code + 1)].into_iter()));
        self.newborn = Some(child);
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
                self.compare_twins();
                self.logbook.stop_steering(scene);
                exiting
            }
        };
        scene.threads.scheduler().prescribed.thread = next;
    }
}

/// A digest of where the running thread is. Only the place within a page is the same wherever the code is loaded.
fn site(scene: &Scene<'_>) -> u32 {
    let digest = |hash, pc: Pc| FxBuildHasher.hash_one((hash, pc.0 % 4096));
    scene.stack().take(SITE_FRAMES).fold(0, digest) as u32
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
