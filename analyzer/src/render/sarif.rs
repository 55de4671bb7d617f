//! SARIF 2.1.0, for code scanning: a result for each cause, on the line to change if there is one, with a rule for each kind.

use std::collections::BTreeSet;
use std::io::{self, Write};

use serde_json::{Value, json};

use super::groups::{Group, Member};
use super::{Document, printable};
use crate::finding::Kind;
use crate::report::{Frame, Report, Site};

const SCHEMA: &str =
    "https://docs.oasis-open.org/sarif/sarif/v2.1.0/errata01/os/schemas/sarif-schema-2.1.0.json";
/// Code scanning shows no more.
const MOST_RELATED: usize = 100;

pub fn write(
    document: &Document,
    groups: &[Group<'_>],
    full: bool,
    out: &mut dyn Write,
) -> io::Result<()> {
    let kinds = BTreeSet::from_iter(document.entries.iter().map(|entry| entry.report.kind));
    let rule = |&kind| json!({ "id": kind, "shortDescription": { "text": describe(kind) } });
    let error = |text: &String| json!({ "level": "error", "message": message(text) });
    let log = json!({
        "$schema": SCHEMA,
        "version": "2.1.0",
        "runs": [{
            "tool": { "driver": {
                "name": "c11trace",
                "version": env!("CARGO_PKG_VERSION"),
                "rules": Value::from_iter(kinds.iter().map(rule)),
            } },
            "invocations": [{
                "executionSuccessful": document.errors.is_empty(),
                "toolExecutionNotifications": Value::from_iter(document.errors.iter().map(error)),
            }],
            "columnKind": "unicodeCodePoints",
            "results": Value::from_iter(groups.iter().map(|it| result(it, full, document))),
        }],
    });
    serde_json::to_writer_pretty(&mut *out, &log)?;
    writeln!(out)
}

fn result(group: &Group<'_>, full: bool, document: &Document) -> Value {
    let Member { entry, report } = group.first;
    let fails = document.fails(entry);
    let noted = report.notes.iter().flat_map(|note| &note.sites);
    let others = group.others.iter().flat_map(|it| it.report.sites.iter().take(2));
    let to_change = noted.clone().find(|site| site.is_to_change && !full);
    let primary = to_change.or(report.sites.first());
    let is_related = |site: &&Site| primary.is_none_or(|it| !std::ptr::eq(it, *site));
    let related = report.sites.iter().chain(noted).chain(others).filter(is_related);
    let related = related.map(site_location).filter(is_physical).take(MOST_RELATED);
    let related = related.zip(1..).map(|(mut location, id)| {
        location["id"] = json!(id);
        location
    });
    let stacks = report.sites.iter().filter(|site| !site.stack.0.is_empty()).map(|site| {
        let frames = site.stack.0.iter().map(|frame| json!({ "location": location(frame) }));
        json!({ "message": message(&site.label), "frames": Value::from_iter(frames) })
    });
    // The schema wants stacks to be distinct.
    let mut stacks: Vec<Value> = stacks.collect();
    let mut seen = BTreeSet::new();
    stacks.retain(|stack| seen.insert(stack.to_string()));
    let notes = report.notes.iter().map(|it| report.wording(it));
    let asked = to_change.map(|site| site.label.clone());
    let sentences = std::iter::once(group.title()).chain(asked).chain(notes);
    let text = sentences.map(|sentence| escaped(&sentence)).collect::<Vec<_>>().join("\n");
    json!({
        "ruleId": report.kind,
        "level": if fails { "error" } else { "warning" },
        "message": { "text": text },
        "locations": [primary_location(primary, report, &document.subject)],
        "relatedLocations": Value::from_iter(related),
        "stacks": stacks,
        "partialFingerprints": { "c11trace/v1": if to_change.is_some() { report.group } else { report.identity } },
        "occurrenceCount": entry.count,
        "properties": {
            // As text, since readers of JSON round large numbers.
            "seed": entry.seed.to_string(),
            "trace": entry.trace.as_ref().map(|path| path.to_string_lossy()),
        },
    })
}

fn is_physical(location: &Value) -> bool {
    location.get("physicalLocation").is_some()
}

/// Code scanning refuses a whole file for one result that has no place in a file. A finding with no
/// line of its own takes the first that its report has, or else the program.
fn primary_location(site: Option<&Site>, report: &Report, subject: &str) -> Value {
    let mut primary = site.map_or_else(|| json!({}), site_location);
    if !is_physical(&primary) {
        let sites = report.sites.iter().chain(report.notes.iter().flat_map(|note| &note.sites));
        let mut frames: Vec<&Frame> = sites.flat_map(|site| &site.stack.0).collect();
        frames.sort_by_key(|frame| frame.library);
        let program = subject.trim_start_matches("./");
        let whole =
            || json!({ "artifactLocation": { "uri": uri(program) }, "region": { "startLine": 1 } });
        let placed = frames.into_iter().map(location).find(is_physical);
        primary["physicalLocation"] =
            placed.map_or_else(whole, |it| it["physicalLocation"].clone());
    }
    primary
}

fn site_location(site: &Site) -> Value {
    let mut location = site.stack.user_frame().map_or_else(|| json!({}), location);
    location["message"] = message(&site.label);
    location
}

fn location(frame: &Frame) -> Value {
    let mut location = json!({});
    if frame.line > 0 && !frame.file.is_empty() {
        let mut region = json!({ "startLine": frame.line });
        let before = (frame.column as usize).checked_sub(1);
        if let Some(before) = before.and_then(|bytes| frame.source_line()?.get(..bytes)) {
            region["startColumn"] = json!(before.chars().count() + 1);
        }
        let artifact = json!({ "uri": uri(frame.short_file()) });
        location["physicalLocation"] = json!({ "artifactLocation": artifact, "region": region });
    }
    let name = if frame.function.is_empty() { frame.place() } else { frame.function.clone() };
    location["logicalLocations"] = json!([{ "fullyQualifiedName": name, "kind": "function" }]);
    location
}

fn uri(path: &str) -> String {
    let encode = |byte: u8| match byte {
        b'/' | b'-' | b'.' | b'_' | b'~' => char::from(byte).to_string(),
        _ if byte.is_ascii_alphanumeric() => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    let scheme = if path.starts_with('/') { "file://" } else { "" };
    scheme.to_owned() + &path.bytes().map(encode).collect::<String>()
}

fn message(text: &str) -> Value {
    json!({ "text": escaped(text) })
}

/// In a message, braces make placeholders (§3.11.5) and brackets make links (§3.11.6).
fn escaped(text: &str) -> String {
    let special = [('\\', "\\\\"), ('[', "\\["), (']', "\\]"), ('{', "{{"), ('}', "}}")];
    special.iter().fold(printable(text), |text, (c, escape)| text.replace(*c, escape))
}

fn describe(kind: Kind) -> &'static str {
    match kind {
        Kind::Race => "Two conflicting accesses are not ordered by happens-before",
        Kind::Assertion => "An assertion fails in an execution that the memory model allows",
        Kind::Deadlock => "Every thread is blocked",
        Kind::UseAfterFree => "A heap block is used after it was freed",
        Kind::DoubleFree => "A heap block is freed twice",
        Kind::Crash => "A signal kills the program",
        Kind::ExitStatus => "The program exits with a status other than 0",
        Kind::Timeout => "Threads keep running and get nowhere",
        Kind::BrokenAxiom => "c11trace recorded an execution that the memory model forbids",
        Kind::Misuse => "A lock or a thread is used in a way that POSIX leaves undefined",
        Kind::LockOrder => "Locks are taken in orders that can deadlock",
        Kind::ThreadLeak => "A thread is never joined or detached",
        Kind::SignalHandler => "A signal handler allocates, or changes errno",
    }
}
