//! The usual steps of [`access`](super::access), in a third of the instructions.
//!
//! A step is usual under `cpp20` if it goes at the end of S, and reads or follows the newest store of a
//! location with no mo-graph. Each does exactly what the full step would, or nothing at all.

use c11trace_format::{Model, Order};

use super::Memory;
use super::access::Site;
use super::happens_before::Thread;
use super::location::{Location, Store, Visitor};
use super::may_read_from::Pick;
use super::seq_cst::Touch;

/// What came of a usual step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usual {
    /// As in [`Read::progress`](super::Read::progress). For a store, whether the value changed.
    pub progress: bool,
    /// Whether [`Memory::prune`] is due.
    pub is_full: bool,
}

/// A thread at a location where its step is usual.
struct Visit<'a> {
    location: &'a mut Location,
    thread: &'a mut Thread,
    visitor: Visitor,
    site: Site,
    order: Order,
    now: u32,
}

impl Memory {
    /// A load, where memory holds `found`.
    #[inline(always)]
    pub fn usual_load(
        &mut self,
        site: Site,
        order: Order,
        pick: Pick,
        found: u64,
    ) -> Option<Usual> {
        let mut visit = self.visit(site, order, Some(pick), found)?;
        let progress = visit.read(found);
        let touch = visit.touch(found, false);
        self.enter(site, order, touch);
        Some(Usual { progress, is_full: false })
    }

    /// A store of `value`.
    #[inline(always)]
    pub fn usual_store(
        &mut self,
        site: Site,
        order: Order,
        found: u64,
        value: u64,
    ) -> Option<Usual> {
        let mut visit = self.visit(site, order, None, found)?;
        visit.write(value, false);
        let (touch, is_full) = (visit.touch(value, true), visit.location.is_full());
        self.enter(site, order, touch);
        Some(Usual { progress: value != found, is_full })
    }

    /// A read-modify-write that replaces `found` by `value`.
    #[inline(always)]
    pub fn usual_update(
        &mut self,
        site: Site,
        order: Order,
        pick: Pick,
        (found, value): (u64, u64),
    ) -> Option<Usual> {
        let mut visit = self.visit(site, order, Some(pick), found)?;
        let progress = visit.read(found) | (value != found);
        visit.write(value, true);
        let (touch, is_full) = (visit.touch(value, true), visit.location.is_full());
        self.enter(site, order, touch);
        Some(Usual { progress, is_full })
    }

    /// Whether an access with this pick and any order would be usual.
    #[inline(always)]
    pub fn is_usual(&mut self, site: Site, pick: Pick, found: u64) -> bool {
        self.find_visit(site, Order::Relaxed, Some(pick), found).is_some()
    }

    #[inline(always)]
    fn visit(
        &mut self,
        site: Site,
        order: Order,
        pick: Option<Pick>,
        found: u64,
    ) -> Option<Visit<'_>> {
        let (visit, now) = self.find_visit(site, order, pick, found)?;
        *now = visit.now;
        Some(visit)
    }

    /// Also gives the time, which is the visit's to move on.
    #[inline(always)]
    fn find_visit(
        &mut self,
        site: Site,
        order: Order,
        pick: Option<Pick>,
        found: u64,
    ) -> Option<(Visit<'_>, &mut u32)> {
        let location = self.locations.among_first(site.location.0 as usize)?;
        let thread = self.threads.get_mut(site.thread.index())?;
        let visitor = location.quick_visitor(site.thread)?;
        if location.graph.is_some()
            || location.summary.value != found.into()
            || self.model != Model::Cpp20
        {
            return None;
        }
        let has_no_choice = match pick {
            Some(Pick::Newest) => true,
            Some(Pick::Exactly(_)) => false,
            _ => {
                location.is_newest_in_view(visitor, &thread.clock)
                    || (order == Order::SeqCst && location.seq_cst.last() == Some(location.newest))
            }
        };
        has_no_choice.then_some(())?;
        Some((Visit { location, thread, visitor, site, order, now: self.now + 1 }, &mut self.now))
    }

    #[inline(always)]
    fn enter(&mut self, site: Site, order: Order, touch: Touch) {
        if order == Order::SeqCst {
            self.enter_seq_cst(site.thread, Some(touch));
        } else {
            self.note_weak(site.thread, touch);
        }
    }
}

impl Visit<'_> {
    /// Says whether the value is news to the thread.
    #[inline(always)]
    fn read(&mut self, value: u64) -> bool {
        self.location.stores.last().be_read(self.thread, self.site.thread, self.order);
        let visits = self.location.visits_mut(self.visitor);
        visits.stale_run = 0;
        visits.last_value != Some(value)
    }

    #[inline(always)]
    fn write(&mut self, value: u64, updates: bool) {
        let Self { site: Site { thread: me, .. }, visitor, order, now, .. } = *self;
        self.location.follow_newest(
            updates,
            #[inline(always)]
            |read| {
                let released = match updates {
                    true => self.thread.publish_after(me, order, now, &read.released),
                    false => self.thread.publish(me, order, now),
                };
                Store::new(value.into(), released, now, (me, visitor), order)
            },
        );
    }

    #[inline(always)]
    fn touch(&mut self, value: u64, wrote: bool) -> Touch {
        let (store, location) = (self.location.newest, self.site.location);
        self.location.touch(self.visitor, self.now, store, value.into());
        Touch { location, store, wrote }
    }
}
