//! Compares the output that a page shows with the real one.
//!
//! Each line shown must match a whole line of the output, in order. The output may have other lines
//! between them. `...` matches any text within a line, and the amount of white space does not count.

const ELISION: &str = "...";

/// The first of the lines shown that the output does not have in its place.
pub fn first_missing<'a>(shown: &[&'a str], output: &str) -> Option<&'a str> {
    let mut lines = output.lines().map(squeeze);
    shown.iter().copied().find(|line| {
        let pattern = squeeze(line);
        !pattern.is_empty() && pattern != ELISION && !lines.any(|line| fits(&pattern, &line))
    })
}

fn squeeze(line: &str) -> String {
    line.split_whitespace().collect::<Vec<_>>().join(" ")
}

fn fits(pattern: &str, line: &str) -> bool {
    let Some((start, rest)) = pattern.split_once(ELISION) else { return pattern == line };
    let Some(tail) = line.strip_prefix(start) else { return false };
    (0..=tail.len()).filter_map(|skipped| tail.get(skipped..)).any(|tail| fits(rest, tail))
}

#[test]
fn only_what_is_elided_may_differ() {
    let output = "error: race on `x`\n  7 |   x++;\nin 12 of 100 executions\n";
    let missing = |shown| first_missing(shown, output);
    assert_eq!(missing(&["error: ...", "", "...", "7 | x++;", "in ... of ... executions"]), None);
    assert_eq!(missing(&["error: race"]), Some("error: race"));
    assert_eq!(missing(&["in ... of 10 ..."]), Some("in ... of 10 ..."));
    assert_eq!(missing(&["7 | x++;", "error: ..."]), Some("error: ..."));
    assert_eq!(missing(&["7 | x++;", "7 | x++;"]), Some("7 | x++;"));
}
