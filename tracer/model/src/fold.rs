//! Folds a long burst: of one thread's accesses with the same site, order and address, it keeps the first
//! and the last, in their true order.
//!
//! No other thread runs meanwhile, and every read takes the newest store. So the first access learns all
//! that the others would, and has every race with the past. The last has every race with the future, and
//! releases all that the others would. Of the fences, it keeps an acquire after any new read, and the latest
//! release before each store that it keeps and before its end. Any other event, such as a free, ends a fold.

use c11trace_format::{Event, Op, Pc, ThreadId};
use rustc_hash::FxHashMap;

/// The most accesses that it keeps, and the most fences and stacks that it has in hand.
const MOST: usize = 4096;
const SLOTS: usize = 4 * MOST;
/// A fold ends after so many events, so that the trace of a thread that runs alone keeps up.
const LONGEST: u32 = 1 << 16;
const NONE: u32 = u32::MAX;

/// An event that may be kept.
#[derive(Clone, Copy)]
struct Entry {
    key: [u64; 2],
    event: Event,
    /// How many events came before it in the fold.
    time: u32,
    stack: u32,
    /// For a store, the release fence before it.
    fence: u32,
    /// An access is the first of its kind, or a fence is needed.
    is_pinned: bool,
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
    /// By a hash of its key, the latest entry of each access, counted from `base`. Others are vacant.
    slots: Box<[u32; SLOTS]>,
    base: u32,
    entries: Vec<Entry>,
    fences: Vec<Entry>,
    release_fence: u32,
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
            entries: Vec::new(),
            fences: Vec::new(),
            release_fence: NONE,
            has_new_read: true,
            stacks: vec![FIRST_STACK],
            callees: FxHashMap::default(),
            stack: 0,
            time: 0,
        }
    }
}

/// What makes accesses alike.
#[inline(always)]
fn key_of(Event { pc, op, .. }: Event) -> Option<[u64; 2]> {
    let (kind, detail, subject) = match op {
        Op::Read(span) if span.size < 256 => (0, span.size, span.address),
        Op::Write(span) if span.size < 256 => (1, span.size, span.address),
        Op::Load { location, order, .. } => (2, order as u64, location.0.into()),
        Op::Store { location, order, .. } => (3, order as u64, location.0.into()),
        Op::Update { location, order, .. } => (4, order as u64, location.0.into()),
        _ => return None,
    };
    Some([pc.0 | kind << 48 | detail << 56, subject])
}

#[inline(always)]
fn home([site, subject]: [u64; 2]) -> usize {
    ((site ^ subject << 16).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> (64 - SLOTS.ilog2())) as usize
}

impl Fold {
    /// The events that it has taken since it was drained.
    #[inline(always)]
    pub fn taken(&self) -> u32 {
        self.time
    }

    /// Takes the thread's next event, and says whether it did. If not, it must be drained before that event.
    #[inline(always)]
    pub fn add(&mut self, event: Event) -> bool {
        let Some(key) = key_of(event) else { return self.add_other(event) };
        let at = self.slots[home(key)].wrapping_sub(self.base);
        match self.entries.get_mut(at as usize) {
            Some(last) if (last.key[0] == key[0]) & (last.key[1] == key[1]) & !last.is_pinned && self.time < LONGEST => {
                (last.time, last.stack) = (self.time, self.stack);
                if let (Op::Store { .. } | Op::Update { .. }, op) = (event.op, &mut last.event.op) {
                    (*op, last.fence) = (event.op, self.release_fence);
                }
                self.time += 1;
                true
            }
            _ => self.add_access(key, event),
        }
    }

    #[inline(always)]
    fn entry(&mut self, key: [u64; 2], event: Event, is_pinned: bool) -> Entry {
        let writes = matches!(event.op, Op::Store { .. } | Op::Update { .. });
        self.time += 1;
        let fence = if writes { self.release_fence } else { NONE };
        Entry { key, event, time: self.time - 1, stack: self.stack, fence, is_pinned }
    }

    #[inline(always)]
    fn add_access(&mut self, key: [u64; 2], event: Event) -> bool {
        let Some((at, is_first)) = self.place(key) else { return false };
        self.has_new_read |= is_first & matches!(event.op, Op::Load { .. } | Op::Update { .. });
        let entry = self.entry(key, event, is_first);
        match self.entries.get_mut(at) {
            Some(last) => *last = entry,
            None => self.entries.push(entry),
        }
        true
    }

    /// Where among the entries an access goes, and whether it is the first of its kind.
    #[inline(never)]
    fn place(&mut self, key: [u64; 2]) -> Option<(usize, bool)> {
        (self.entries.len() < MOST && self.time < LONGEST).then_some(())?;
        let mut slot = home(key);
        let is_first = loop {
            let at = self.slots[slot].wrapping_sub(self.base) as usize;
            match self.entries.get(at) {
                Some(other) if other.key != key => slot = (slot + 1) % SLOTS,
                Some(last) if !last.is_pinned => return Some((at, false)),
                first => break first.is_none(),
            }
        };
        self.slots[slot] = self.base.wrapping_add(self.entries.len() as u32);
        Some((self.entries.len(), is_first))
    }

    #[inline(never)]
    fn add_other(&mut self, event: Event) -> bool {
        if self.fences.len().max(self.stacks.len()).max(self.entries.len()) >= MOST || self.time >= LONGEST {
            return false;
        }
        match event.op {
            Op::Call => self.call(event.pc),
            Op::Return { frames } => (0..frames).for_each(|_| self.leave()),
            Op::Fence { order } => {
                let is_needed = order.acquires() && std::mem::take(&mut self.has_new_read);
                let entry = self.entry([0; 2], event, is_needed);
                if order.releases() {
                    self.release_fence = self.fences.len() as u32;
                }
                self.fences.extend((is_needed || order.releases()).then_some(entry));
                return true;
            }
            // It comes before any access of the bursts to its location.
            Op::Settle { .. } => {
                let entry = self.entry([u64::MAX; 2], event, true);
                self.entries.push(entry);
                return true;
            }
            _ => return false,
        }
        self.time += 1;
        true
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
    fn walk(&self, (mut from, mut to): (u32, u32), thread: ThreadId, events: &mut Vec<Event>) {
        let (start, mut frames) = (events.len(), 0);
        while from != to {
            let [left, entered] = [from, to].map(|at| self.stacks[at as usize]);
            if left.depth >= entered.depth {
                (from, frames) = (left.caller, frames + 1);
            } else {
                events.push(Event { thread, pc: entered.pc, op: Op::Call });
                to = entered.caller;
            }
        }
        events.extend((frames > 0).then_some(Event { thread, pc: Pc(0), op: Op::Return { frames } }));
        events[start..].reverse();
    }

    /// Adds the events that are kept to `events`, and begins another fold.
    pub fn drain(&mut self, thread: ThreadId, events: &mut Vec<Event>) {
        for fence in self.entries.iter().map(|entry| entry.fence).chain([self.release_fence]) {
            self.fences.get_mut(fence as usize).into_iter().for_each(|fence| fence.is_pinned = true);
        }
        self.base = self.base.wrapping_add(self.entries.len() as u32);
        self.entries.extend(self.fences.drain(..).filter(|fence| fence.is_pinned));
        let timed = |(at, entry): (usize, &Entry)| entry.time << 16 | at as u32;
        let mut order: Vec<u32> = self.entries.iter().enumerate().map(timed).collect();
        order.sort();
        let mut stack = 0;
        for entry in order.into_iter().map(|timed| &self.entries[usize::from(timed as u16)]) {
            if entry.stack != stack {
                self.walk((std::mem::replace(&mut stack, entry.stack), entry.stack), thread, events);
            }
            events.push(entry.event);
        }
        self.walk((stack, self.stack), thread, events);
        self.entries.clear();
        self.callees.clear();
        self.stacks.clear();
        self.stacks.push(FIRST_STACK);
        (self.release_fence, self.has_new_read, self.stack, self.time) = (NONE, true, 0, 0);
    }
}
