//! JUnit XML: a failed test case for each finding, or one that passed if there is none.
//! A warning is a case that passed, with the report as its output, unless warnings are denied.

use std::io::{self, Write};
use std::time::SystemTime;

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

fn tests(document: &Document) -> usize {
    let failures = failures(document);
    (failures + document.errors.len()).max(1) + document.entries.len() - failures
}

fn counts(documents: &[&Document]) -> String {
    let sum = |count: fn(&Document) -> usize| documents.iter().map(|it| count(it)).sum::<usize>();
    let (tests, failures, errors) = (sum(tests), sum(failures), sum(|it| it.errors.len()));
    let time = documents.iter().map(|it| it.elapsed.as_secs_f64()).sum::<f64>();
    format!(r#"tests="{tests}" failures="{failures}" errors="{errors}" time="{time:.3}""#)
}

fn write_suite(document: &Document, out: &mut dyn Write) -> io::Result<()> {
    let subject = markup(&document.subject);
    // The schema has no time zone.
    let began = humantime::format_rfc3339_seconds(SystemTime::now() - document.elapsed).to_string();
    let (counts, began) = (counts(&[document]), began.trim_end_matches('Z'));
    writeln!(out, r#"  <testsuite name="{subject}" {counts} skipped="0" timestamp="{began}">"#)?;
    // Readers add up the times of the cases.
    let time = document.elapsed.as_secs_f64() / tests(document) as f64;
    let case = |name: &str| {
        format!(r#"    <testcase classname="{subject}" name="{name}" time="{time:.3}""#)
    };
    for entry in &document.entries {
        let report = &entry.report;
        let frame = report.sites.first().and_then(|site| site.stack.user_frame());
        let place = frame.map(|frame| format!(" at {}", frame.place())).unwrap_or_default();
        // CI systems merge cases of one name, and two findings can share a place.
        let name = markup(&format!("{}{place} ({})", report.kind, report.identity));
        let (kind, title) = (report.kind, markup(&report.title));
        let body = markup(&text::entry_text(entry, document.executions, false));
        writeln!(out, "{}>", case(&name))?;
        if document.fails(entry) {
            writeln!(out, r#"      <failure type="{kind}" message="{title}">{body}</failure>"#)?;
        } else {
            writeln!(out, "      <system-out>{body}</system-out>")?;
        }
        writeln!(out, "    </testcase>")?;
    }
    for (number, error) in (1..).zip(&document.errors) {
        writeln!(out, "{}>", case(&format!("error {number}")))?;
        writeln!(out, r#"      <error type="error" message="{}"/>"#, markup(error))?;
        writeln!(out, "    </testcase>")?;
    }
    if failures(document) + document.errors.len() == 0 {
        writeln!(out, "{}/>", case("no findings"))?;
    }
    writeln!(out, "    <system-out>{}</system-out>", markup(&document.summary.join("\n")))?;
    writeln!(out, "  </testsuite>")
}
