//! A table that grows without moving its items, and so never needs room for them twice.

use std::ops::{Index, IndexMut};

const CHUNK: usize = 1024;

#[derive(Clone, Debug)]
pub struct Slab<T> {
    chunks: Vec<Vec<T>>,
    length: u32,
    unused: Vec<u32>,
}

impl<T> Default for Slab<T> {
    fn default() -> Self {
        Self { chunks: Vec::new(), length: 0, unused: Vec::new() }
    }
}

impl<T> Slab<T> {
    /// Gives the item a number that was given back, or else the next one.
    #[inline(always)]
    pub fn add(&mut self, item: T) -> u32 {
        if let Some(unused) = self.unused.pop() {
            self[unused] = item;
            return unused;
        }
        if (self.length as usize).is_multiple_of(CHUNK) {
            self.chunks.push(Vec::with_capacity(CHUNK));
        }
        self.chunks[self.length as usize / CHUNK].push(item);
        self.length += 1;
        self.length - 1
    }

    /// The item stays until its number is given again.
    pub fn give_back(&mut self, number: u32) {
        self.unused.push(number);
    }
}

impl<T> Index<u32> for Slab<T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, number: u32) -> &T {
        &self.chunks[number as usize / CHUNK][number as usize % CHUNK]
    }
}

impl<T> IndexMut<u32> for Slab<T> {
    #[inline(always)]
    fn index_mut(&mut self, number: u32) -> &mut T {
        &mut self.chunks[number as usize / CHUNK][number as usize % CHUNK]
    }
}

/// Adds to a list that may come to have millions. Room that is not used costs nothing, and copies do.
#[inline(always)]
pub fn push_sparing_copies<T>(items: &mut Vec<T>, item: T) {
    if items.len() == items.capacity() && items.len() >= 4 * CHUNK {
        items.reserve_exact(15 * items.len().min(1 << 20));
    }
    items.push(item);
}
