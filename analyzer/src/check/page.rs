//! The shadow of a kilobyte, in room that follows what has been done to it.
//!
//! Only the cells that were touched apart have a place, and one more stands for all the rest. Every
//! place is as wide as the fullest cell needs, up to a few records; a fuller cell moves to a list.

use c11trace_format::Span;

use super::cell::{Cell, List, Record};

pub const CELL_BYTES: u64 = 8;
const CELLS: usize = 128;
pub const PAGE_BYTES: u64 = CELL_BYTES * CELLS as u64;

/// A page with more cells than this gives each a place, which is then found without counting.
const MOST_SPARSE: u32 = 24;
const WIDEST: usize = 4;
/// The place that stands for the cells that have none.
const REST: usize = 0;

/// What is done to a cell, given its address and the bytes concerned. It gives back a record for
/// which it found no vacancy.
pub trait Touch: FnMut(Cell<'_>, u64, u8) -> Option<Record> {}
impl<T: FnMut(Cell<'_>, u64, u8) -> Option<Record>> Touch for T {}

/// Where a record is, for as long as the [layout](Pool::layout) stays.
#[derive(Clone, Copy, Default)]
pub struct Whereabouts {
    pub is_listed: bool,
    /// The number of its list, or else its page's place among the pages.
    pub owner: u32,
    pub index: u32,
}

/// What the pages of a shard share.
#[derive(Clone, Default)]
pub struct Pool {
    lists: Vec<List>,
    unused: Vec<usize>,
    /// The bytes of the records in all pages, and in all lists.
    records: usize,
    pub listed: usize,
    /// Changes whenever a record moves to where another cell's was.
    pub layout: u64,
}

impl Pool {
    pub fn footprint(&self) -> usize {
        self.records + self.listed + self.lists.len() * size_of::<List>()
    }

    fn keep(&mut self, list: List) -> Record {
        let at = self.unused.pop().unwrap_or_else(|| {
            self.lists.push(List::default());
            self.lists.len() - 1
        });
        self.listed += list.footprint();
        self.lists[at] = list;
        Record::link(at)
    }

    #[inline(always)]
    pub fn record(&mut self, list: usize, index: usize) -> Option<&mut Record> {
        self.lists.get_mut(list)?.record(index)
    }

    fn take(&mut self, at: usize) -> List {
        self.layout += 1;
        self.unused.push(at);
        self.listed -= self.lists[at].footprint();
        std::mem::take(&mut self.lists[at])
    }
}

#[derive(Clone)]
pub struct Page {
    /// A bit for each cell that has a place. They follow [`REST`] in order.
    present: u128,
    /// Records in each place.
    width: usize,
    records: Vec<Record>,
}

impl Page {
    /// A page whose every cell has these records.
    pub fn filled(records: &[Record], pool: &mut Pool) -> Self {
        let mut page = Self { present: 0, width: 1, records: Vec::new() };
        page.grow_to(1, pool);
        for (at, &record) in records.iter().enumerate() {
            if at < page.width && page.records[0].linked().is_none() {
                page.records[at] = record;
            } else {
                page.add(REST, record, pool);
            }
        }
        page
    }

    /// Loads a cell, if that takes no counting.
    #[inline(always)]
    pub fn warm(&self, cell: usize) -> u8 {
        self.records[if self.present == u128::MAX { (cell + 1) * self.width } else { 0 }].bytes
    }

    #[inline(always)]
    fn place_of(&self, cell: usize) -> Option<usize> {
        if self.present == u128::MAX {
            return Some(cell + 1);
        }
        let (low, high) = (self.present as u64, (self.present >> 64) as u64);
        let (word, before) = if cell < 64 { (low, 0) } else { (high, low.count_ones()) };
        let up_to_cell = word << (63 - cell % 64);
        (up_to_cell >> 63 != 0).then(|| (before + up_to_cell.count_ones()) as usize)
    }

    /// Of the record at `index` in the cell at an address. `page` is this one's place among the pages.
    pub fn whereabouts(&self, page: usize, address: u64, index: usize) -> Option<Whereabouts> {
        let start = self.place_of((address / CELL_BYTES) as usize % CELLS)? * self.width;
        Some(match self.records[start].linked() {
            Some(list) => Whereabouts { is_listed: true, owner: list as u32, index: index as u32 },
            None => {
                Whereabouts { is_listed: false, owner: page as u32, index: (start + index) as u32 }
            }
        })
        .filter(|it| it.is_listed || index < self.width)
    }

    #[inline(always)]
    pub fn record(&mut self, index: usize) -> Option<&mut Record> {
        self.records.get_mut(index)
    }

    /// Whether the cells of a span in it have no record of these kinds, as a set of bits.
    #[inline(always)]
    pub fn lacks(&self, span: Span, kinds: u8, pool: &Pool) -> bool {
        (span.address / CELL_BYTES..span.end().div_ceil(CELL_BYTES)).all(|cell| {
            let place = self.place_of(cell as usize % CELLS).unwrap_or(REST);
            let place = &self.records[place * self.width..][..self.width];
            let records = place[0].linked().map_or(place, |list| pool.lists[list].records());
            records.len() <= WIDEST
                && records.iter().all(|it| it.bytes == 0 || it.kind_bit() & kinds == 0)
        })
    }

    /// Touches the cell at `base`. `erases` says that little will be left of what the bytes held.
    #[inline(always)]
    pub fn visit(
        &mut self,
        (base, bytes): (u64, u8),
        erases: bool,
        pool: &mut Pool,
        touch: &mut impl Touch,
    ) {
        let cell = (base / CELL_BYTES) as usize % CELLS;
        let place = self.place_of(cell).unwrap_or_else(|| self.make_place(cell, pool));
        self.visit_place(place, (base, bytes), erases, pool, touch);
    }

    /// Touches every byte of the page at `start`.
    pub fn visit_all(&mut self, start: u64, erases: bool, pool: &mut Pool, touch: &mut impl Touch) {
        let first_absent = self.present.trailing_ones();
        let (mut cells, mut last) = (self.present | 1u128.unbounded_shl(first_absent), REST);
        while cells != 0 {
            let cell = cells.trailing_zeros();
            cells &= cells - 1;
            last += usize::from(cell != first_absent);
            let place = if cell == first_absent { REST } else { last };
            let base = start + u64::from(cell) * CELL_BYTES;
            self.visit_place(place, (base, u8::MAX), erases, pool, touch);
        }
    }

    #[inline(always)]
    fn visit_place(
        &mut self,
        place: usize,
        (base, bytes): (u64, u8),
        erases: bool,
        pool: &mut Pool,
        touch: &mut impl Touch,
    ) {
        let records = &mut self.records[place * self.width..][..self.width];
        let list = records[0].linked();
        let cell = match list {
            None => Cell { loose: records.len(), records },
            Some(list) => pool.lists[list].cell(),
        };
        if let Some(record) = touch(cell, base, bytes) {
            self.add(place, record, pool);
        }
        if let (true, Some(list)) = (erases && bytes == u8::MAX, list) {
            self.take_back(place, list, pool);
        }
    }

    /// The records that every cell has, if they are all alike.
    pub fn common(&self, pool: &Pool) -> Option<List> {
        fn live<'a>(place: &'a [Record], pool: &'a Pool) -> impl Iterator<Item = &'a Record> {
            let records = place[0].linked().map_or(place, |list| pool.lists[list].records());
            records.iter().filter(|record| record.bytes != 0)
        }
        let mut places = self.records.chunks(self.width).skip((self.present == u128::MAX).into());
        let first = places.next()?;
        places.all(|place| live(place, pool).eq(live(first, pool))).then(|| {
            let mut list = List::default();
            live(first, pool).for_each(|&record| list.add(record));
            list
        })
    }

    pub fn discard(self, pool: &mut Pool) {
        pool.layout += 1;
        pool.records -= self.records.capacity() * size_of::<Record>();
        for list in self.records.iter().step_by(self.width).filter_map(|record| record.linked()) {
            pool.take(list);
        }
    }

    /// Gives a cell of a sparse page the place that it lacks.
    #[inline(never)]
    fn make_place(&mut self, cell: usize, pool: &mut Pool) -> usize {
        pool.layout += 1;
        let (bit, width) = (1 << cell, self.width);
        let place = 1 + (self.present & (bit - 1)).count_ones() as usize;
        let length = self.records.len();
        if length > MOST_SPARSE as usize * width {
            self.spread(pool);
            return cell + 1;
        }
        self.present |= bit;
        self.grow_to(length + width, pool);
        self.records.copy_within(place * width..length, (place + 1) * width);
        self.copy_rest(place, pool);
        place
    }

    /// Gives every cell a place.
    fn spread(&mut self, pool: &mut Pool) {
        let (width, mut from) = (self.width, self.present.count_ones() as usize);
        self.grow_to((CELLS + 1) * width, pool);
        for cell in (0..CELLS).rev() {
            if self.present >> cell & 1 == 0 {
                self.copy_rest(cell + 1, pool);
            } else {
                self.records.copy_within(from * width..(from + 1) * width, (cell + 1) * width);
                from -= 1;
            }
        }
        self.present = u128::MAX;
    }

    #[inline(always)]
    fn copy_rest(&mut self, place: usize, pool: &mut Pool) {
        self.records.copy_within(..self.width, place * self.width);
        if let Some(list) = self.records[REST].linked() {
            self.records[place * self.width] = pool.keep(pool.lists[list].clone());
        }
    }

    fn grow_to(&mut self, length: usize, pool: &mut Pool) {
        let room = self.records.capacity();
        self.records.reserve(length - self.records.len());
        self.records.resize(length, Record::VACANT);
        pool.records += (self.records.capacity() - room) * size_of::<Record>();
    }

    /// Adds a record to a place that has no vacancy.
    #[inline(never)]
    fn add(&mut self, place: usize, record: Record, pool: &mut Pool) {
        let (width, at) = (self.width, place * self.width);
        if let Some(list) = self.records[at].linked() {
            let list = &mut pool.lists[list];
            pool.listed -= list.footprint();
            list.add(record);
            pool.listed += list.footprint();
        } else if width < WIDEST {
            self.widen(pool);
            self.records[2 * at + width] = record;
        } else {
            let mut list = List::default();
            for kept in &mut self.records[at..at + width] {
                list.add(std::mem::replace(kept, Record::VACANT));
            }
            list.add(record);
            self.records[at] = pool.keep(list);
        }
    }

    fn widen(&mut self, pool: &mut Pool) {
        pool.layout += 1;
        let mut wider = vec![Record::VACANT; 2 * self.records.len()];
        for (new, old) in wider.chunks_mut(2 * self.width).zip(self.records.chunks(self.width)) {
            // A place that can be widened has one record or two.
            (new[0], new[old.len() - 1]) = (old[0], old[old.len() - 1]);
        }
        pool.records += wider.capacity() * size_of::<Record>();
        pool.records -= self.records.capacity() * size_of::<Record>();
        (self.records, self.width) = (wider, 2 * self.width);
    }

    /// Moves a list's records back to their place, if they now fit.
    #[inline(never)]
    fn take_back(&mut self, place: usize, list: usize, pool: &mut Pool) {
        pool.lists[list].sweep();
        if pool.lists[list].records().len() <= self.width {
            let (list, place) = (pool.take(list), &mut self.records[place * self.width..]);
            place[0] = Record::VACANT;
            place[..list.records().len()].copy_from_slice(list.records());
        }
    }
}
