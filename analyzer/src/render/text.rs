//! Reports in the manner of a compiler's errors.

use std::io::{self, Write};
use std::ops::Range;

use annotate_snippets::{AnnotationKind, Element, Group, Level, Padding, Renderer, Snippet};

use super::groups::{self, singly};
use super::wrap::wrapped;
use super::{Document, Entry, printable};
use crate::report::{Note, Report, Site, Stack, Tone};

/// A report with more entries than this opens with an index.
const WITHOUT_INDEX: usize = 2;
/// The entries after these have only their line in the index.
const MOST_ENTRIES: usize = 10;
const MOST_INDEXED: usize = 50;
/// The most other findings that an entry lists.
const MOST_OTHERS: usize = 24;
/// The most lines of a stack.
const MOST_FRAMES: usize = 8;
/// Source lines are cut to this, which leaves room for a label beside the mark.
const SOURCE_WIDTH: usize = 120;

#[derive(Clone, Copy)]
pub struct Style {
    pub colour: bool,
    /// Whether nothing is left out.
    pub full: bool,
}

pub fn write(
    document: &Document,
    groups: &[groups::Group<'_>],
    style: Style,
    out: &mut dyn Write,
) -> io::Result<()> {
    let mut line = |text: &str| writeln!(out, "{}", style.fitted(text));
    if groups.len() > WITHOUT_INDEX {
        line(&format!("This report has {} entries:", groups.len()))?;
        for (number, group) in (1..).zip(groups).take(style.limit(MOST_INDEXED)) {
            let report = group.first.report;
            line(&format!("{number:>3}. {}: {}", report.kind, printable(&group.headline())))?;
        }
        line("")?;
    }
    let mut given = Vec::new();
    for group in groups.iter().take(style.limit(MOST_ENTRIES)) {
        line(&group_text(group, document.executions, style, &mut given))?;
        line("")?;
    }
    if let left @ 1.. = groups.len().saturating_sub(style.limit(MOST_ENTRIES)) {
        line(&format!(
            "Only the first {MOST_ENTRIES} entries are shown; --full gives the other {left} too."
        ))?;
    }
    document.summary.iter().try_for_each(|text| line(&printable(text)))
}

impl Style {
    fn limit(self, most: usize) -> usize {
        if self.full { usize::MAX } else { most }
    }

    fn fitted(self, text: &str) -> String {
        if self.full { text.to_owned() } else { wrapped(text) }
    }

    fn stack(self, stack: &Stack) -> Vec<String> {
        if self.full {
            return stack.lines(|frame| format!("{frame:#}"));
        }
        let mut lines = stack.folded();
        if lines.len() > MOST_FRAMES {
            // The outermost frame says which thread this is.
            let hidden = MOST_FRAMES - 2..lines.len() - 1;
            lines.splice(
                hidden.clone(),
                [format!("({} more lines, which --full shows)", hidden.len())],
            );
        }
        lines
    }
}

/// One finding with all its causes, with no line break at its end.
pub fn entry_text(entry: &Entry, executions: u64, colour: bool) -> String {
    let causes = singly([entry]);
    let texts = causes.iter().map(|cause| alone(cause, executions, Style { colour, full: false }));
    texts.collect::<Vec<_>>().join("\n\n")
}

/// One group, to be read with no other.
pub fn alone(group: &groups::Group<'_>, executions: u64, style: Style) -> String {
    style.fitted(&group_text(group, executions, style, &mut Vec::new()))
}

/// `given` has the help of the entries so far, which is not repeated.
fn group_text<'a>(
    group: &groups::Group<'a>,
    executions: u64,
    style: Style,
    given: &mut Vec<&'a Note>,
) -> String {
    let report = group.first.report;
    let level = if report.kind.is_warning() { Level::WARNING } else { Level::ERROR };
    let title = level.primary_title(printable(&group.title())).id(report.kind.name());
    let sites = report.sites.iter().flat_map(|site| excerpt(&[site], true, Some(style)));
    let mut notes = |tone: fn(Tone) -> bool| -> Vec<Group<'static>> {
        let notes = report.notes.iter().filter(|note| tone(note.tone));
        notes
            .map(|it| {
                let repeated = !style.full
                    && it.tone == Tone::Help
                    && !it.sites.is_empty()
                    && given.contains(&it);
                given.push(it);
                note(it, &report.wording(it), repeated)
            })
            .collect()
    };

    let mut parts = Vec::new();
    if group.others.is_empty() {
        parts.push(Group::with_title(title).elements(sites).element(Padding));
        parts.extend(notes(|tone| tone != Tone::Aside));
    } else {
        parts.push(Group::with_title(title));
        parts.extend(notes(|tone| tone == Tone::Help));
        parts.push(
            Level::NOTE.secondary_title("the first of them").elements(sites).element(Padding),
        );
        parts.extend(notes(|tone| tone == Tone::Cause));
    }
    let footer = group.first.footer(executions);
    let footer = footer.iter().map(|line| Level::NOTE.no_name().message(printable(line)));
    let remarks =
        others(group).into_iter().chain(asides(report)).map(|text| Level::NOTE.message(text));
    if let Some(last) = parts.pop() {
        parts.push(last.elements(remarks.chain(footer)));
    }
    let renderer = if style.colour { Renderer::styled() } else { Renderer::plain() };
    renderer.term_width(if style.full { 1000 } else { SOURCE_WIDTH }).render(&parts)
}

fn note(note: &Note, message: &str, repeated: bool) -> Group<'static> {
    let level = if note.tone == Tone::Help { Level::HELP } else { Level::NOTE };
    if repeated {
        return Group::with_title(
            level.secondary_title(printable(&format!("as above: {message}"))),
        );
    }
    let sites: Vec<&Site> = note.sites.iter().collect();
    let lines = (0..).zip(sites.chunk_by(|a, b| line(a).is_some() && line(a) == line(b)));
    let sites = lines.flat_map(|(at, sites)| excerpt(sites, at == 0, None));
    level.secondary_title(printable(message)).elements(sites)
}

/// The findings of a group after the first, a line each.
fn others(group: &groups::Group<'_>) -> Option<String> {
    let shown = group.others.iter().take(MOST_OTHERS);
    let mut lines: Vec<String> = shown.map(|member| printable(&member.in_brief())).collect();
    if let left @ 1.. = group.others.len() - lines.len() {
        lines.push(format!("and {left} more"));
    }
    (!lines.is_empty())
        .then(|| format!("the others, which --full shows one by one, are\n{}", lines.join("\n")))
}

/// The program's last output, and the notes that need no excerpt.
fn asides(report: &Report) -> impl Iterator<Item = String> {
    let output = report.output.iter().map(|(stream, text)| {
        let lines: String = text.lines().map(|line| format!("\n{}", printable(line))).collect();
        format!("the program's {stream} ends with{lines}")
    });
    let notes = report.notes.iter().filter(|note| note.tone == Tone::Aside).map(|note| {
        let frame = note.sites.first().and_then(|site| site.stack.user_frame());
        let place = frame.map(|frame| format!(" {frame}")).unwrap_or_default();
        printable(&format!("{}{place}", note.message))
    });
    output.chain(notes)
}

/// The file, number and text of a site's line, if there is something to show.
fn line(site: &Site) -> Option<(&str, u32, &str)> {
    let frame = site.stack.user_frame()?;
    let text = frame.source_line().filter(|text| !text.trim().is_empty())?;
    Some((frame.short_file(), frame.line, text))
}

/// The line that some sites share, with their labels, then the first one's stack if that is wanted.
/// A site with no line to show is its label and its place.
fn excerpt(sites: &[&Site], primary: bool, with_stack: Option<Style>) -> Vec<Element<'static>> {
    let mut elements = Vec::new();
    let stack = &sites[0].stack;
    let mut lines = with_stack.map_or_else(|| stack.folded(), |style| style.stack(stack));
    let with_stack = with_stack.is_some();
    if let Some((file, number, text)) = line(sites[0]) {
        let kind = if primary { AnnotationKind::Primary } else { AnnotationKind::Context };
        let annotations = sites.iter().map(|site| {
            let token = token(text, site.stack.user_frame().map_or(0, |frame| frame.column));
            let start = printable(&text[..token.start]).len();
            kind.span(start..start + printable(&text[token]).len()).label(printable(&site.label))
        });
        let snippet = Snippet::source(printable(text)).line_start(number as usize);
        elements.push(snippet.path(printable(file)).annotations(annotations).into());
        lines.retain(|_| with_stack);
    } else {
        lines.truncate(if with_stack { lines.len() } else { 1 });
        lines.insert(0, sites[0].label.clone());
    }
    if !lines.is_empty() {
        let lines: Vec<String> = lines.iter().map(|line| printable(line)).collect();
        elements.push(Level::NOTE.no_name().message(lines.join("\n")).into());
    }
    elements
}

/// What to underline. Compilers point at a name, at an operator or at the bracket after a name.
fn token(line: &str, column: u32) -> Range<usize> {
    let is_word = |c: char| c.is_alphanumeric() || c == '_';
    let is_operator = |c: char| "+-*/%&|^<>=!".contains(c);
    let indent = line.len() - line.trim_start().len();
    let statement = indent..indent + line.trim().len();
    let Some((before, after)) =
        (column as usize).checked_sub(1).and_then(|at| line.split_at_checked(at))
    else {
        return statement;
    };
    let at = before.len();
    match after.chars().next() {
        Some(c) if is_word(c) => at..line.len() - after.trim_start_matches(is_word).len(),
        Some(c) if is_operator(c) => at..line.len() - after.trim_start_matches(is_operator).len(),
        Some('(' | '[') if before.ends_with(is_word) => before.trim_end_matches(is_word).len()..at,
        Some(c) if !c.is_whitespace() => at..at + c.len_utf8(),
        _ => statement,
    }
}

#[cfg(test)]
mod tests {
    use super::token;

    #[test]
    fn underlines_the_token_at_a_column_or_else_the_statement() {
        let line = "  größe += flag.load(x);";
        let at = |column| &line[token(line, column)];
        assert_eq!([at(3), at(11), at(23), at(26)], ["größe", "+=", "load", ";"]);
        for column in [0, 1, 6, 99] {
            assert_eq!(at(column), line.trim());
        }
    }
}
