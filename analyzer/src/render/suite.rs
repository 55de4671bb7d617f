//! One report for many tests, each of which has a document of its own.

use std::io::{self, Write};

use super::{Document, Entry, Format, junit, write};

/// `whole` has what belongs to no one test. JUnit gets a suite for each test, and any other format
/// one list of entries, each of which names its test. `full` is as for [`super::render_in_full`].
///
/// # Errors
/// The sink's.
pub fn render_suite(
    mut whole: Document,
    tests: &[&Document],
    format: Format,
    full: bool,
    out: &mut dyn Write,
) -> io::Result<()> {
    if format == Format::Junit {
        let rest = (!whole.errors.is_empty()).then_some(&whole);
        return junit::write(&Vec::from_iter(tests.iter().copied().chain(rest)), out);
    }
    for test in tests {
        let name = &test.subject;
        let named = |entry: &Entry| Entry {
            remarks: [&[format!("test: {name}")], &entry.remarks[..]].concat(),
            ..entry.clone()
        };
        whole.executions += test.executions;
        whole.entries.extend(test.entries.iter().map(named));
        whole.errors.extend(test.errors.iter().map(|error| format!("{name}: {error}")));
        whole.summary.push(format!("{name}: {}", test.summary.join(" ")));
    }
    write(&whole, format, full, out)
}
