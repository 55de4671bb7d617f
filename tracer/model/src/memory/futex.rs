//! What the kernel's load of a futex word must see. Otherwise it may be stale like any other.
//!
//! It sees each store that happens before a wake which has run on that word. It also sees a releasing
//! read-modify-write: no processor lets a later seq_cst load pass one, and `std::latch` counts on that.

use super::Memory;
use super::access::Site;
use super::stores::StoreId;

/// The stores that no wait on a location may fall behind.
#[derive(Clone, Debug, Default)]
pub struct Futex {
    woken: Vec<StoreId>,
    /// Whether a thread has waited there.
    pub is_awaited: bool,
}

impl Memory {
    /// A thread wakes the waiters on a location.
    pub fn wake_futex(&mut self, Site { thread, location }: Site) {
        if !self.is_in_bursts && self.settled(location).is_none() {
            self.gather_known(thread, &self.threads[thread.index()].clock.clone(), location);
            let history = &mut self.locations[location.0 as usize];
            let mut futex = history.futex.take().unwrap_or_default();
            self.prior_set.extend(history, &futex.woken);
            futex.woken = self.prior_set.stores().to_vec();
            history.futex = Some(futex);
        }
    }

    /// The next access is the load of a wait on this location.
    pub fn await_futex(&mut self, site: Site) {
        if !self.is_in_bursts {
            self.unsettle(site.location);
            let history = &mut self.locations[site.location.0 as usize];
            let futex = history.futex.get_or_insert_default();
            futex.is_awaited = true;
            self.unmissable =
                futex.woken.iter().copied().chain([history.releasing_update]).collect();
        }
    }
}
