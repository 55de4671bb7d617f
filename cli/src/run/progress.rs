//! A line of progress on stderr, drawn only on a terminal and wiped when the work is done.

use std::cell::RefCell;
use std::io::{self, Write};

use c11trace_explorer::Progress;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

const STEPS: u64 = 1000;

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

    fn clear(&self) {
        self.0.take();
    }
}
