//! Keeps the prior set of a location that many threads use from costing a look at each of them.
//!
//! By coherence, an access stands for all that happen before it. So a few recent accesses are kept as
//! *anchors*, each with the visitors that it does not stand for. A thread that knows an anchor gathers
//! its prior set from those alone, and they include the anchor's own.

use c11trace_format::ThreadId;

use super::clock::Clock;
use super::happens_before::lane_of;
use super::stores::{Visitor, Visits};

/// A thread that has not run for a while knows only the older ones.
const ANCHORS: usize = 4;

#[derive(Clone, Debug)]
struct Anchor {
    thread: ThreadId,
    time: u32,
    /// A bit for each visitor, by its place in the location's list.
    others: Vec<u64>,
}

/// What a location has once it has many visitors.
#[derive(Clone, Debug, Default)]
pub struct Crowd {
    /// By slot.
    visitors: Vec<Option<Visitor>>,
    /// The oldest first.
    anchors: Vec<Anchor>,
    /// The thread that gathered a prior set last, and how many have done so since the last anchor.
    gatherer: ThreadId,
    gathered: u32,
}

/// The numbers of the bits that are set.
#[inline(always)]
pub fn each_of(bits: &[u64], mut take: impl FnMut(usize)) {
    for (mut word, base) in bits.iter().copied().zip((0..).step_by(64)) {
        while word != 0 {
            take(base + word.trailing_zeros() as usize);
            word &= word - 1;
        }
    }
}

impl Crowd {
    #[inline]
    pub fn visitor(&self, thread: ThreadId) -> Option<Visitor> {
        self.visitors.get(thread.index()).copied().flatten()
    }

    pub fn admit(&mut self, thread: ThreadId, visitor: Visitor) {
        self.visitors.resize(self.visitors.len().max(thread.index() + 1), None);
        self.visitors[thread.index()] = Some(visitor);
        let words = usize::from(visitor.get()).div_ceil(64);
        self.anchors.iter_mut().for_each(|anchor| anchor.others.resize(words, 0));
    }

    /// The visitor has touched another store, which no anchor stands for.
    #[inline]
    pub fn touched(&mut self, visitor: Visitor) {
        let at = usize::from(visitor.get() - 1);
        self.anchors.iter_mut().for_each(|anchor| anchor.others[at / 64] |= 1 << (at % 64));
    }

    /// The latest anchor that happens before the thread's step at `now`.
    #[inline]
    pub fn known(&self, me: ThreadId, clock: &Clock, now: u32) -> Option<usize> {
        self.anchors.iter().rposition(|&Anchor { thread, time, .. }| {
            if thread == me { time < now } else { clock.get(lane_of(thread)) >= time }
        })
    }

    #[inline]
    pub fn others(&self, anchor: usize) -> &[u64] {
        &self.anchors[anchor].others
    }

    /// Makes an anchor of the access that a thread is making at `now`, if it would spare later ones
    /// enough. `known` is the anchor that it knows.
    pub fn consider(
        &mut self,
        (me, clock, now): (ThreadId, &Clock, u32),
        known: Option<usize>,
        visits: &[Visits],
    ) {
        self.gathered += 1;
        // While threads take turns, new anchors would push out all that the others have heard of.
        let least = match std::mem::replace(&mut self.gatherer, me) {
            last if last == me => 1,
            _ if known == self.anchors.len().checked_sub(1) || self.gathered > 32 => 6,
            _ => return,
        };
        let is_seen = |at: usize| {
            let Visits { thread, accesses, .. } = &visits[at];
            let is_known = |&(time, _): &(u32, _)| time <= clock.get(lane_of(*thread));
            *thread != me && accesses.0.last().is_none_or(is_known)
        };
        let candidates = |take: &mut dyn FnMut(usize)| match known {
            Some(anchor) => each_of(self.others(anchor), take),
            None => (0..visits.len()).for_each(take),
        };
        let mut seen = 0;
        candidates(&mut |at| seen += usize::from(is_seen(at)));
        if seen < least {
            return;
        }
        let mut others = vec![0; visits.len().div_ceil(64)];
        candidates(&mut |at| others[at / 64] |= u64::from(!is_seen(at)) << (at % 64));
        if self.anchors.len() == ANCHORS {
            self.anchors.remove(0);
        }
        self.anchors.push(Anchor { thread: me, time: now, others });
        self.gathered = 0;
        if let Some(own) = self.visitor(me) {
            self.touched(own);
        }
    }
}
