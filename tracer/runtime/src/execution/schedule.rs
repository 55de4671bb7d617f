//! Scheduling decisions, and the periodic work that rides on them.

use std::sync::atomic::Ordering::Relaxed;

use c11trace_format::Pc;
use c11trace_model::{Kind, Operation};

use super::Entry;
use super::search::scrub_stack;

impl Entry {
    /// Comes before each visible operation. Other threads may run before it returns.
    #[inline(always)]
    pub fn step(&mut self, kind: Kind, address: u64) {
        if self.begin_step(kind) | self.livelock.is_probing() {
            let yielding = self.scheduler.has_spun();
            self.decide(kind, address, yielding);
        }
    }

    /// A step before an operation that is not an atomic.
    #[inline]
    pub fn sync_step(&mut self, address: u64) {
        self.step(Kind::Sync, address);
    }

    /// A step at which the thread would like another to run.
    pub fn give_way(&mut self) {
        self.begin_step(Kind::Sync);
        self.livelock.yields += 1;
        self.search.is_quiet = self.search.is_on;
        if self.livelock.is_probing() {
            self.probe_thread(true);
        }
        self.decide(Kind::Sync, 0, true);
        if self.search.is_on {
            scrub_stack();
        }
    }

    #[inline(always)]
    fn begin_step(&mut self, kind: Kind) -> bool {
        let due = self.scheduler.step(kind);
        self.heartbeat.steps.store(self.scheduler.steps(), Relaxed);
        due
    }

    #[inline(never)]
    fn decide(&mut self, kind: Kind, address: u64, mut yielding: bool) {
        if self.scheduler.is_review_due() {
            self.review();
        }
        if self.livelock.is_probing() && self.probe_thread(false) && self.threads[self.me].pins == 0
        {
            yielding = true;
            self.scheduler.take_turns();
        }
        if self.search.is_on {
            self.steer_at_step(kind);
        }
        if self.threads[self.me].pins > 0 && !yielding {
            return self.scheduler.stay();
        }
        if yielding {
            self.offer_hold(false);
        }
        let operation = Operation {
            kind,
            address,
            pc: if self.caller.slot == 0 { Pc(0) } else { self.caller.pc() },
        };
        let next = self.scheduler.decide(operation, yielding);
        if next != self.me {
            self.switch_to(next);
            if self.search.is_on {
                self.restore_own_clock();
            }
        }
        if self.signals.may_be_pending {
            self.take_signals();
        }
    }

    #[cold]
    fn review(&mut self) {
        self.check_limits();
        self.collect_signals();
        self.poll_external();
        self.note_stall();
        if !self.has_own_clocks() {
            self.pass_time();
        }
        self.check_for_livelock();
    }

    /// Runs other threads until this one, which has been suspended, is woken and chosen.
    pub(super) fn run_others(&mut self) {
        if self.search.is_on {
            self.steer_at_suspension();
        }
        loop {
            if self.skip_short_wait() {
                continue;
            }
            if let Some(next) = self.scheduler.resume() {
                if next != self.me {
                    self.switch_to(next);
                }
                if self.search.is_on {
                    self.catch_up_with_all();
                }
                return;
            }
            self.idle();
        }
    }
}
