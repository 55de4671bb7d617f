//! The step before each operation, at which the scheduler may run another thread.

use std::sync::atomic::Ordering::Relaxed;

use c11trace_format::search::Omission;
use c11trace_format::{Op, Pc, Quirk};
use c11trace_model::Kind;

use super::Entry;
use super::driver::mode::News;
use super::foreign::functions::Effect;
use super::operation::{Operation, Step};
use super::progress::Verdict;

impl Entry {
    /// Comes before each operation, and gives the driver's alternative for it. Other threads may run
    /// before it returns.
    #[inline(always)]
    pub fn step(&mut self, operation: Operation) -> u32 {
        if self.is_unusual || operation.needs_driver() {
            return self.step_unusually(operation);
        }
        self.usual_step(operation);
        0
    }

    #[inline(always)]
    pub(super) fn usual_step(&mut self, operation: Operation) {
        if let Some(step) = operation.step()
            && (self.count(step) || step.yields)
        {
            self.decide(step, None);
        }
    }

    /// The step before a call that has no better description.
    pub fn step_to_call(&mut self, address: u64) {
        self.step_unusually(Operation::Call(address));
    }

    /// A step at which the thread would like another to run.
    pub fn give_way(&mut self) {
        self.step(Operation::Yield);
    }

    /// Says whether the scheduler wants to decide.
    #[inline(always)]
    pub(super) fn count(&mut self, step: Step) -> bool {
        self.progress.budget().count_step(step.yields);
        let is_due = self.threads.scheduler().step(step.kind);
        self.kernel.heartbeat().steps.store(self.threads.steps(), Relaxed);
        is_due
    }

    #[inline(never)]
    fn step_unusually(&mut self, operation: Operation) -> u32 {
        if !operation.can_be_passed() {
            self.break_promises();
        }
        self.await_turn(operation, false);
        let is_access = matches!(operation, Operation::Access(..)) && operation.can_be_passed();
        while is_access && self.offer_promise() {
            self.await_turn(operation, true);
        }
        self.perform(operation)
    }

    /// The step itself. One that comes `again` after a promise counts in a script no more than a fence does.
    pub(super) fn await_turn(&mut self, operation: Operation, again: bool) {
        let caller = self.caller;
        let (mut scene, driver, ..) = self.scene(caller);
        let Some(step) = driver.mode().announce(operation, &mut scene) else { return };
        if again {
            let step =
                Step { kind: Kind::Fence, yields: self.threads.scheduler().is_holding(), ..step };
            self.count(step);
            return self.decide(step, None);
        }
        if self.options.mark_steps && step.kind != Kind::Fence {
            self.note(Op::Quirk(Quirk::Step));
        }
        let is_due = self.count(step);
        let (mut scene, driver, progress, options) = self.scene(caller);
        let (turn, verdict) = progress.step(operation, step, options, &mut scene);
        let is_due = is_due || step.yields || turn.is_some() || driver.mode().wants_all();
        self.obey(verdict);
        if is_due {
            self.decide(step, turn);
        }
    }

    pub(super) fn perform(&mut self, operation: Operation) -> u32 {
        let caller = self.caller;
        let (mut scene, driver, ..) = self.scene(caller);
        driver.mode().perform(operation, &mut scene)
    }

    /// Tells the driver some news, if it wants all.
    #[inline(always)]
    pub fn tell(&mut self, news: News) {
        if self.is_unusual {
            self.tell_anyway(news);
        }
    }

    #[inline(never)]
    pub fn tell_anyway(&mut self, news: News) {
        if !news.can_be_passed() {
            self.break_promises();
        }
        let caller = self.caller;
        let (mut scene, driver, ..) = self.scene(caller);
        driver.mode().hear(news, &mut scene);
    }

    /// The thread calls the library's function at this address.
    #[inline(always)]
    pub fn tell_of_call(&mut self, effect: Effect, function: u64) {
        if effect != Effect::Seen {
            self.tell(News::Calling(effect, function));
        }
    }

    /// The thread does something that a search cannot vouch for.
    pub fn omit(&mut self, omission: Omission) {
        self.tell_anyway(News::Omitted(omission));
    }

    /// During a watch, `gives_way` says whether the next thread in turn runs or this one stays.
    #[inline(never)]
    fn decide(&mut self, Step { kind, address, yields }: Step, gives_way: Option<bool>) {
        let yields = yields || self.threads.scheduler().has_spun();
        if self.threads.scheduler().is_review_due() {
            self.review();
        }
        self.tell(News::Deciding(Some(kind)));
        if gives_way == Some(false) || (self.threads.running().pins > 0 && !yields) {
            self.threads.scheduler().stay();
        } else {
            if gives_way.is_some() {
                self.threads.scheduler().take_turns();
            } else if yields {
                self.offer_hold(false);
            }
            let pc = if self.caller.slot == 0 { Pc(0) } else { self.caller.pc() };
            let operation = c11trace_model::Operation { kind, address, pc };
            let next = self.threads.scheduler().decide(operation, yields || gives_way.is_some());
            if self.threads.scheduler().is_in_bursts() != self.atomics.memory().is_in_bursts() {
                self.follow_bursts();
            }
            if next != self.threads.me() {
                self.switch_to(next);
                self.tell(News::Switched);
            }
        }
        if self.kernel.signals().may_be_pending() && (yields || self.threads.running().pins == 0) {
            self.take_signals();
        }
    }

    /// The scheduler has begun the long bursts, or ended them.
    #[cold]
    fn follow_bursts(&mut self) {
        let (begin, folds) = (self.threads.scheduler().is_in_bursts(), self.options.fold);
        self.atomics.memory().set_bursts(begin);
        self.trace.set_bursts(begin, folds);
    }

    /// The work that comes every few hundred steps.
    #[cold]
    fn review(&mut self) {
        self.heed_halt();
        self.collect_signals();
        let caller = self.caller;
        let (mut scene, _, progress, options) = self.scene(caller);
        scene.kernel.poll_if_due(scene.threads, scene.clock);
        let verdict = progress.review(options, &mut scene);
        self.obey(verdict);
        self.pass_time();
    }

    fn obey(&mut self, verdict: Option<Verdict>) {
        match verdict {
            Some(Verdict::Skip(deadline)) => self.run_until(deadline),
            Some(Verdict::Hang(reason)) => self.report_hang(reason),
            Some(Verdict::Overrun(reason)) => {
                self.stop(c11trace_format::Outcome::Timeout { reason })
            }
            None => {}
        }
        self.update_unusual();
    }

    /// Comes as the running thread yields, or begins a short wait.
    pub(super) fn offer_hold(&mut self, blocking: bool) {
        if self.threads.scheduler().offer_hold(blocking) {
            self.note(Op::Quirk(Quirk::OthersHeld));
        }
    }

    /// Runs other threads until this one, which has been suspended, is woken and chosen.
    pub(super) fn run_others(&mut self) {
        self.tell(News::Deciding(None));
        let next = loop {
            if !self.skip_short_wait() {
                match self.threads.scheduler().resume() {
                    Some(next) => break next,
                    None => self.idle(),
                }
            }
        };
        if next != self.threads.me() {
            self.switch_to(next);
        }
        self.tell(News::Resumed);
    }
}
