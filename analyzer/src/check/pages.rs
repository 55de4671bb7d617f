//! The pages of shadow memory by their numbers. It is looked up for every access.

use std::collections::BTreeSet;
use std::ops::Range;

use rustc_hash::FxHashMap;

use super::page::Page;

#[derive(Clone)]
pub struct Pages {
    list: Vec<(u64, Page)>,
    places: FxHashMap<u64, u32>,
    /// The keys of `places`, in order.
    numbers: BTreeSet<u64>,
    /// Guesses at `places` by the low bits of a number, at a third of the cost. Its length is a power of two.
    guesses: Vec<u32>,
}

impl Default for Pages {
    fn default() -> Self {
        let (list, places, numbers) = Default::default();
        Self { list, places, numbers, guesses: vec![0; 64] }
    }
}

impl Pages {
    pub fn len(&self) -> usize {
        self.list.len()
    }

    /// Stacks and heaps start at round addresses, so higher bits are mixed in.
    #[inline(always)]
    fn guess(&self, number: u64) -> usize {
        (number ^ number >> 13 ^ number >> 28) as usize & (self.guesses.len() - 1)
    }

    /// The page, if it is found at the first try.
    #[inline(always)]
    pub fn guessed(&self, number: u64) -> Option<&Page> {
        let (found, page) = self.list.get(self.guesses[self.guess(number)] as usize)?;
        (*found == number).then_some(page)
    }

    #[inline(always)]
    pub fn get(&mut self, number: u64) -> Option<&mut Page> {
        self.place(number).and_then(|place| self.at(place))
    }

    /// Where a page is kept, until any is removed.
    #[inline(always)]
    pub fn place(&mut self, number: u64) -> Option<usize> {
        let guess = self.guess(number);
        let at = self.guesses[guess] as usize;
        let is_right = self.list.get(at).is_some_and(|&(found, _)| found == number);
        if is_right { Some(at) } else { self.look_up(number, guess) }
    }

    #[inline(always)]
    pub fn at(&mut self, place: usize) -> Option<&mut Page> {
        self.list.get_mut(place).map(|(_, page)| page)
    }

    #[inline(never)]
    fn look_up(&mut self, number: u64, guess: usize) -> Option<usize> {
        self.guesses[guess] = *self.places.get(&number)?;
        Some(self.guesses[guess] as usize)
    }

    /// Adds one that is not there.
    pub fn add(&mut self, number: u64, page: Page) {
        if self.guesses.len() < 4 * self.list.len() {
            self.guesses = vec![0; 4 * self.guesses.len()];
        }
        self.places.insert(number, self.list.len() as u32);
        self.numbers.insert(number);
        self.list.push((number, page));
    }

    pub fn remove(&mut self, number: u64) -> Option<Page> {
        let at = self.places.remove(&number)?;
        self.numbers.remove(&number);
        let (_, page) = self.list.swap_remove(at as usize);
        if let Some(&(moved, _)) = self.list.get(at as usize) {
            self.places.insert(moved, at);
        }
        Some(page)
    }

    /// The numbers of those that are there, in order.
    pub fn among(&self, numbers: Range<u64>) -> Vec<u64> {
        self.numbers.range(numbers).copied().collect()
    }
}
