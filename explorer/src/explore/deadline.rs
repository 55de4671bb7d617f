//! What the end of the time means for the executions that are under way.
//!
//! None is thrown away. Each gets a moment to end, and is then cut off and judged as far as it ran.

use std::time::Duration;

use super::campaign::Budget;

/// The least time to end that an execution gets, if the budget is not too small for that.
const SHORTEST_GRACE: Duration = Duration::from_secs(1);

/// When executions are cut off, counted from the start. `slowest` is the longest that one has taken,
/// if any has ended.
pub fn cut_off_after(budget: Budget, slowest: Option<Duration>) -> Option<Duration> {
    let time = budget.time?;
    let grace = match slowest {
        Some(slowest) => (2 * slowest).max(SHORTEST_GRACE).min(time / 2),
        None if budget.is_elastic => time,
        None => Duration::ZERO,
    };
    Some(time.saturating_add(grace))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_default_budget_waits_for_a_first_execution() {
        let seconds = |budget, slowest: Option<u64>| {
            cut_off_after(budget, slowest.map(Duration::from_secs)).map(|it| it.as_secs())
        };
        let given = Budget { is_elastic: false, ..Budget::default() };
        assert_eq!(seconds(Budget::default(), None), Some(20));
        assert_eq!(seconds(given, None), Some(10));
        assert_eq!([0, 2, 9].map(|slowest| seconds(given, Some(slowest))), [11, 14, 15].map(Some));
        assert_eq!(seconds(Budget { time: None, ..given }, None), None);
    }
}
