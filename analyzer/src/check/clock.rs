//! Vector clocks over event numbers.
//!
//! A lane holds one more than the number of the latest event known, so 0 knows nothing. Lane 0 is for
//! seq_cst fences of any thread, and so travels along happens-before like the threads' own lanes.
//!
//! The lanes of the first threads are in place. Copies of a clock share the others until they change,
//! and a thread's own progress is kept beside them. So while a thread learns nothing, its releases
//! and acquires cost the same however many threads there are.

use std::sync::Arc;

use c11trace_format::{EventId, ThreadId};
use multiversion::multiversion;

/// Clocks up to this width need no allocation.
pub const INLINE_LANES: usize = 12;
/// The lane of seq_cst fences.
pub const FENCE_LANE: usize = 0;

/// The lane of a thread.
#[inline]
pub fn lane_of(thread: ThreadId) -> usize {
    thread.index() + 1
}

/// A clock that is only read.
#[derive(Clone, Copy, Debug)]
pub struct Lanes<'a>(pub &'a [u32]);

impl Lanes<'_> {
    /// Events of the lane with numbers below this are known.
    #[inline]
    pub fn bound(self, lane: usize) -> u32 {
        self.0.get(lane).copied().unwrap_or(0)
    }

    /// Whether this event of that thread is known.
    #[inline]
    pub fn covers(self, thread: ThreadId, event: EventId) -> bool {
        event.0 < self.bound(lane_of(thread))
    }
}

/// A vector clock. Lanes that it does not have are 0.
#[derive(Debug, Default)]
#[repr(C, align(16))]
pub struct Clock {
    near: [u32; INLINE_LANES],
    far: Far,
}

/// The lanes from [`INLINE_LANES`] on.
#[derive(Clone, Debug, Default)]
struct Far {
    shared: Option<Arc<Vec<u32>>>,
    /// The lane that advanced last, and its bound, which `shared` may not have yet.
    lane: u16,
    bound: u32,
    /// Whether these lanes hold no more than that lane's thread knew at that event. A clock that has
    /// heard of the event then has them all, as happens-before is transitive.
    is_release: bool,
}

impl Clone for Clock {
    #[inline(always)]
    fn clone(&self) -> Self {
        Self { near: self.near, far: self.far.clone() }
    }
}

impl Clock {
    #[inline]
    pub fn bound(&self, lane: usize) -> u32 {
        self.near.get(lane).copied().unwrap_or_else(|| self.far.bound_of(lane))
    }

    /// Makes `event` the latest known in its lane.
    #[inline(always)]
    pub fn advance(&mut self, lane: usize, event: EventId) {
        if lane >= INLINE_LANES {
            return self.far.raise(lane, event.0 + 1);
        }
        // Writing only the lane would stall the wide loads that follow.
        let near = self.near;
        self.near =
            std::array::from_fn(|at| if at as u32 == lane as u32 { event.0 + 1 } else { near[at] });
    }

    /// Advances a thread's own clock to an event that releases it. From then on it may meet only
    /// clocks of happens-before.
    #[inline(always)]
    pub fn release(&mut self, thread: ThreadId, event: EventId) -> &Self {
        self.advance(lane_of(thread), event);
        if self.far.shared.is_some() {
            self.far.raise(lane_of(thread), event.0 + 1);
            self.far.is_release = true;
        }
        self
    }

    /// Learns all that `other` knows. Gives true if anything was new, and seldom otherwise.
    #[inline(always)]
    pub fn join(&mut self, other: &Self) -> bool {
        let grew = other.far.shared.is_some() && self.join_far(other);
        let mut near = self.near;
        let grew = grew | raise(&mut near, &other.near);
        self.near = near;
        grew
    }

    /// Becomes a copy of another. One that shares the same lanes already is spared the count of their users.
    #[inline(always)]
    pub fn assign(&mut self, other: &Self) {
        let Far { ref shared, lane, bound, is_release } = other.far;
        if self.far.shared.as_ref().map(Arc::as_ptr) != shared.as_ref().map(Arc::as_ptr) {
            self.far.shared = shared.clone();
        }
        (self.near, self.far.lane, self.far.bound, self.far.is_release) =
            (other.near, lane, bound, is_release);
    }

    #[inline(never)]
    fn join_far(&mut self, other: &Self) -> bool {
        let knows =
            |clock: &Self, far: &Far| far.is_release && clock.bound(far.lane.into()) >= far.bound;
        if knows(self, &other.far) {
            return false;
        }
        let is_behind = knows(other, &self.far);
        let (Some(mine), Some(theirs), false) =
            (&mut self.far.shared, &other.far.shared, is_behind)
        else {
            self.far = other.far.clone();
            return true;
        };
        let mut grew = !Arc::ptr_eq(mine, theirs) && exceeds(theirs, mine);
        if grew && exceeds(mine, theirs) {
            raise(widen(mine, theirs.len()), theirs);
        } else if grew {
            *mine = theirs.clone();
        }
        let Far { lane, bound, .. } = other.far;
        if usize::from(lane) >= INLINE_LANES && bound > self.far.bound_of(lane.into()) {
            self.far.raise(lane.into(), bound);
            grew = true;
        }
        self.far.is_release &= !grew;
        grew
    }

    /// Appends the lanes to `words`, behind their number.
    #[inline(always)]
    pub fn write_to(&self, words: &mut Vec<u32>) {
        let at = words.len();
        let mut near = [INLINE_LANES as u32; 1 + INLINE_LANES];
        near[1..].copy_from_slice(&self.near);
        words.extend_from_slice(&near);
        if let Some(far) = &self.far.shared {
            words.extend_from_slice(far);
            let last = at + 1 + usize::from(self.far.lane);
            words.resize(words.len().max(last + 1), 0);
            words[last] = self.bound(self.far.lane.into());
            words[at] = (words.len() - at - 1) as u32;
        }
    }
}

impl Far {
    #[inline]
    fn bound_of(&self, lane: usize) -> u32 {
        let shared = self.shared.as_ref().map_or(0, |far| Lanes(far).bound(lane - INLINE_LANES));
        if lane == usize::from(self.lane) { shared.max(self.bound) } else { shared }
    }

    #[inline(never)]
    fn raise(&mut self, lane: usize, bound: u32) {
        let shared = self.shared.get_or_insert_default();
        if lane != usize::from(self.lane)
            && let Some(last) = usize::from(self.lane).checked_sub(INLINE_LANES)
            && Lanes(shared).bound(last) < self.bound
        {
            widen(shared, last + 1)[last] = self.bound;
        }
        (self.lane, self.bound, self.is_release) = (lane as u16, bound, false);
    }
}

/// Unshares the lanes, and sees that there are so many.
fn widen(shared: &mut Arc<Vec<u32>>, lanes: usize) -> &mut [u32] {
    let own = Arc::make_mut(shared);
    own.reserve_exact(lanes.saturating_sub(own.len()));
    own.resize(own.len().max(lanes), 0);
    own
}

/// Whether `mine` has more lanes, or a higher one. It does not stop early, and so is vectorised.
#[multiversion(targets("x86_64+avx2+bmi1+bmi2+lzcnt+popcnt"))]
fn exceeds(mine: &[u32], theirs: &[u32]) -> bool {
    mine.len() > theirs.len() || mine.iter().zip(theirs).fold(false, |any, (a, b)| any | (a > b))
}

#[inline(always)]
fn raise(mine: &mut [u32], theirs: &[u32]) -> bool {
    let mut change = 0;
    for (mine, &theirs) in mine.iter_mut().zip(theirs) {
        let highest = theirs.max(*mine);
        change |= highest ^ *mine;
        *mine = highest;
    }
    change != 0
}
