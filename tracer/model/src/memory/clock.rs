//! Vector clocks, for happens-before and for reachability in the mo-graph.
//!
//! Beyond its first lanes, a clock shares its lanes with its copies until one of them changes, and
//! keeps the lane that moved last apart. A release then copies nothing, and an acquire of a release
//! that is known already reads nothing, however many threads there are.

use std::rc::Rc;

use multiversion::multiversion;

/// Lanes kept in place: three SSE registers, with no allocation and no loop.
const NEAR: usize = 12;

/// For each of them, all ones there and zeros elsewhere.
static LANE_MASKS: [[u32; NEAR]; NEAR] = {
    let (mut masks, mut lane) = ([[0; NEAR]; NEAR], 0);
    while lane < NEAR {
        masks[lane][lane] = u32::MAX;
        lane += 1;
    }
    masks
};

/// A vector clock. Lanes that it does not have are 0.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Clock {
    near: [u32; NEAR],
    far: Far,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Far {
    /// A narrow clock is copied, joined and dropped by testing this one word.
    lanes: Option<Rc<Vec<u32>>>,
    /// A lane and its time, which `lanes` may lack.
    moved: Moved,
    /// Whether whatever has reached `moved` has reached all of these. See [`Clock::release`].
    implied: bool,
}

/// Packed, so that a clock fills one cache line.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C, packed(2))]
struct Moved(u16, u32);

const _: () = assert!(size_of::<Clock>() == 64);

impl Clone for Clock {
    #[inline(always)]
    fn clone(&self) -> Self {
        Self { near: self.near, far: self.far.clone() }
    }
}

impl Clock {
    /// Whether it knows nothing.
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.near.iter().fold(0, |all, lane| all | lane) == 0 && self.far.lanes.is_none()
    }

    #[inline(always)]
    pub(crate) fn get(&self, lane: usize) -> u32 {
        match lane.checked_sub(NEAR) {
            None => self.near[lane],
            Some(far) => {
                let Moved(moved, time) = self.far.moved;
                let kept = self.far.lanes().get(far).copied().unwrap_or(0);
                kept.max(if usize::from(moved) == lane { time } else { 0 })
            }
        }
    }

    /// Only the first lanes can be set back.
    #[inline(always)]
    pub(crate) fn set(&mut self, lane: usize, time: u32) {
        if lane >= NEAR {
            return self.far.set(lane, time);
        }
        // Writing only the lane would stall the wide loads that follow.
        let mask = &LANE_MASKS[lane];
        for (own, mask) in self.near.iter_mut().zip(mask) {
            *own = *own & !mask | time & mask;
        }
    }

    /// Moves a thread's own lane on. Happens-before is transitive, so a clock of it that reaches this
    /// time knows all that the thread does now.
    #[inline(always)]
    pub(crate) fn release(&mut self, lane: usize, now: u32) {
        self.set(lane, now);
        if self.far.lanes.is_some() {
            self.far.set(lane, now);
            self.far.implied = true;
        }
    }

    /// A copy with one lane moved on.
    #[inline(always)]
    pub(crate) fn advanced(&self, lane: usize, time: u32) -> Self {
        let mut copy = self.clone();
        copy.set(lane, time);
        copy
    }

    /// Takes the later time in every lane.
    #[inline(always)]
    pub fn join(&mut self, other: &Self) {
        if other.far.lanes.is_some() {
            self.join_far(other);
        }
        self.near = later(self.near, &other.near);
    }

    /// A copy, joined with another.
    #[inline(never)]
    pub(crate) fn joined(&self, other: &Self) -> Self {
        let mut copy = self.clone();
        copy.join(other);
        copy
    }

    /// Whether it has only the lanes that are kept in place.
    #[inline(always)]
    pub(crate) fn is_narrow(&self) -> bool {
        self.far.lanes.is_none()
    }

    /// A copy of a narrow clock, joined with another. It is made in registers.
    #[inline(always)]
    pub(crate) fn joined_narrow(&self, other: &Self) -> Self {
        Self { near: later(self.near, &other.near), far: Far::default() }
    }

    #[inline(always)]
    fn implies(&self, far: &Far) -> bool {
        far.implied && self.get(far.moved.0.into()) >= far.moved.1
    }

    #[inline(never)]
    fn join_far(&mut self, other: &Self) {
        if self.implies(&other.far) {
            return;
        }
        if self.far.lanes.is_none() || other.implies(&self.far) {
            self.far = other.far.clone();
            return;
        }
        if let (Some(mine), Some(theirs)) = (&self.far.lanes, &other.far.lanes)
            && !Rc::ptr_eq(mine, theirs)
            && !is_within(theirs, mine)
        {
            if is_within(mine, theirs) {
                self.far.lanes = Some(theirs.clone());
            } else {
                raise(self.far.own(theirs.len()), theirs);
            }
            self.far.implied = false;
        }
        let (lane, time) = (usize::from(other.far.moved.0), other.far.moved.1);
        if lane >= NEAR && self.get(lane) < time {
            self.far.set(lane, time);
        }
    }

    /// Takes the earlier time in every lane.
    pub(crate) fn meet(&mut self, other: &Self) {
        self.near = std::array::from_fn(|lane| self.near[lane].min(other.near[lane]));
        if self.far.lanes.is_none() {
            return;
        }
        let lane = usize::from(other.far.moved.0);
        let time = self.get(lane).min(other.get(lane));
        self.far.set(0, 0);
        let mine = self.far.own(0);
        mine.truncate(other.far.lanes().len());
        lower(mine, other.far.lanes());
        self.far.set(lane, time);
    }
}

impl Far {
    #[inline(always)]
    fn lanes(&self) -> &[u32] {
        self.lanes.as_ref().map_or(&[], |lanes| lanes)
    }

    /// At least so many lanes, shared with no other clock.
    fn own(&mut self, count: usize) -> &mut Vec<u32> {
        let lanes = Rc::make_mut(self.lanes.get_or_insert_default());
        lanes.reserve_exact(count.saturating_sub(lanes.len()));
        lanes.resize(lanes.len().max(count), 0);
        lanes
    }

    #[inline(never)]
    fn set(&mut self, lane: usize, time: u32) {
        let Moved(last, reached) = std::mem::replace(&mut self.moved, Moved(lane as u16, time));
        self.implied = false;
        self.lanes.get_or_insert_default();
        if let Some(far) = usize::from(last).checked_sub(NEAR).filter(|far| far + NEAR != lane)
            && self.lanes().get(far).copied().unwrap_or(0) < reached
        {
            self.own(far + 1)[far] = reached;
        }
    }
}

#[inline(always)]
fn later(mut mine: [u32; NEAR], theirs: &[u32; NEAR]) -> [u32; NEAR] {
    for (mine, theirs) in mine.iter_mut().zip(theirs) {
        *mine = (*mine).max(*theirs);
    }
    mine
}

/// It reads every lane, so that it can be vectorised.
#[multiversion(targets("x86_64+avx2", "x86_64+sse4.1"))]
fn is_within(inner: &[u32], outer: &[u32]) -> bool {
    let excess = inner.iter().zip(outer).map(|(&inner, &outer)| inner.max(outer) ^ outer);
    inner.len() <= outer.len() && excess.fold(0, |all, one| all | one) == 0
}

#[multiversion(targets("x86_64+avx2", "x86_64+sse4.1"))]
fn raise(mine: &mut [u32], theirs: &[u32]) {
    mine.iter_mut().zip(theirs).for_each(|(mine, theirs)| *mine = (*mine).max(*theirs));
}

#[multiversion(targets("x86_64+avx2", "x86_64+sse4.1"))]
fn lower(mine: &mut [u32], theirs: &[u32]) {
    mine.iter_mut().zip(theirs).for_each(|(mine, theirs)| *mine = (*mine).min(*theirs));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn join_and_meet_agree_with_the_plain_logic_at_every_width() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let [a, b] = [(); 2].map(|()| {
                let mut clock = Clock::default();
                (0..rng.usize(..70)).for_each(|lane| clock.set(lane, rng.u32(..)));
                clock
            });
            let (mut joined, mut met) = (a.clone(), a.clone());
            joined.join(&b);
            met.meet(&b);
            for lane in 0..72 {
                assert_eq!(joined.get(lane), a.get(lane).max(b.get(lane)));
                assert_eq!(met.get(lane), a.get(lane).min(b.get(lane)));
            }
        }
    }

    #[test]
    fn releases_and_acquires_agree_with_the_plain_logic() {
        const LANES: usize = 40;
        let mut rng = fastrand::Rng::with_seed(2);
        let nothing = (Clock::default(), [0; LANES]);
        let (mut threads, mut stores) = (vec![nothing.clone(); LANES], vec![nothing; 5]);
        let mut me = 1;
        for now in 1..20_000 {
            me = if rng.u8(..3) == 0 { rng.usize(1..LANES) } else { me };
            let (thread, store) = (&mut threads[me], &mut stores[rng.usize(..5)]);
            let (to, from) = if rng.bool() {
                (thread, store)
            } else {
                thread.0.release(me, now);
                thread.1[me] = now;
                if rng.bool() {
                    *store = (Clock::default(), [0; LANES]);
                }
                (store, thread)
            };
            to.0.join(&from.0);
            to.1 = std::array::from_fn(|lane| to.1[lane].max(from.1[lane]));
            assert_eq!(std::array::from_fn(|lane| to.0.get(lane)), to.1);
        }
    }
}
