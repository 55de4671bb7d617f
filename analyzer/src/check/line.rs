//! The shadow of one word: four records that are tested and changed as vectors, and a list for any more.
//!
//! A record has a thread, an epoch, a kind and some bytes, so accesses to neighbouring bytes merge. None is
//! dropped until a later access makes it redundant.

use c11trace_format::ThreadId;
use wide::{CmpEq, i32x4};

use super::clock::lane_of;
use super::detector::Accessor;
use super::verdict::AccessKind;

/// The fields of [`Record::who`].
const BYTES: i32 = 0xFF;
const KIND_SHIFT: i32 = 8;
const THREAD_SHIFT: i32 = 16;
/// The last record of a line that has a list stands for it. It has this in place of a thread, the kinds
/// and the bytes of all the list's, and the list's number for a time.
const LISTED: i32 = 0x7FFF;

const LANES: [i32x4; 4] = [
    i32x4::new([-1, 0, 0, 0]),
    i32x4::new([0, -1, 0, 0]),
    i32x4::new([0, 0, -1, 0]),
    i32x4::new([0, 0, 0, -1]),
];

/// By kind: the bits of its rivals' kinds, and all ones if it makes every earlier access redundant.
static RIVALS: [i32x4; 5] = {
    const fn of(kind: AccessKind) -> i32x4 {
        i32x4::new([(kind.rivals() as i32) << KIND_SHIFT; 4])
    }
    use AccessKind::{AtomicRead, AtomicWrite, Free, Read, Write};
    [of(Read), of(Write), of(AtomicRead), of(AtomicWrite), of(Free)]
};
static ERASES: [i32x4; 5] = {
    let (none, all) = (i32x4::new([0; 4]), i32x4::new([-1; 4]));
    [none, all, none, none, all]
};

/// Accesses of one kind by one thread in one epoch. One with no bytes is a vacancy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record {
    /// The thread, then the kind's bit, then a bit for each byte.
    who: i32,
    /// Any event of the epoch, up to the first access.
    time: u32,
}

impl Record {
    #[inline(always)]
    pub fn new(thread: ThreadId, kind: AccessKind, bytes: u8, time: u32) -> Self {
        let who = i32::from(thread.0) << THREAD_SHIFT | i32::from(kind.bit()) << KIND_SHIFT;
        Self { who: who | i32::from(bytes), time }
    }

    #[inline(always)]
    fn bytes(self) -> u8 {
        self.who as u8
    }

    #[inline(always)]
    fn kinds(self) -> u8 {
        (self.who >> KIND_SHIFT) as u8
    }

    /// Its thread and kind.
    #[inline(always)]
    fn tag(self) -> i32 {
        self.who & !BYTES
    }

    #[inline(always)]
    fn list(self) -> Option<usize> {
        (self.who >> THREAD_SHIFT == LISTED).then_some(self.time as usize)
    }

    #[inline(always)]
    fn thread(self) -> ThreadId {
        ThreadId((self.who >> THREAD_SHIFT) as u16)
    }

    #[inline(always)]
    fn is_before(self, by: Accessor<'_>) -> bool {
        by.knows(self.thread(), self.time)
    }
}

/// Any number of records, in order of thread and kind.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct List {
    records: Vec<Record>,
    /// For each kind, the bytes that its records have.
    bytes: [u8; 4],
}

impl List {
    pub fn records(&self) -> &[Record] {
        &self.records
    }

    /// Whether an access to these bytes races with any record.
    pub fn races(&self, by: Accessor<'_>, kind: AccessKind, bytes: u8) -> bool {
        let is_rival = |kinds: u8, theirs: u8| kinds & kind.rivals() != 0 && theirs & bytes != 0;
        self.bytes.iter().enumerate().any(|(kind, &theirs)| is_rival(1 << kind, theirs))
            && self.records.iter().any(|it| is_rival(it.kinds(), it.bytes()) && !it.is_before(by))
    }

    pub fn erase(&mut self, bytes: u8) {
        self.bytes.iter_mut().for_each(|theirs| *theirs &= !bytes);
        self.records.iter_mut().for_each(|record| record.who &= !i32::from(bytes));
        self.records.retain(|record| record.bytes() != 0);
    }

    /// Adds a record that is later than those like it.
    pub fn add(&mut self, record: Record) {
        self.bytes[record.kinds().trailing_zeros() as usize] |= record.bytes();
        let start = self.records.partition_point(|it| it.who < record.tag());
        let mut vacancy = None;
        for like in self.records[start..].iter_mut().take_while(|it| it.tag() == record.tag()) {
            like.who &= !i32::from(record.bytes());
            vacancy = vacancy.or((like.bytes() == 0).then_some(like));
        }
        match vacancy {
            Some(vacancy) => *vacancy = record,
            None => self.records.insert(start, record),
        }
    }

    pub fn footprint(&self) -> usize {
        size_of::<Self>() + self.records.capacity() * size_of::<Record>()
    }
}

/// The lists of all lines.
#[derive(Clone, Default)]
pub struct Lists {
    all: Vec<List>,
    unused: Vec<usize>,
    /// The records that they have room for.
    room: usize,
}

impl Lists {
    pub fn footprint(&self) -> usize {
        size_of_val(&self.all[..]) + self.room * size_of::<Record>()
    }

    /// Adds to the list that a record stands for, and gives the record that does so now.
    fn add(&mut self, head: Record, record: Record) -> Record {
        let list = &mut self.all[head.time as usize];
        self.room -= list.records.capacity();
        list.add(record);
        self.room += list.records.capacity();
        Record { who: head.who | record.who & ((1 << THREAD_SHIFT) - 1), ..head }
    }

    fn begin(&mut self) -> Record {
        let number = self.unused.pop().unwrap_or_else(|| {
            self.all.push(List::default());
            self.all.len() - 1
        });
        Record { who: LISTED << THREAD_SHIFT, time: number as u32 }
    }
}

#[derive(Clone, Copy, Default)]
#[repr(align(32))]
pub struct Line {
    who: i32x4,
    time: i32x4,
}

#[inline(always)]
fn is_zero(lanes: i32x4) -> i32x4 {
    lanes.cmp_eq(i32x4::ZERO)
}

impl Line {
    /// The lines of a block whose every word has these records.
    pub fn filled(records: &[Record], lists: &mut Lists) -> [Self; 8] {
        let mut fill = || {
            let mut line = Self::default();
            records.iter().for_each(|&record| line.add(record, None, lists));
            line
        };
        let first = fill();
        std::array::from_fn(|word| if word > 0 && first.has_list() { fill() } else { first })
    }

    #[inline(always)]
    fn get(&self, lane: usize) -> Record {
        Record {
            who: self.who.as_array_ref()[lane % 4],
            time: self.time.as_array_ref()[lane % 4] as u32,
        }
    }

    /// Writing only the lane would stall the wide loads that follow.
    #[inline(always)]
    fn set(&mut self, lane: usize, Record { who, time }: Record) {
        self.who = LANES[lane % 4].blend(i32x4::splat(who), self.who);
        self.time = LANES[lane % 4].blend(i32x4::splat(time as i32), self.time);
    }

    #[inline(always)]
    fn has_list(&self) -> bool {
        self.get(3).list().is_some()
    }

    /// The first rival of an access to these bytes that does not happen before it. It may stand for a list.
    #[inline(always)]
    fn unordered(&self, by: Accessor<'_>, kind: AccessKind, bytes: u8) -> Option<Record> {
        let is_harmless = is_zero(self.who & i32x4::splat(bytes.into()))
            | is_zero(self.who & RIVALS[kind as usize])
            | (self.who >> THREAD_SHIFT).cmp_eq(i32x4::splat(by.brief.thread.0.into()));
        let mut rivals = is_harmless.move_mask() ^ 0xF;
        while rivals != 0 {
            let rival = self.get(rivals.trailing_zeros() as usize);
            if rival.time >= by.clock.bound(lane_of(rival.thread())) {
                return Some(rival);
            }
            rivals &= rivals - 1;
        }
        None
    }

    /// Whether an access to these bytes races with any record.
    #[inline(always)]
    pub fn races(&self, by: Accessor<'_>, kind: AccessKind, bytes: u8, lists: &Lists) -> bool {
        let races =
            |rival: Record| rival.list().is_none_or(|it| lists.all[it].races(by, kind, bytes));
        self.unordered(by, kind, bytes).is_some_and(races)
    }

    /// Checks and keeps an access, and says whether it races.
    #[inline(always)]
    pub fn access(
        &mut self,
        by: Accessor<'_>,
        kind: AccessKind,
        bytes: u8,
        lists: &mut Lists,
    ) -> bool {
        !self.try_access(by, kind, bytes) && self.access_slowly(by, kind, bytes, lists)
    }

    /// Keeps an access that plainly races with nothing and finds room, and says whether it did.
    #[inline(always)]
    pub fn try_access(&mut self, by: Accessor<'_>, kind: AccessKind, bytes: u8) -> bool {
        self.unordered(by, kind, bytes).is_none()
            && self
                .try_add(Record::new(by.brief.thread, kind, bytes, by.epoch), ERASES[kind as usize])
    }

    #[inline(never)]
    fn access_slowly(
        &mut self,
        by: Accessor<'_>,
        kind: AccessKind,
        bytes: u8,
        lists: &mut Lists,
    ) -> bool {
        let races = self.races(by, kind, bytes, lists);
        if kind == AccessKind::Write {
            self.erase(bytes, lists);
        }
        self.add(Record::new(by.brief.thread, kind, bytes, by.epoch), Some(by), lists);
        races
    }

    /// Forgets all that was done to these bytes.
    #[inline(always)]
    pub fn erase(&mut self, bytes: u8, lists: &mut Lists) {
        if self.has_list() {
            self.erase_listed(bytes, lists);
        }
        self.who &= i32x4::splat(!i32::from(bytes));
    }

    #[inline(never)]
    fn erase_listed(&mut self, bytes: u8, lists: &mut Lists) {
        let head = self.get(3);
        if head.bytes() & bytes != 0 {
            lists.all[head.time as usize].erase(bytes);
        }
        if head.bytes() & !bytes == 0 {
            lists.unused.push(head.time as usize);
            self.set(3, Record { who: 0, time: 0 });
        }
    }

    /// Keeps an access in place of those like it and of those that it `erases`. Says whether there was room.
    #[inline(always)]
    fn try_add(&mut self, record: Record, erases: i32x4) -> bool {
        let is_like = (self.who & i32x4::splat(!BYTES)).cmp_eq(i32x4::splat(record.tag()));
        let who = self.who & !((is_like | erases) & i32x4::splat(record.bytes().into()));
        let (bytes, time) = (who & i32x4::splat(BYTES), i32x4::splat(record.time as i32));
        let fitting =
            (is_like & self.time.cmp_eq(time)).move_mask() | is_zero(bytes).move_mask() << 4;
        if fitting != 0 {
            let lane = LANES[fitting.trailing_zeros() as usize % 4];
            self.who = lane.blend(bytes | i32x4::splat(record.who), who);
            self.time = lane.blend(time, self.time);
        }
        fitting != 0
    }

    /// Keeps an access. Where there is no room, it stands for those of its kind that happen before it.
    pub fn add(&mut self, record: Record, by: Option<Accessor<'_>>, lists: &mut Lists) {
        if self.try_add(record, i32x4::ZERO) {
            return;
        }
        for lane in 0..4 {
            let other = self.get(lane);
            if other.kinds() == record.kinds() && by.is_some_and(|by| other.is_before(by)) {
                self.set(lane, Record { who: other.who & !i32::from(record.bytes()), ..other });
            }
        }
        if self.try_add(record, i32x4::ZERO) {
            return;
        }
        let mut head = self.get(3);
        if head.list().is_none() {
            let first = lists.begin();
            head = lists.add(first, head);
        }
        let oldest = (0..3).min_by_key(|&lane| self.get(lane).time).unwrap_or(0);
        self.set(3, lists.add(head, self.get(oldest)));
        self.set(oldest, Record { who: 0, time: 0 });
        self.try_add(record, i32x4::ZERO);
    }
}
