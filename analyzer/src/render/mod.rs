//! Writes reports out, for people and for CI.
//!
//! Reports hold text from an untrusted trace. Each format here keeps that text from becoming
//! markup or terminal commands.

mod dot;
mod groups;
mod html;
mod junit;
mod lanes;
mod sarif;
mod suite;
mod text;
mod wrap;

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

pub use self::groups::{Group, groups};
pub use self::suite::render_suite;
use crate::report::Report;

/// A way to write a [`Document`]. JSON is not one: each command has its own top level, around
/// [`Report`]'s `Serialize`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Format {
    Text { colour: bool },
    Html,
    Dot,
    Sarif,
    Junit,
}

/// A report, and the executions that showed it.
#[derive(Clone, Debug)]
pub struct Entry {
    /// The first of them, explained.
    pub report: Report,
    /// How many there were.
    pub count: u64,
    /// The seed of the first.
    pub seed: u64,
    /// Its trace, if that was saved.
    pub trace: Option<PathBuf>,
    /// Further lines to show under the report, such as the command that replays it.
    pub remarks: Vec<String>,
}

/// Everything that a command has to say on stdout.
#[derive(Clone, Debug, Default)]
pub struct Document {
    /// What was examined: the program, or the traces.
    pub subject: String,
    /// How many executions that was.
    pub executions: u64,
    /// How long that took.
    pub elapsed: Duration,
    /// Broken axioms, findings and warnings.
    pub entries: Vec<Entry>,
    /// Whether a warning fails the run as a finding does.
    pub deny_warnings: bool,
    /// Closing lines.
    pub summary: Vec<String>,
    /// What kept the work from being whole. Text and dot leave these to stderr; the other formats
    /// record them, so that CI does not take the run for a clean one.
    pub errors: Vec<String>,
}

/// Writes a document. Text, SARIF and the page have one entry for each cause, and are cut to what matters.
///
/// # Errors
/// The sink's.
pub fn render(document: &Document, format: Format, out: &mut dyn Write) -> io::Result<()> {
    write(document, format, false, out)
}

/// Like [`render`], with an entry for each finding, and with whole stacks and names.
///
/// # Errors
/// The sink's.
pub fn render_in_full(document: &Document, format: Format, out: &mut dyn Write) -> io::Result<()> {
    write(document, format, true, out)
}

fn write(document: &Document, format: Format, full: bool, out: &mut dyn Write) -> io::Result<()> {
    let groups =
        || if full { groups::singly(&document.entries) } else { groups(&document.entries) };
    match format {
        Format::Text { colour } => {
            text::write(document, &groups(), text::Style { colour, full }, out)
        }
        Format::Html => html::write(document, &groups(), full, out),
        Format::Dot => dot::write(document, out),
        Format::Sarif => sarif::write(document, &groups(), full, out),
        Format::Junit => junit::write(&[document], out),
    }
}

impl Document {
    /// Whether an entry is one that fails the run.
    fn fails(&self, entry: &Entry) -> bool {
        self.deny_warnings || !entry.report.kind.is_warning()
    }
}

impl Entry {
    /// How often it was seen and where to find it again, then the remarks.
    fn footer(&self, executions: u64) -> Vec<String> {
        let mut lines = vec![match (self.count, executions) {
            (_, ..=1) => format!("seed {}", self.seed),
            (count, all) => {
                format!("in {count} of {all} executions, first with seed {}", self.seed)
            }
        }];
        lines.extend(self.trace.iter().map(|path| format!("trace: {}", path.display())));
        lines.extend(self.remarks.iter().cloned());
        lines
    }
}

/// Text that is safe in HTML or XML, between tags or in a quoted attribute. Line breaks stay.
fn markup(text: &str) -> String {
    let lines = text.split('\n').map(printable).collect::<Vec<_>>().join("\n");
    let entities = [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;"), ('\'', "&#39;")];
    entities.iter().fold(lines, |text, (c, entity)| text.replace(*c, entity))
}

/// Like [`markup`], with what is between backticks set as a name.
fn prose(text: &str) -> String {
    let text = markup(text);
    if !text.matches('`').count().is_multiple_of(2) {
        return text;
    }
    let parts = text.split('`').zip([false, true].into_iter().cycle());
    parts
        .map(|(part, name)| if name { format!("<code>{part}</code>") } else { part.into() })
        .collect()
}

/// One line of text that is safe on a terminal: control characters, and those that reorder text,
/// are spelled as escapes. Tabs stay.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        let reorders = matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        match c {
            '\t' => safe.push(c),
            _ if c.is_ascii_control() => safe.extend((c as u8).escape_ascii().map(char::from)),
            _ if c.is_control() || reorders || matches!(c, '\u{fffe}' | '\u{ffff}') => {
                safe.extend(c.escape_unicode());
            }
            _ => safe.push(c),
        }
    }
    safe
}
