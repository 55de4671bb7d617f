//! What an execution reached, as features: each place in the code, and each pair of store site and
//! load site. An execution that reaches a rare feature is somewhere that others seldom go.

use rustc_hash::FxHashMap;

/// A feature that so many executions have reached is common for good.
const COMMON: u32 = 64;
/// Until then it is rare if at most one execution in this many has reached it, or no other.
const RARITY: u64 = 32;
const MOST_FEATURES: usize = 1 << 20;

/// Gathers the features of one job's executions, which come in order.
#[derive(Default)]
pub struct Features {
    reported: FxHashMap<u64, u32>,
}

impl Features {
    /// Takes in the features of an execution, and gives them. Those that are common for good may be left out.
    pub fn take(&mut self, reached: impl Iterator<Item = u64>) -> Vec<u64> {
        if self.reported.len() > MOST_FEATURES {
            self.reported.clear();
        }
        let is_news = |feature: &u64| {
            let count = self.reported.entry(*feature).or_default();
            *count = count.saturating_add(1);
            *count <= COMMON
        };
        reached.filter(is_news).collect()
    }
}

/// How many executions have reached each feature.
#[derive(Default)]
pub struct Census {
    executions: u64,
    counts: FxHashMap<u64, u32>,
}

impl Census {
    /// Takes in the next execution, and says whether it reached anything new or rare.
    pub fn add(&mut self, features: &[u64]) -> bool {
        self.executions += 1;
        let most = (self.executions / RARITY).clamp(1, COMMON.into()) as u32;
        let mut is_rare = false;
        for feature in features {
            if self.counts.len() < MOST_FEATURES || self.counts.contains_key(feature) {
                let count = self.counts.entry(*feature).or_default();
                *count = count.saturating_add(1);
                is_rare |= *count <= most;
            }
        }
        is_rare
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Which executions reach something rare, when `jobs` share them.
    fn rare(jobs: usize) -> Vec<u64> {
        let mut gatherers: Vec<Features> = (0..jobs).map(|_| Features::default()).collect();
        let mut census = Census::default();
        let is_rare = |&index: &u64| {
            let features = &mut gatherers[index as usize % jobs];
            let reached = [2, 100].into_iter().filter(|period| index % period == 0);
            census.add(&features.take(reached))
        };
        (0..10_000).filter(is_rare).collect()
    }

    #[test]
    fn a_feature_is_rare_until_it_has_been_seen_often_however_many_jobs_there_are() {
        assert_eq!(rare(1), Vec::from_iter((0..u64::from(COMMON)).map(|count| 100 * count)));
        assert_eq!(rare(1), rare(7));
    }
}
