//! Which tests to explore.

use clap::Args;

use super::test_list::Test;

const CHOOSING: &str = "Choosing tests";

/// The options of Rust's own test harness.
#[derive(Args, Default)]
#[command(about = None, long_about = None)]
pub struct Selection {
    /// Take each filter for a whole name
    #[arg(long, help_heading = CHOOSING)]
    pub exact: bool,
    /// Leave out the tests whose names hold this
    #[arg(long, value_name = "FILTER", help_heading = CHOOSING)]
    pub skip: Vec<String>,
    /// Explore only the tests that are marked #[ignore]
    #[arg(long, help_heading = CHOOSING)]
    pub ignored: bool,
    /// Explore those as well as the others
    #[arg(long, conflicts_with = "ignored", help_heading = CHOOSING)]
    pub include_ignored: bool,
    /// Print the names, and explore nothing
    #[arg(long, help_heading = CHOOSING)]
    pub list: bool,
}

impl Selection {
    pub(super) fn admits(&self, test: &Test, filters: &[String]) -> bool {
        let fits = |it: &String| if self.exact { test.name == *it } else { test.name.contains(it) };
        (filters.is_empty() || filters.iter().any(fits))
            && !self.skip.iter().any(fits)
            && (test.ignored.is_some() || !self.ignored)
    }
}
