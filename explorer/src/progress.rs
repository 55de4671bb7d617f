//! How a front end hears of work that is under way.

use std::path::Path;

use c11trace_analyzer::Report;

/// Receives progress, on the thread that called the explorer.
pub trait Progress {
    /// `activity` has got through `share` of its work, from 0 to 1.
    fn show(&self, activity: &'static str, share: f64, message: String);

    /// Something that the user should know before the work is over, also where no progress is drawn.
    fn remark(&self, _text: &str) {}

    /// A finding has been seen for the first time, and may be all that is left if we are killed.
    fn found(&self, _report: &Report, _trace: Option<&Path>) {}

    /// The activity that was shown last is over.
    fn clear(&self);
}

/// For a front end that shows no progress.
pub struct NoProgress;

impl Progress for NoProgress {
    fn show(&self, _: &'static str, _: f64, _: String) {}

    fn clear(&self) {}
}

/// One named stretch of work, which is over when this is dropped.
pub struct Activity<'a> {
    progress: &'a dyn Progress,
    name: &'static str,
}

impl<'a> Activity<'a> {
    pub fn new(progress: &'a dyn Progress, name: &'static str) -> Self {
        Self { progress, name }
    }

    /// `share` runs from 0 to 1.
    pub fn show(&self, share: f64, message: String) {
        self.progress.show(self.name, share, message);
    }

    pub fn remark(&self, text: &str) {
        self.progress.remark(text);
    }
}

impl Drop for Activity<'_> {
    fn drop(&mut self) {
        self.progress.clear();
    }
}
