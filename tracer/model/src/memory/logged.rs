//! The usual steps of [`access`](super::access), on a location that is kept as a
//! [log](super::locations). Each does exactly what the full step would.

use c11trace_format::{Age, Model, Order};

use super::Memory;
use super::access::{Read, Site};
use super::happens_before::lane_of;
use super::locations::{Action, Entry};
use super::may_read_from::Pick;
use super::seq_cst::Touch;

impl Memory {
    /// Whether the location is a log, and an access of this order is sure to read or follow its newest
    /// store. A plain store has no pick.
    #[inline(always)]
    pub(super) fn can_log(
        &self,
        site: Site,
        order: Order,
        action: Action,
        pick: Option<Pick>,
    ) -> bool {
        self.locations.is_log(site.location.0 as usize) && self.fits_log(site, order, action, pick)
    }

    #[inline(never)]
    fn fits_log(&self, site: Site, order: Order, action: Action, pick: Option<Pick>) -> bool {
        let (at, locations) = (site.location.0 as usize, &self.locations);
        let is_seq_cst = order == Order::SeqCst;
        let keeps_clock = is_seq_cst && action != Action::Load && self.model == Model::Cpp11;
        let is_in_view = |entry: &Entry| {
            let clock = &self.threads[site.thread.index()].clock;
            entry.thread == site.thread
                || (is_seq_cst && entry.place != 0)
                || clock.get(lane_of(entry.thread)) >= entry.time
        };
        let is_one_chain = || locations.log(at).all(|entry| entry.action != Action::Store);
        !keeps_clock
            && locations.has_room(at)
            && (matches!(pick, Some(Pick::Newest | Pick::Exactly(Age(0))))
                || locations.newest_id(at).0 == 0
                || (action == Action::Update && is_one_chain())
                || locations.at_newest(at).any(is_in_view))
    }

    /// Takes a step that [`Self::can_log`] has allowed. `value` is what is then in memory.
    #[inline(never)]
    pub(super) fn log(&mut self, site: Site, order: Order, action: Action, value: u64) -> Read {
        self.now += 1;
        let (Site { thread: me, location }, at) = (site, site.location.0 as usize);
        let (locations, thread) = (&self.locations, &mut self.threads[me.index()]);
        let source = locations.newest(at).filter(|_| action != Action::Store);
        let continued = source.and_then(|source| locations.released(source));
        if let Some(released) = continued {
            thread.observe(released, order);
        }
        if let Some(source) = source
            && !(source.place != 0 && order.acquires())
            && source.thread != me
            && thread.clock.get(lane_of(source.thread)) < source.time
        {
            thread.unsynchronised = thread.unsynchronised.max(source.time);
        }
        let read = locations.value(at);
        let progress = read != u128::from(value)
            || locations
                .log(at)
                .find(|entry| entry.thread == me)
                .is_none_or(|own| own.value != value);

        let (writes, mut store) = (action != Action::Load, locations.newest_id(at));
        store.0 += u32::from(writes);
        let mut released = None;
        if writes && (thread.publishes(order) || continued.is_some()) {
            let own = released.insert(thread.publish(me, order, self.now));
            continued.inspect(|continued| own.join(continued));
        }
        let in_order = order == Order::SeqCst && self.model == Model::Cpp20;
        let is_repeat = !writes
            && locations.at_newest(at).any(|entry| entry.thread == me)
            && (!in_order || locations.at_newest(at).any(|entry| entry.place != 0));

        let (touch, mut place) = (Touch { location, store, wrote: writes }, 0);
        if in_order {
            self.tail.length += 1;
            place = self.append_to_tail(me, Some(touch));
        } else if self.model == Model::Cpp20 {
            self.note_weak(me, touch);
        }
        if !is_repeat {
            self.locations.append(at, (me, action), (self.now, place), value, released);
        }
        Read { value: read, age: Age(0), stale: false, progress }
    }
}
