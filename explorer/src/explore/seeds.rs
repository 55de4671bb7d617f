//! Which seed each execution has, also when several machines share the work.

use std::hash::{BuildHasher, RandomState};
use std::str::FromStr;

/// One of several equal shares of the seeds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shard {
    /// From 1.
    pub number: u32,
    /// How many shares there are.
    pub of: u32,
}

impl Default for Shard {
    fn default() -> Self {
        Self { number: 1, of: 1 }
    }
}

impl FromStr for Shard {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = |(number, of): (&str, &str)| {
            Some(Self { number: number.parse().ok()?, of: of.parse().ok()? })
        };
        (text.split_once('/').and_then(parse))
            .filter(|shard| (1..=shard.of).contains(&shard.number))
            .ok_or("expected I/N with I from 1 to N, such as 2/8")
    }
}

/// The seeds of an exploration.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seeds {
    /// The value of `--seed` that gives them again.
    pub base: u64,
    /// The share of them that this machine takes.
    pub shard: Shard,
}

impl Seeds {
    /// A base that is drawn is a multiple of the number of shards, so that shards which draw
    /// different ones still share no seed. It is short enough to type, and for any JSON reader.
    pub fn new(base: Option<u64>, shard: Shard) -> Self {
        let draw = || (RandomState::new().hash_one(()) >> 34).next_multiple_of(shard.of.into());
        Self { base: base.unwrap_or_else(draw), shard }
    }

    /// The seed of the execution with this index.
    pub fn nth(self, index: u64) -> u64 {
        let offset = index.wrapping_mul(self.shard.of.into());
        self.base.wrapping_add(offset).wrapping_add(u64::from(self.shard.number - 1))
    }

    /// The same sequence without its first `count`.
    pub fn skipping(self, count: u64) -> Self {
        Self { base: self.base.wrapping_add(count.wrapping_mul(self.shard.of.into())), ..self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shards_together_take_each_seed_once() {
        let shard = |number| Seeds::new(Some(10), Shard { number, of: 3 });
        let mut seeds: Vec<u64> =
            (1..=3).flat_map(|number| (0..4).map(move |at| shard(number).nth(at))).collect();
        seeds.sort_unstable();
        assert_eq!(seeds, Vec::from_iter(10..22));
    }

    #[test]
    fn shards_that_draw_their_own_bases_cannot_meet() {
        for number in 1..=7 {
            assert_eq!(Seeds::new(None, Shard { number, of: 7 }).nth(5) % 7, u64::from(number - 1));
        }
    }
}
