//! One self-contained page: for each finding its events in lanes, their source, and the text report.
//!
//! The script only shows and hides what is written here, so the program's text never passes
//! through it. The page's policy lets it load nothing.

use std::io::{self, Write};

use super::groups::Group;
use super::{Document, lanes, markup, prose, text};
use crate::report::{Node, Role, Site, Tone};

const STYLE: &str = include_str!("page.css");
const SCRIPT: &str = include_str!("page.js");
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'";

pub fn write(
    document: &Document,
    groups: &[Group<'_>],
    full: bool,
    out: &mut dyn Write,
) -> io::Result<()> {
    let subject = markup(&document.subject);
    writeln!(out, "<!DOCTYPE html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">")?;
    writeln!(out, r#"<meta http-equiv="Content-Security-Policy" content="{POLICY}">"#)?;
    writeln!(out, r#"<meta name="viewport" content="width=device-width, initial-scale=1">"#)?;
    writeln!(out, "<title>c11trace: {subject}</title>\n<style>\n{STYLE}</style>\n</head>\n<body>")?;
    writeln!(out, "<header><h1>c11trace <span>{subject}</span></h1>")?;
    for line in &document.summary {
        writeln!(out, "<p>{}</p>", markup(line))?;
    }
    for error in &document.errors {
        writeln!(out, r#"<p class="error">{}</p>"#, markup(error))?;
    }
    if groups.len() > 1 {
        writeln!(out, "<ol>")?;
        for (number, group) in groups.iter().enumerate() {
            writeln!(
                out,
                r##"<li><a href="#finding-{number}">{}</a></li>"##,
                prose(&group.headline())
            )?;
        }
        writeln!(out, "</ol>")?;
    }
    writeln!(out, "</header>")?;
    lanes::write_markers(out)?;
    for (number, group) in groups.iter().enumerate() {
        writeln!(out, r#"<section id="finding-{number}">"#)?;
        finding(group, document.executions, full, out)?;
        writeln!(out, "</section>")?;
    }
    writeln!(out, "<script>\n{SCRIPT}</script>\n</body>\n</html>")
}

fn finding(group: &Group<'_>, executions: u64, full: bool, out: &mut dyn Write) -> io::Result<()> {
    let (report, graph) = (group.first.report, &group.first.report.graph);
    let level = if report.kind.is_warning() { "warning: " } else { "" };
    writeln!(out, "<h2><span>{level}{}</span> {}</h2>", report.kind, prose(&group.title()))?;
    writeln!(
        out,
        r#"<p class="about">{}</p>"#,
        markup(&group.first.footer(executions).join(" · "))
    )?;

    writeln!(out, r#"<div class="panes"><div class="drawing">"#)?;
    let selected = graph.nodes.iter().rposition(|node| node.role == Role::Fault).unwrap_or(0);
    lanes::write(graph, selected, out)?;
    write!(out, r#"<p class="legend">"#)?;
    for (relation, meaning) in lanes::LEGEND {
        if graph.edges.iter().any(|edge| edge.relation == relation) {
            write!(out, r#"<span><b class="{0}">{0}</b> {meaning}</span> "#, relation.name())?;
        }
    }
    let shown = graph.nodes.iter().filter(|node| node.event.is_some()).count();
    writeln!(out, "<span>{shown} of {} events; click one for its source</span></p>", graph.events)?;

    writeln!(out, "</div><aside>")?;
    for (at, node) in graph.nodes.iter().enumerate() {
        let hidden = if at == selected { "" } else { " hidden" };
        writeln!(out, r#"<div class="source" data-node="{at}"{hidden}>"#)?;
        source(node, &graph.lanes[node.lane], out)?;
        writeln!(out, "</div>")?;
    }
    for note in report.notes.iter().filter(|note| note.tone != Tone::Aside) {
        let (class, message) =
            (if note.tone == Tone::Help { "help" } else { "cause" }, &report.wording(note));
        writeln!(out, r#"<div class="note {class}"><p>{}</p>"#, prose(message))?;
        for site in &note.sites {
            let node =
                graph.nodes.iter().position(|it| it.event.is_some() && it.event == site.event);
            if let Some(at) = node {
                writeln!(out, r#"<button data-node="{at}">{}</button>"#, labelled(site))?;
            } else {
                writeln!(out, r#"<div class="site">{}</div>"#, labelled(site))?;
            }
        }
        writeln!(out, "</div>")?;
    }
    if !group.others.is_empty() {
        writeln!(out, r#"<div class="note"><p>With the same cause</p>"#)?;
        for member in &group.others {
            writeln!(out, r#"<div class="site">{}</div>"#, prose(&member.in_brief()))?;
        }
        writeln!(out, "</div>")?;
    }
    for (stream, lines) in &report.output {
        writeln!(out, r#"<div class="note"><p>{stream}</p><pre>{}</pre></div>"#, markup(lines))?;
    }
    writeln!(out, "</aside></div>")?;
    let text = markup(&text::alone(group, executions, text::Style { colour: false, full }));
    writeln!(out, "<details><summary>The report as text</summary><pre>{text}</pre></details>")
}

/// A site's file and line, then its label.
fn labelled(site: &Site) -> String {
    let frame = site.stack.user_frame().filter(|frame| frame.line > 0);
    let place = frame.map(|it| format!("<b>{}:{}</b> ", markup(it.file_name()), it.line));
    place.unwrap_or_default() + &prose(&site.label)
}

fn source(node: &Node, thread: &str, out: &mut dyn Write) -> io::Result<()> {
    let event = node.event.map(|number| format!(" <small>event {number}</small>"));
    writeln!(
        out,
        "<h3>{} {}{}</h3>",
        markup(thread),
        prose(&node.text),
        event.unwrap_or_default()
    )?;
    if let Some(frame) = node.stack.user_frame()
        && let Some(excerpt) = &frame.excerpt
    {
        write!(out, r#"<pre class="code">"#)?;
        for (number, line) in (u64::from(excerpt.first_line)..).zip(&excerpt.lines) {
            let tag = if number == u64::from(frame.line) { "mark" } else { "span" };
            write!(out, "<{tag}><i>{number}</i>{}</{tag}>", markup(line))?;
        }
        writeln!(out, "</pre>")?;
    }
    writeln!(out, r#"<pre class="stack">{}</pre>"#, markup(&node.stack.folded().join("\n")))
}
