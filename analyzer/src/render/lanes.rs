//! Draws a graph for the page: a lane for each thread, with time running down.
//!
//! Events are HTML boxes, so that the browser lays their text out. Edges are an SVG beneath them.

use std::io::{self, Write};

use super::markup;
use super::prose;
use crate::report::{Edge, Graph, Relation, Role};

const BOX_WIDTH: usize = 350;
const BOX_HEIGHT: usize = 38;
/// The room between lanes, through which edges run.
const GUTTER: usize = 100;
/// The room outside the outer lanes, for edges that stay in one lane.
const MARGIN: usize = 56;
const HEAD_HEIGHT: usize = 40;
/// How far an event is below the one before it in its lane, and below one in another lane.
const STEP_IN_LANE: usize = BOX_HEIGHT + 8;
const STEP_ACROSS: usize = 20;

/// The relations, with what the legend says of them.
pub const LEGEND: [(Relation, &str); 5] = [
    (Relation::ReadsFrom, "reads from"),
    (Relation::SynchronisesWith, "synchronises with"),
    (Relation::ModificationOrder, "modification order"),
    (Relation::Missed, "ran earlier, but was not read"),
    (Relation::Conflict, "the finding"),
];

/// The arrowheads, once for the page.
pub fn write_markers(out: &mut dyn Write) -> io::Result<()> {
    write!(out, r#"<svg class="markers" aria-hidden="true"><defs>"#)?;
    for name in LEGEND.map(|(relation, _)| relation.name()) {
        write!(
            out,
            r#"<marker id="head-{name}" class="{name}" viewBox="0 0 10 10" refX="9" refY="5" markerWidth="9" markerHeight="9" markerUnits="userSpaceOnUse" orient="auto"><path d="M0 0L10 5L0 10z"/></marker>"#
        )?;
    }
    writeln!(out, "</defs></svg>")
}

/// The drawing. `selected` is the node whose source shows at first.
pub fn write(graph: &Graph, selected: usize, out: &mut dyn Write) -> io::Result<()> {
    let tops = tops(graph);
    let width = left(graph.lanes.len().max(1) - 1) + BOX_WIDTH + MARGIN;
    let height = tops.last().map_or(HEAD_HEIGHT, |top| top + STEP_IN_LANE + 4);
    writeln!(out, r#"<div class="lanes" style="width:{width}px;height:{height}px">"#)?;
    for (lane, name) in graph.lanes.iter().enumerate() {
        let (x, wide, name) = (left(lane) - 8, BOX_WIDTH + 16, markup(name));
        writeln!(out, r#"<div class="lane" style="left:{x}px;width:{wide}px">{name}</div>"#)?;
    }
    writeln!(out, r#"<svg width="{width}" height="{height}" aria-hidden="true">"#)?;
    let (lines, labels): (String, String) =
        graph.edges.iter().map(|it| arrow(graph, &tops, it)).unzip();
    writeln!(out, "{lines}{labels}</svg>")?;
    for (at, (node, top)) in graph.nodes.iter().zip(&tops).enumerate() {
        let (class, badge) = match node.role {
            Role::Fault => (" fault", ""),
            Role::Stale => (" stale", "<b>stale</b>"),
            Role::Context => ("", ""),
        };
        let frame = node.stack.user_frame().filter(|frame| frame.line > 0 && !frame.library);
        let place = frame.map(|it| markup(&format!("{}:{}", it.file_name(), it.line)));
        let (x, text, place) = (left(node.lane), markup(&node.text), place.unwrap_or_default());
        let brief = with_short_addresses(&without_address(&node.text));
        // The order goes with the place, where there is room.
        let (shown, order) = brief
            .split_at(brief.rfind(" (").filter(|_| brief.ends_with(')')).unwrap_or(brief.len()));
        let (pressed, shown, order) = (at == selected, prose(shown), markup(order));
        writeln!(
            out,
            r#"<button class="event{class}" data-node="{at}" aria-pressed="{pressed}" title="{text}" style="left:{x}px;top:{top}px;width:{BOX_WIDTH}px;height:{BOX_HEIGHT}px"><span>{shown}</span><small>{badge}{place}{order}</small></button>"#
        )?;
    }
    writeln!(out, "</div>")
}

fn left(lane: usize) -> usize {
    MARGIN + lane * (BOX_WIDTH + GUTTER)
}

/// Each event starts below all that ran before it. Events of different lanes may overlap in height.
fn tops(graph: &Graph) -> Vec<usize> {
    let mut free = vec![HEAD_HEIGHT; graph.lanes.len()];
    let mut earliest = HEAD_HEIGHT;
    let mut place = |lane: usize| {
        let top = earliest.max(free[lane]);
        (free[lane], earliest) = (top + STEP_IN_LANE, top + STEP_ACROSS);
        top
    };
    graph.nodes.iter().map(|node| place(node.lane)).collect()
}

/// An edge's line and its label, apart so that no line is drawn over a label.
fn arrow(graph: &Graph, tops: &[usize], edge: &Edge) -> (String, String) {
    let (from, to) = (graph.nodes[edge.from].lane, graph.nodes[edge.to].lane);
    // Two edges often end at one event, so each relation has its own height on a box.
    let drop =
        if edge.relation == Relation::Missed { BOX_HEIGHT * 3 / 4 } else { BOX_HEIGHT * 2 / 5 };
    let (y1, y2) = (tops[edge.from] + drop, tops[edge.to] + drop);
    let side = |lane: usize, right: bool| left(lane) + if right { BOX_WIDTH } else { 0 };
    let (x1, x2, bend1, bend2) = if from == to {
        let x = side(from, from > 0);
        let bulge = (22 + y1.abs_diff(y2) / 8).min(MARGIN);
        let bend = if from > 0 { x + bulge } else { x - bulge };
        (x, x, bend, bend)
    } else if from < to {
        let (x1, x2) = (side(from, true), side(to, false));
        (x1, x2, x1 + GUTTER / 2, x2 - GUTTER / 2)
    } else {
        let (x1, x2) = (side(from, false), side(to, true));
        (x1, x2, x1 - GUTTER / 2, x2 + GUTTER / 2)
    };
    // Edges bunch up in the middle of a gutter, so the label is a quarter of the way along.
    let along = |[a, b, c, d]: [usize; 4]| (27 * a + 27 * b + 9 * c + d) / 64;
    let (x, y) = (along([x1, bend1, bend2, x2]), along([y1, y1, y2, y2]) + 4);
    let (name, Edge { from, to, .. }) = (edge.relation.name(), edge);
    let curve = format!("M{x1} {y1}C{bend1} {y1} {bend2} {y2} {x2} {y2}");
    let ends = format!(r#"data-from="{from}" data-to="{to}" marker-end="url(#head-{name})""#);
    (
        format!(r#"<path class="edge {name}" d="{curve}" {ends}/>"#),
        format!(r#"<text class="{name}" x="{x}" y="{y}">{name}</text>"#),
    )
}

/// The last digits tell the addresses of one drawing apart.
fn with_short_addresses(text: &str) -> String {
    const DIGITS: usize = 5;
    let short = |word: &str| match word.strip_prefix("0x") {
        Some(digits) if digits.len() >= 10 && digits.is_ascii() => {
            format!("0x…{}", &digits[digits.len() - DIGITS..])
        }
        _ => word.to_owned(),
    };
    Vec::from_iter(text.split(' ').map(short)).join(" ")
}

/// A box has little room, and memory that has a name can do without its address there.
fn without_address(text: &str) -> String {
    match text.split_once("` at 0x") {
        Some((named, rest)) => {
            format!("{named}`{}", rest.trim_start_matches(|c: char| c.is_ascii_hexdigit()))
        }
        None => text.to_owned(),
    }
}
