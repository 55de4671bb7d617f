//! Reports in the manner of a compiler's errors.

use std::io::{self, Write};
use std::ops::Range;

use annotate_snippets::{AnnotationKind, Element, Group, Level, Padding, Renderer, Snippet};

use super::{Document, Entry, printable};
use crate::report::{Note, Site, Tone};

pub fn write(document: &Document, colour: bool, out: &mut dyn Write) -> io::Result<()> {
    for entry in &document.entries {
        writeln!(out, "{}\n", entry_text(entry, document.executions, colour))?;
    }
    document.summary.iter().try_for_each(|line| writeln!(out, "{}", printable(line)))
}

/// One report, with no line break at its end.
pub fn entry_text(entry: &Entry, executions: u64, colour: bool) -> String {
    let report = &entry.report;
    let level = if report.kind.is_warning() { Level::WARNING } else { Level::ERROR };
    let title = level.primary_title(printable(&report.title)).id(report.kind.name());
    let sites = report.sites.iter().flat_map(|site| excerpt(&[site], true, true));
    let mut groups = vec![Group::with_title(title).elements(sites).element(Padding)];
    let (asides, notes): (Vec<&Note>, _) =
        report.notes.iter().partition(|it| it.tone == Tone::Aside);
    for note in notes {
        let level = if note.tone == Tone::Help { Level::HELP } else { Level::NOTE };
        let sites: Vec<&Site> = note.sites.iter().collect();
        let lines = (0..).zip(sites.chunk_by(|a, b| line(a).is_some() && line(a) == line(b)));
        let sites = lines.flat_map(|(at, sites)| excerpt(sites, at == 0, false));
        groups.push(level.secondary_title(printable(&note.message)).elements(sites));
    }

    let mut closing = Vec::new();
    for (stream, text) in &report.output {
        let lines: String = text.lines().map(|line| format!("\n{}", printable(line))).collect();
        closing.push(Level::NOTE.message(format!("the program's {stream} ends with{lines}")));
    }
    for Note { message, sites, .. } in asides {
        let frame = sites.first().and_then(|site| site.stack.user_frame());
        let place = frame.map(|frame| format!(" {frame}")).unwrap_or_default();
        closing.push(Level::NOTE.message(printable(&format!("{message}{place}"))));
    }
    let footer = entry.footer(executions);
    closing.extend(footer.iter().map(|line| Level::NOTE.no_name().message(printable(line))));
    if let Some(last) = groups.pop() {
        groups.push(last.elements(closing));
    }
    if colour { Renderer::styled() } else { Renderer::plain() }.render(&groups)
}

/// The file, number and text of a site's line, if there is something to show.
fn line(site: &Site) -> Option<(&str, u32, &str)> {
    let frame = site.stack.user_frame()?;
    let text = frame.source_line().filter(|text| !text.trim().is_empty())?;
    Some((frame.short_file(), frame.line, text))
}

/// The line that some sites share, with their labels, then the first one's stack if that is wanted.
/// A site with no line to show is its label and its place.
fn excerpt(sites: &[&Site], primary: bool, with_stack: bool) -> Vec<Element<'static>> {
    let mut elements = Vec::new();
    let mut lines = sites[0].stack.folded();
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
