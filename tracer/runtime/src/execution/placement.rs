//! Gives a seq_cst access or fence its place in S, where that need not be the end.

use c11trace_format::{LocationId, Op, Order, Pc};
use c11trace_model::{Intent, Pick, Place, Site};

use super::Execution;

impl Execution {
    /// Where the scheduler wants the next event. Unless that is the end, [`Self::did_place`] must
    /// follow the model's step, and come before the event is recorded.
    #[inline(always)]
    pub(super) fn place(&mut self, order: Order) -> Place {
        match order {
            Order::SeqCst => self.scheduler.place(self.memory.may_insert()),
            _ => Place::Last,
        }
    }

    /// The pick with which to make an access there.
    #[inline(always)]
    pub(super) fn pick_at(
        &mut self,
        place: Place,
        at: LocationId,
        intent: Intent,
        pick: Pick,
    ) -> Pick {
        if place == Place::Last {
            return pick;
        }
        self.memory.place_access(Site { thread: self.me, location: at }, intent, pick, place)
    }

    /// Memory must already hold what the step itself leaves there.
    #[inline(always)]
    pub(super) fn did_place(&mut self, place: Place, pc: Pc) {
        if place != Place::Last {
            self.record_insertion(pc);
        }
    }

    #[inline(never)]
    fn record_insertion(&mut self, pc: Pc) {
        let Some(insertion) = self.memory.take_insertion() else {
            return self.scheduler.did_place(0);
        };
        self.scheduler.did_place(insertion.passed);
        for (location, before) in insertion.changed {
            // The location may have ended, or been written by uninstrumented code.
            let span = self.locations.span(location);
            if span.size > 0 && self.peek(span) == before {
                self.poke(span, self.memory.value(location));
            }
        }
        self.note(pc, Op::Insert { passed: insertion.passed });
    }
}
