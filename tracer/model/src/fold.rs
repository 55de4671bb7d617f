//! Folds a long burst: of one thread's accesses with the same site, order and address, it keeps the first
//! and the last, in their true order.
//!
//! No other thread runs meanwhile, and every read takes the newest store. So the first access learns all
//! that the others would, and has every race with the past. The last has every race with the future, and
//! releases all that the others would. Of the fences, it keeps an acquire after any new read, and the latest
//! release before each store that it keeps and before its end. It keeps every lock, and every long access.
//! Any other event, such as a free, ends a fold.

use c11trace_format::{Gist, Op, Packed, Pc};
use rustc_hash::FxHashMap;

/// The most kinds of access in a fold, and the most fences and stacks.
const MOST: usize = 1 << 13;
const SLOTS: usize = 4 * MOST;
/// A fold ends after so many events, so that the trace of a thread that runs alone keeps up.
const LONGEST: u32 = 1 << 16;
const NONE: u32 = u32::MAX;

/// An event that may be kept.
#[derive(Clone, Copy)]
struct Entry {
    event: Packed,
    /// How many events came before it in the fold.
    time: u32,
    stack: u32,
}

struct Fence {
    entry: Entry,
    releases: bool,
    is_needed: bool,
}

/// A call stack, as a node in a tree.
#[derive(Clone, Copy)]
struct Stack {
    /// [`NONE`] until the thread has returned from the outermost call that is known.
    caller: u32,
    pc: Pc,
    depth: i32,
}

const FIRST_STACK: Stack = Stack { caller: NONE, pc: Pc(0), depth: 0 };

/// The events of a burst so far.
pub struct Fold {
    /// By a hash of their likeness, the place of each kind of access in `lasts`, counted from `base`.
    slots: Box<[u32; SLOTS]>,
    base: u32,
    /// In their order.
    firsts: Vec<Entry>,
    /// The time is [`NONE`] where the first is also the last.
    lasts: Vec<Entry>,
    fences: Vec<Fence>,
    /// Whether the next acquire fence may learn anything.
    has_new_read: bool,
    stacks: Vec<Stack>,
    callees: FxHashMap<(u32, Pc), u32>,
    stack: u32,
    time: u32,
}

impl Default for Fold {
    fn default() -> Self {
        Self {
            slots: vec![0; SLOTS].try_into().expect("it has that length"),
            base: 1,
            firsts: Vec::new(),
            lasts: Vec::new(),
            fences: Vec::new(),
            has_new_read: true,
            stacks: vec![FIRST_STACK],
            callees: FxHashMap::default(),
            stack: 0,
            time: 0,
        }
    }
}

#[inline(always)]
fn home(event: &Packed) -> usize {
    let [site, subject] = event.likeness();
    ((site ^ subject << 16).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> (64 - SLOTS.ilog2())) as usize
}

#[inline(always)]
fn are_alike(one: &Packed, other: &Packed) -> bool {
    let ([a, b], [c, d]) = (one.likeness(), other.likeness());
    a == c && b == d
}

impl Fold {
    /// The events that it has taken since it was drained.
    pub fn taken(&self) -> u32 {
        self.time
    }

    /// Takes the thread's next events, and says how many. If not all, it must be drained before the next.
    pub fn take(&mut self, events: &[Packed]) -> usize {
        let (events, mut taken) = (&events[..events.len().min((LONGEST - self.time) as usize)], 0);
        loop {
            taken += self.take_repeats(&events[taken..]);
            if !events.get(taken).is_some_and(|event| self.take_one(event)) {
                return taken;
            }
            (taken, self.time) = (taken + 1, self.time + 1);
        }
    }

    /// Takes accesses for as long as the first probe finds one like each.
    #[inline(always)]
    fn take_repeats(&mut self, events: &[Packed]) -> usize {
        let (lasts, base, stack, start) = (&mut self.lasts[..], self.base, self.stack, self.time);
        let mut time = start;
        for event in events {
            match lasts.get_mut(self.slots[home(event)].wrapping_sub(base) as usize) {
                Some(last) if are_alike(&last.event, event) => {
                    *last = Entry { event: *event, time, stack }
                }
                _ => break,
            }
            time += 1;
        }
        self.time = time;
        (time - start) as usize
    }

    #[inline(always)]
    fn take_one(&mut self, event: &Packed) -> bool {
        let entry = Entry { event: *event, time: self.time, stack: self.stack };
        match event.gist() {
            Gist::ShortAccess | Gist::Store => return self.take_access(entry, false),
            Gist::Load | Gist::Update => return self.take_access(entry, true),
            _ if self.fences.len().max(self.stacks.len()) >= MOST => return false,
            Gist::Fence(order) => {
                let is_needed = order.acquires() && std::mem::take(&mut self.has_new_read);
                let fence = Fence { entry, releases: order.releases(), is_needed };
                self.fences.extend((is_needed || fence.releases).then_some(fence));
            }
            Gist::Call(pc) => self.call(pc),
            Gist::Return { frames } => (0..frames).for_each(|_| self.leave()),
            Gist::LongAccess | Gist::Settle | Gist::Lock(_) | Gist::Synchronisation => {
                self.firsts.push(entry)
            }
            Gist::Other => return false,
        }
        true
    }

    #[inline(always)]
    fn take_access(&mut self, entry: Entry, reads: bool) -> bool {
        let mut slot = home(&entry.event);
        while let Some(last) = self.lasts.get_mut(self.slots[slot].wrapping_sub(self.base) as usize)
        {
            if are_alike(&last.event, &entry.event) {
                *last = entry;
                return true;
            }
            slot = (slot + 1) % SLOTS;
        }
        let has_room = self.lasts.len() < MOST;
        if has_room {
            self.slots[slot] = self.base.wrapping_add(self.lasts.len() as u32);
            self.firsts.push(entry);
            self.lasts.push(Entry { time: NONE, ..entry });
            self.has_new_read |= reads;
        }
        has_room
    }

    fn call(&mut self, pc: Pc) {
        let (caller, stacks) = (self.stack, &mut self.stacks);
        self.stack = *self.callees.entry((caller, pc)).or_insert_with(|| {
            stacks.push(Stack { caller, pc, depth: stacks[caller as usize].depth + 1 });
            stacks.len() as u32 - 1
        });
    }

    fn leave(&mut self) {
        let Stack { caller, depth, .. } = self.stacks[self.stack as usize];
        if caller == NONE {
            self.stacks[self.stack as usize].caller = self.stacks.len() as u32;
            self.stacks.push(Stack { depth: depth - 1, ..FIRST_STACK });
        }
        self.stack = self.stacks[self.stack as usize].caller;
    }

    /// Gives the returns and the calls that lead from one stack to a later one.
    fn walk(&self, mut from: u32, mut to: u32, kept: &mut Vec<Packed>) {
        let (start, mut frames) = (kept.len(), 0);
        while from != to {
            let [left, entered] = [from, to].map(|at| self.stacks[at as usize]);
            if left.depth >= entered.depth {
                (from, frames) = (left.caller, frames + 1);
            } else {
                kept.push(Packed::new(entered.pc, Op::Call));
                to = entered.caller;
            }
        }
        kept.extend((frames > 0).then(|| Packed::new(Pc(0), Op::Return { frames })));
        kept[start..].reverse();
    }

    /// Makes the release fences needed that come last before a store that is kept, or before the end.
    fn keep_release_fences(&mut self) {
        if !self.fences.iter().any(|fence| fence.releases) {
            return;
        }
        let writes =
            |it: &&Entry| it.time != NONE && matches!(it.event.gist(), Gist::Store | Gist::Update);
        let mut stores = vec![0u64; self.time as usize / 64 + 1];
        for store in self.firsts.iter().chain(&self.lasts).filter(writes) {
            stores[store.time as usize / 64] |= 1 << (store.time % 64);
        }
        let mut next = NONE;
        for fence in self.fences.iter_mut().rev().filter(|fence| fence.releases) {
            let is_store = |time: u32| stores[time as usize / 64] >> (time % 64) & 1 != 0;
            fence.is_needed |= next == NONE || (fence.entry.time..next).any(is_store);
            next = fence.entry.time;
        }
    }

    /// Adds the events that are kept to `kept`, and begins another fold.
    pub fn drain(&mut self, kept: &mut Vec<Packed>) {
        self.keep_release_fences();
        self.base = self.base.wrapping_add(self.lasts.len() as u32);
        self.lasts
            .extend(self.fences.drain(..).filter(|fence| fence.is_needed).map(|fence| fence.entry));
        let repeated = self.lasts.iter().zip(0..).filter(|(last, _)| last.time != NONE);
        let mut order: Vec<u32> = repeated.map(|(last, at)| last.time << 16 | at).collect();
        order.sort_unstable();

        let (mut firsts, mut stack) = (self.firsts.iter().peekable(), 0);
        let mut keep = |entry: &Entry| {
            if entry.stack != stack {
                self.walk(std::mem::replace(&mut stack, entry.stack), entry.stack, kept);
            }
            kept.push(entry.event);
        };
        for last in order.into_iter().map(|timed| &self.lasts[usize::from(timed as u16)]) {
            std::iter::from_fn(|| firsts.next_if(|first| first.time < last.time))
                .for_each(&mut keep);
            keep(last);
        }
        firsts.for_each(keep);
        self.walk(stack, self.stack, kept);
        self.firsts.clear();
        self.lasts.clear();
        self.callees.clear();
        self.stacks.clear();
        self.stacks.push(FIRST_STACK);
        (self.has_new_read, self.stack, self.time) = (true, 0, 0);
    }
}
