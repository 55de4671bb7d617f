//! Puts a test framework's own words in place of the status with which it exits.

use c11trace_format::FailedCheck;

use super::signature::{Signature, sign};
use crate::report::{Frame, Note, Report, Site, Stack, Tone};
use crate::symbols::clipped;

const MOST_LINES: usize = 12;
/// The lines of a message that name what was checked.
const TELLING_LINES: usize = 3;

/// `report` is that of the exit status. Two checks that fail are two findings.
pub fn show(check: &FailedCheck, report: &mut Report) {
    let mut lines = check.message.iter().take(MOST_LINES).map(|line| clipped(line.trim()));
    let first = lines.next().unwrap_or_default();
    report.title = format!("a check failed: {}", first.trim_end_matches(':'));
    let file = clipped(&check.file);
    // The values in a message differ between executions.
    let words = check.message.iter().take(TELLING_LINES).flat_map(|line| line.chars());
    let words: String = words.filter(|letter| !letter.is_ascii_digit()).collect();
    let line = Signature::line_of(&file, check.line);
    sign(report, &[Signature { text: Some(format!("{} {words}", line.function)), ..line }]);
    report.group = report.identity;
    if check.line > 0 {
        let label = "the test framework reports this check".to_owned();
        let stack = Stack(vec![Frame { file, line: check.line, ..Frame::default() }]);
        report.sites = vec![Site { label, stack, ..Site::default() }];
    }
    let rest = lines.map(|message| Note::new(Tone::Cause, message));
    report.notes.splice(..0, rest);
}
