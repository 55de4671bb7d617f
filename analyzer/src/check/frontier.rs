//! Spares an access to a location that many threads use a look at each of them.
//!
//! An *anchor* is a recent access. Whatever happened before it is already ordered before it, so an
//! access that it happens before need follow only the lanes that it did not wholly see, or that have
//! been used since. Its own lane is one of those. A few anchors of different ages are kept, as the
//! latest is often unknown to the next thread.

use c11trace_format::{EventId, ThreadId};

const ANCHORS: usize = 4;
/// The column that has every lane, for an access that knows no anchor.
const EVERY: usize = ANCHORS;
/// Among threads that take turns, an anchor is replaced only to be rid of so many lanes.
const WORTHWHILE: usize = 6;
/// Accesses after which an anchor that they did not know is no longer waited for.
const MOST_ASKED: u32 = 32;

/// A set of lanes, as one bit of each column of [`Frontier::open`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Column(usize);

#[derive(Clone, Default)]
pub struct Frontier {
    /// By slot, one more than the number of the thread's lane.
    lanes: Vec<u16>,
    /// For each 64 lanes and each anchor, those that the anchor does not stand for.
    open: Vec<[u64; ANCHORS + 1]>,
    /// The latest first.
    anchors: [Option<(ThreadId, EventId)>; ANCHORS],
    /// Who asked last, and how many have asked since the latest anchor.
    asked_by: ThreadId,
    asked: u32,
}

impl Frontier {
    pub fn lane(&self, thread: ThreadId) -> Option<usize> {
        usize::from(*self.lanes.get(thread.index())?).checked_sub(1)
    }

    /// Adds the next lane.
    pub fn add(&mut self, thread: ThreadId, lane: usize) {
        self.lanes.resize(self.lanes.len().max(thread.index() + 1), 0);
        self.lanes[thread.index()] = lane as u16 + 1;
        self.open.resize(lane / 64 + 1, [0; _]);
        self.reopen(lane);
    }

    /// The lane has another access.
    #[inline]
    pub fn reopen(&mut self, lane: usize) {
        self.open[lane / 64].iter_mut().for_each(|column| *column |= 1 << (lane % 64));
    }

    /// The lanes that an access must follow, given a test for what happens before it.
    #[inline]
    pub fn to_follow(&self, knows: impl Fn(ThreadId, EventId) -> bool) -> Column {
        let is_known = |anchor: &Option<_>| anchor.is_some_and(|(by, event)| knows(by, event));
        Column(self.anchors.iter().position(is_known).unwrap_or(EVERY))
    }

    #[inline]
    pub fn members(&self, Column(column): Column) -> impl Iterator<Item = usize> {
        self.open.iter().enumerate().flat_map(move |(word, columns)| {
            let left = std::iter::successors(Some(columns[column]), |left| {
                Some(left & left.wrapping_sub(1))
            });
            left.take_while(|&left| left != 0)
                .map(move |left| 64 * word + left.trailing_zeros() as usize)
        })
    }

    /// Considers as an anchor an access that has followed a column, and has seen all of `seen` whole.
    #[inline]
    pub fn offer(&mut self, thread: ThreadId, event: EventId, followed: Column, seen: &[u16]) {
        let is_alone = std::mem::replace(&mut self.asked_by, thread) == thread;
        self.asked = self.asked.saturating_add(1);
        let may_replace = is_alone || followed.0 == 0 || self.asked > MOST_ASKED;
        if !may_replace || seen.len() < if is_alone { 1 } else { WORTHWHILE } {
            return;
        }
        self.anchors.rotate_right(1);
        (self.anchors[0], self.asked) = (Some((thread, event)), 0);
        for columns in &mut self.open {
            let open = columns[followed.0];
            columns[..ANCHORS].rotate_right(1);
            columns[0] = open;
        }
        seen.iter().for_each(|&lane| self.open[usize::from(lane / 64)][0] &= !(1 << (lane % 64)));
    }
}
