//! Finds a cheapest set that has a member in each of some sets, by branch and bound.

/// After this many branches the best set so far has to do. The first is found with no backtracking.
const MOST_BRANCHES: u32 = 2_000_000;

/// Members are indices into `costs`. No set may be empty. Ties go to the set found first.
pub fn cheapest(sets: &[Vec<usize>], costs: &[u32]) -> Vec<usize> {
    let mut sets = sets.to_vec();
    sets.iter_mut().for_each(|set| set.sort_by_key(|&member| (costs[member], member)));
    sets.sort_by_key(Vec::len);
    let mut search = Search {
        sets: &sets,
        costs,
        barred: vec![false; costs.len()],
        chosen: Vec::new(),
        best: (u32::MAX, Vec::new()),
        branches: 0,
    };
    search.extend(0);
    search.best.1
}

struct Search<'a> {
    sets: &'a [Vec<usize>],
    costs: &'a [u32],
    /// Members whose every use with the present choices has been tried.
    barred: Vec<bool>,
    chosen: Vec<usize>,
    best: (u32, Vec<usize>),
    branches: u32,
}

impl Search<'_> {
    fn extend(&mut self, cost: u32) {
        let is_met = |set: &&Vec<usize>| self.chosen.iter().any(|member| set.contains(member));
        let Some(unmet) = self.sets.iter().find(|set| !is_met(set)) else {
            self.best = (cost, self.chosen.clone());
            return;
        };
        let open: Vec<usize> = unmet.iter().copied().filter(|&it| !self.barred[it]).collect();
        for &member in &open {
            self.branches += 1;
            if cost + self.costs[member] >= self.best.0 || self.branches > MOST_BRANCHES {
                break;
            }
            self.chosen.push(member);
            self.extend(cost + self.costs[member]);
            self.chosen.pop();
            self.barred[member] = true;
        }
        open.into_iter().for_each(|member| self.barred[member] = false);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_trying_every_subset() {
        let costs = [100, 103, 101, 120, 100, 111];
        let members = |bits: u32| Vec::from_iter((0..6).filter(|at| bits >> at & 1 == 1));
        let cost = |set: &[usize]| set.iter().map(|&member| costs[member]).sum::<u32>();
        for code in (0..63u32.pow(4)).step_by(4999) {
            let sets = [0, 1, 2, 3].map(|digit| members(code / 63u32.pow(digit) % 63 + 1));
            let covers =
                |it: &Vec<usize>| sets.iter().all(|set| set.iter().any(|m| it.contains(m)));
            let found = cheapest(&sets, &costs);
            assert!(covers(&found), "{sets:?}");
            assert_eq!(
                Some(cost(&found)),
                (0..64).map(members).filter(covers).map(|it| cost(&it)).min()
            );
        }
    }
}
