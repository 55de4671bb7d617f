//! A line of progress on stderr, drawn only on a terminal and wiped when the work is done, and
//! word of each finding as it is first seen.

use std::cell::RefCell;
use std::io::{self, Write};
use std::path::Path;

use c11trace_analyzer::{Report, printable};
use c11trace_explorer::Progress;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

const STEPS: u64 = 1000;
const MOST_SITES: usize = 4;

/// A finding in a few lines, which are enough to act on if its report never comes.
pub fn first_sight(report: &Report, trace: Option<&Path>) -> String {
    let sites = report.sites.iter().take(MOST_SITES);
    let places =
        sites.filter_map(|site| Some(format!("  {} {}", site.label, site.stack.user_frame()?)));
    let trace = trace.map(|path| format!("  trace: {}", path.display()));
    let lines = std::iter::once(format!("found: {}", report.title)).chain(places).chain(trace);
    lines.map(|line| printable(&line)).collect::<Vec<_>>().join("\n")
}

#[derive(Default)]
pub struct ProgressLine(RefCell<Option<ProgressBar>>);

impl Progress for ProgressLine {
    fn show(&self, activity: &'static str, share: f64, message: String) {
        let mut bar = self.0.borrow_mut();
        let bar = bar.get_or_insert_with(|| {
            let style = ProgressStyle::with_template("{prefix:.bold} [{bar:20}] {wide_msg}");
            let style = style.expect("the template is well formed").progress_chars("=> ");
            let bar = ProgressBar::new(STEPS).with_style(style).with_prefix(activity);
            bar.with_finish(ProgressFinish::AndClear)
        });
        bar.set_position((share * STEPS as f64) as u64);
        bar.set_message(message);
    }

    fn remark(&self, text: &str) {
        // A remark that cannot be written is no reason to stop.
        let say = || _ = writeln!(io::stderr(), "c11run: {text}");
        self.0.borrow().as_ref().map_or_else(say, |bar| bar.suspend(say));
    }

    fn found(&self, report: &Report, trace: Option<&Path>) {
        self.remark(&first_sight(report, trace));
    }

    fn clear(&self) {
        self.0.take();
    }
}
