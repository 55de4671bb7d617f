//! What the end of the time means for the executions that are under way.
//!
//! None is thrown away. Each gets a moment to end, and is then cut off and judged as far as it ran.

use std::time::Duration;

use super::campaign::{Budget, Stretch};

/// The least time to end that an execution gets, if the budget is not too small for that.
const SHORTEST_GRACE: Duration = Duration::from_secs(1);

/// The least time for following up findings, and the most that an exploration gives up for that.
const SHORTEST_FOLLOW_UP: Duration = Duration::from_secs(1);
const LONGEST_RESERVE: Duration = Duration::from_secs(8);

/// How long the findings may be followed up unasked, if the budget is a time alone.
pub fn follow_up_time(budget: Budget) -> Option<Duration> {
    budget.time.filter(|_| budget.runs.is_none()).map(|time| (time / 4).max(SHORTEST_FOLLOW_UP))
}

/// When no more executions are started, counted from the start. A finding leaves room for its follow-up.
pub fn last_start(budget: Budget, has_finding: bool) -> Option<Duration> {
    let reserve = |time: Duration| (time / 4).min(LONGEST_RESERVE);
    budget
        .time
        .map(|time| if has_finding && budget.runs.is_none() { time - reserve(time) } else { time })
}

/// Whether another execution is worth starting after one that took so long. A stress test gets just one.
pub fn has_room(budget: Budget, elapsed: Duration, quickest: Duration) -> bool {
    budget.stretch != Stretch::Endless || budget.time.is_none_or(|time| elapsed + quickest <= time)
}

/// When executions are cut off, counted from the start. `slowest` is the longest that one has taken,
/// if any has ended.
pub fn cut_off_after(budget: Budget, slowest: Option<Duration>) -> Option<Duration> {
    let time = budget.time?;
    let grace = match slowest {
        Some(slowest) => (2 * slowest).max(SHORTEST_GRACE).min(time / 2),
        None if budget.stretch == Stretch::Endless => return None,
        None if budget.stretch == Stretch::Double => time,
        None => Duration::ZERO,
    };
    Some(time.saturating_add(grace))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_budget_stretches_only_for_a_first_execution() {
        let seconds = |budget, slowest: Option<u64>| {
            cut_off_after(budget, slowest.map(Duration::from_secs)).map(|it| it.as_secs())
        };
        let given = Budget { stretch: Stretch::None, ..Budget::default() };
        assert_eq!(seconds(Budget::default(), None), Some(20));
        assert_eq!(seconds(given, None), Some(10));
        let endless = Budget { stretch: Stretch::Endless, ..given };
        assert_eq!((seconds(endless, None), seconds(endless, Some(2))), (None, Some(14)));
        assert_eq!([0, 2, 9].map(|slowest| seconds(given, Some(slowest))), [11, 14, 15].map(Some));
        assert_eq!(seconds(Budget { time: None, ..given }, None), None);
    }
}
