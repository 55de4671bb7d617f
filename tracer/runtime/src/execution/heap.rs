//! The program's heap. It adds no ordering, and its addresses depend only on the execution.
//!
//! A freed block keeps its contents, so that a use after free behaves as the program hoped and is
//! reported from the trace. Some executions keep freed blocks in quarantine, and others reuse them at once.

use std::collections::VecDeque;
use std::ops::Range;

use c11trace_format::{Span, options};

use crate::platform::pointer::Ptr;
use crate::platform::region::{Region, class_of, layout};

/// The bytes of freed blocks in quarantine.
const QUARANTINE_BYTES: u64 = 2 << 20;
/// Under an exhaustive search each thread allocates from lanes of its own, and nothing is reused.
pub const LANES: usize = 2048;
const LANE_BYTES: u64 = 32 << 20;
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
        // SAFETY: the region has room for one before each address that it contains.
        unsafe { Ptr::at(block - HEADER) }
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
    quarantines: bool,
    quarantine: VecDeque<Header>,
    quarantined_bytes: u64,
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

local! {
    /// Libraries allocate before there is an execution.
    unsafe static HEAP: Heap = Heap {
        region: Region::new(layout::HEAP, 256 << 30),
        quarantines: false,
        quarantine: VecDeque::new(),
        quarantined_bytes: 0,
        lanes: Lanes { current: None, start: 0, used: Vec::new(), has_overflowed: false },
    };
}

/// Reserves its addresses ahead of need, which each execution would otherwise do.
pub fn prepare() {
    HEAP.with(|heap| heap.region.prepare());
}

/// `if_auto` says whether freed blocks go into quarantine, if the option leaves that open.
pub fn set_policy(policy: options::Heap, if_auto: bool) {
    let quarantines = policy == options::Heap::Hold || (policy == options::Heap::Auto && if_auto);
    HEAP.with(|heap| heap.quarantines = quarantines);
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

/// The name of the thread whose lane is in use. Each has two.
pub fn lane_owner() -> Option<usize> {
    HEAP.with(|heap| heap.lanes.current.map(|lane| lane / 2))
}

/// Whether a block had to come from the common heap, where its address depends on the interleaving.
pub fn has_overflowed_a_lane() -> bool {
    // A crash within the heap leaves it borrowed.
    HEAP.try_borrow().is_ok_and(|heap| heap.lanes.has_overflowed)
}

/// The addresses that have been in use.
pub fn extent() -> Range<u64> {
    HEAP.with(|heap| heap.region.used())
}

/// The same, without what is unused of the lanes.
pub fn used() -> Vec<Range<u64>> {
    HEAP.with(|Heap { region, lanes, .. }| {
        let (all, lane) = (region.used(), |number: usize| lanes.start + number as u64 * LANE_BYTES);
        if lanes.start == 0 {
            return vec![all];
        }
        let in_lanes = lanes.used.iter().enumerate().map(|(at, used)| lane(at)..lane(at) + used);
        in_lanes.chain([all.start..lanes.start, lane(LANES)..all.end]).collect()
    })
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
        Header::of(block).add(1).cast::<u8>().fill(0, size);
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
        if !heap.quarantines {
            return heap.region.give(header.start, header.room());
        }
        while heap.quarantined_bytes > QUARANTINE_BYTES
            && let Some(oldest) = heap.quarantine.pop_front()
        {
            heap.quarantined_bytes -= oldest.room();
            heap.region.give(oldest.start, oldest.room());
        }
        heap.quarantined_bytes += header.room();
        heap.quarantine.push_back(header);
    });
}
