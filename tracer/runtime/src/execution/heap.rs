//! The program's heap. It adds no ordering, and its addresses depend only on the execution.
//!
//! A freed block keeps its contents, so that a use after free behaves as the program hoped and is
//! reported from the trace. Some executions hold freed blocks back, and others reuse them at once.

use std::collections::VecDeque;

use c11trace_format::{Op, Pc, Span, options};

use super::Entry;
use crate::platform::global::Local;
use crate::platform::pointer::Ptr;
use crate::platform::region::{Region, class_of, layout};

/// The bytes of freed blocks that are held back.
const HELD_BYTES: u64 = 2 << 20;
/// Under an exhaustive search each thread allocates from lanes of its own, and nothing is reused.
pub const LANES: usize = 2048;
const LANE_BYTES: u64 = 32 << 20;
/// The atomics in a block of this size end as it is freed, and do not wait for its next use, which may
/// never come. A use after free shows either way.
const SELDOM_REUSED: u64 = 16 << 10;
const HEADER: u64 = 16;
const LIVE: u16 = 0xA110;
const FREED: u16 = 0xF4EE;

/// What precedes each block.
#[derive(Clone, Copy)]
#[repr(C)]
struct Header {
    /// The start of its room in the region. The region overwrites it once it has the room back.
    start: u64,
    size_low: u32,
    size_high: u8,
    alignment_log: u8,
    state: u16,
}

impl Header {
    fn of(block: u64) -> Ptr<Self> {
        Ptr::at(block - HEADER)
    }

    /// Even an empty block has a byte, by which a second free shows.
    fn size(self) -> u64 {
        (u64::from(self.size_high) << 32 | u64::from(self.size_low)).max(1)
    }

    fn room(self) -> u64 {
        self.size() + (1 << self.alignment_log)
    }
}

struct Heap {
    region: Region,
    holds: bool,
    held: VecDeque<Header>,
    held_bytes: u64,
    lanes: Lanes,
}

struct Lanes {
    /// The one in use, if any is. Lane 0 is the region itself.
    current: Option<usize>,
    /// Where they are, once any has been needed, and the bytes taken from each.
    start: u64,
    used: Vec<u64>,
    has_overflowed: bool,
}

impl Heap {
    /// Room for a block, and whether it is all zeros.
    #[inline]
    fn take(&mut self, room: u64) -> Option<(u64, bool)> {
        let lane = self.lanes.current.filter(|&lane| lane > 0);
        lane.and_then(|lane| self.take_from_lane(lane, room)).or_else(|| self.region.take(room))
    }

    #[cold]
    fn take_from_lane(&mut self, lane: usize, room: u64) -> Option<(u64, bool)> {
        let lanes = &mut self.lanes;
        lanes.used.resize(lanes.used.len().max(lane + 1), 0);
        let (offset, size) = (lanes.used[lane], class_of(room.min(LANE_BYTES)).1.max(room));
        if lanes.start == 0 || size > LANE_BYTES - offset {
            lanes.has_overflowed = true;
            return None;
        }
        lanes.used[lane] += size;
        Some((lanes.start + lane as u64 * LANE_BYTES + offset, true))
    }
}

/// Libraries allocate before there is an execution.
static HEAP: Local<Heap> = Local::new(Heap {
    region: Region::new(layout::HEAP, 256 << 30),
    holds: false,
    held: VecDeque::new(),
    held_bytes: 0,
    lanes: Lanes { current: None, start: 0, used: Vec::new(), has_overflowed: false },
});

/// Reserves its addresses ahead of need, which each execution would otherwise do.
pub fn prepare() {
    HEAP.with(|heap| heap.region.prepare());
}

/// `holds_if_free` says whether freed blocks are held back, if the option leaves that open.
pub fn set_policy(policy: options::Heap, holds_if_free: bool) {
    let holds = policy == options::Heap::Hold || (policy == options::Heap::Auto && holds_if_free);
    HEAP.with(|heap| heap.holds = holds);
}

/// Says where the next blocks come from. While it is a lane, freed blocks stay unused.
pub fn use_lane(lane: Option<usize>) {
    HEAP.with(|heap| {
        if lane.is_some() && heap.lanes.start == 0 {
            let all = heap.region.take(LANES as u64 * LANE_BYTES);
            heap.lanes.start = all.map_or(0, |(start, _)| start);
        }
        heap.lanes.current = lane;
    });
}

/// Whether a block had to come from the common heap, where its address depends on the interleaving.
pub fn has_overflowed_a_lane() -> bool {
    HEAP.with(|heap| heap.lanes.has_overflowed)
}

/// The addresses that have been in use.
pub fn extent() -> std::ops::Range<u64> {
    HEAP.with(|heap| heap.region.used())
}

/// A new block. `alignment` is a power of two.
pub fn allocate(size: usize, alignment: usize, zeroed: bool) -> Option<Span> {
    let alignment = (alignment as u64).max(HEADER);
    let (start, fresh) =
        HEAP.with(|heap| heap.take((size as u64).max(1).checked_add(alignment)?))?;
    let block = (start + HEADER).next_multiple_of(alignment);
    let (size_low, size_high) = (size as u32, (size >> 32) as u8);
    let header =
        Header { start, size_low, size_high, alignment_log: alignment.ilog2() as u8, state: LIVE };
    Header::of(block).write(header);
    if zeroed && !fresh {
        Ptr::<u8>::at(block).fill(0, size);
    }
    Some(Span::new(block, header.size()))
}

/// The bytes of a block, live or freed. `None` if no block starts there.
pub fn find(block: u64) -> Option<Span> {
    let is_ours = block.is_multiple_of(HEADER)
        && HEAP.with(|heap| heap.region.contains(block.wrapping_sub(HEADER)));
    let header = is_ours.then(|| Header::of(block).read())?;
    matches!(header.state, LIVE | FREED).then(|| Span::new(block, header.size()))
}

/// Grows a live block in place, if it has the room and is too large to be worth moving.
pub fn grow(block: u64, size: usize) -> bool {
    let old = Header::of(block).read();
    let new = Header { size_low: size as u32, size_high: (size >> 32) as u8, ..old };
    let fits = new.size() == size as u64
        && new.size() >= old.size()
        && class_of(new.room()) == class_of(old.room());
    let grows = old.state == LIVE && size > 1024 && fits;
    if grows {
        Header::of(block).write(new);
    }
    grows
}

/// Frees a block that [`find`] knows, unless it is free already.
pub fn free(block: u64) {
    let header = Header::of(block).read();
    if header.state != LIVE {
        return;
    }
    Header::of(block).write(Header { state: FREED, ..header });
    HEAP.with(|heap| {
        if heap.lanes.current.is_some() {
            return;
        }
        if !heap.holds {
            return heap.region.give(header.start, header.room());
        }
        while heap.held_bytes > HELD_BYTES
            && let Some(oldest) = heap.held.pop_front()
        {
            heap.held_bytes -= oldest.room();
            heap.region.give(oldest.start, oldest.room());
        }
        heap.held_bytes += header.room();
        heap.held.push_back(header);
    });
}

impl Entry {
    /// The program's own allocations write their blocks, as the objects there begin to live only then.
    pub fn allocated(&mut self, pc: Pc, span: Span) {
        self.end_locations(span);
        self.end_benign_races(span);
        self.filter.forget();
        self.notice_heap_use(pc);
        self.record(pc, Op::Alloc(span));
        // What a lone thread does happens before all that later ones do.
        if self.threads.live > 1 && !self.ignores_access(true) && self.program_site().is_some() {
            self.record(pc, Op::Write(span));
        }
    }

    pub fn freed(&mut self, pc: Pc, span: Span, library: bool) {
        if span.size >= SELDOM_REUSED {
            self.end_locations(span);
        }
        self.filter.forget();
        self.notice_heap_use(pc);
        if !self.ignores_access(true) {
            self.record(pc, Op::Free { span, library });
        }
    }
}
