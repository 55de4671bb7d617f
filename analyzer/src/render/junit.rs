//! JUnit XML: a failed test case for each finding, or one that passed if there is none.
//! A warning is a case that passed, with the report as its output, unless warnings are denied.

use std::io::{self, Write};

use super::{Document, markup, text};

/// A suite for each document.
pub fn write(documents: &[&Document], out: &mut dyn Write) -> io::Result<()> {
    writeln!(out, r#"<?xml version="1.0" encoding="UTF-8"?>"#)?;
    writeln!(out, r#"<testsuites name="c11trace" {}>"#, counts(documents))?;
    documents.iter().try_for_each(|document| write_suite(document, out))?;
    writeln!(out, "</testsuites>")
}

fn failures(document: &Document) -> usize {
    document.entries.iter().filter(|entry| document.fails(entry)).count()
}

fn counts(documents: &[&Document]) -> String {
    let sum = |count: fn(&Document) -> usize| documents.iter().map(|it| count(it)).sum::<usize>();
    let tests = sum(|it| (failures(it) + it.errors.len()).max(1) + it.entries.len() - failures(it));
    let (failures, errors) = (sum(failures), sum(|it| it.errors.len()));
    format!(r#"tests="{tests}" failures="{failures}" errors="{errors}""#)
}

fn write_suite(document: &Document, out: &mut dyn Write) -> io::Result<()> {
    let subject = markup(&document.subject);
    writeln!(out, r#"  <testsuite name="{subject}" {}>"#, counts(&[document]))?;
    for entry in &document.entries {
        let report = &entry.report;
        let frame = report.sites.first().and_then(|site| site.stack.user_frame());
        let place = frame.map(|frame| format!(" at {}", frame.place())).unwrap_or_default();
        // CI systems merge cases of one name, and two findings can share a place.
        let name = markup(&format!("{}{place} ({})", report.kind, report.identity));
        let (kind, title) = (report.kind, markup(&report.title));
        let body = markup(&text::entry_text(entry, document.executions, false));
        writeln!(out, r#"    <testcase classname="{subject}" name="{name}">"#)?;
        if document.fails(entry) {
            writeln!(out, r#"      <failure type="{kind}" message="{title}">{body}</failure>"#)?;
        } else {
            writeln!(out, "      <system-out>{body}</system-out>")?;
        }
        writeln!(out, "    </testcase>")?;
    }
    for (number, error) in (1..).zip(&document.errors) {
        writeln!(out, r#"    <testcase classname="{subject}" name="error {number}">"#)?;
        writeln!(out, r#"      <error message="{}"/>"#, markup(error))?;
        writeln!(out, "    </testcase>")?;
    }
    if failures(document) + document.errors.len() == 0 {
        writeln!(out, r#"    <testcase classname="{subject}" name="no findings"/>"#)?;
    }
    writeln!(out, "    <system-out>{}</system-out>", markup(&document.summary.join("\n")))?;
    writeln!(out, "  </testsuite>")
}
