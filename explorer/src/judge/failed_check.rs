//! Finds the first failed check in what GoogleTest, Catch2 or doctest has printed.

use c11trace_format::FailedCheck;

const MOST_LINES: usize = 12;
const LONGEST_LINE: usize = 1000;
/// What follows `FILE:LINE: ` at a failure. GoogleTest and Catch2 put the message on the next lines.
const MARKS: [&str; 4] = ["Failure", "FAILED:", "ERROR:", "FATAL ERROR:"];

pub fn find(output: &[u8]) -> Option<FailedCheck> {
    let text = without_colours(&String::from_utf8_lossy(output));
    let mut lines = text.lines();
    let (file, line, first) = lines.find_map(heading)?;
    let is_in_message = |line: &&str| {
        let is_rule = ["[  ", "[ RUN", "=====", "-----"].iter().any(|rule| line.starts_with(rule));
        !line.trim().is_empty() && !is_rule && heading(line).is_none()
    };
    let message = [first]
        .into_iter()
        .filter(|first| !first.is_empty())
        .chain(lines.take_while(is_in_message));
    let message = message.take(MOST_LINES).map(|line| line.chars().take(LONGEST_LINE).collect());
    Some(FailedCheck { file: file.into(), line, message: message.collect() })
}

/// The file, the line and the start of the message.
fn heading(text: &str) -> Option<(&str, u32, &str)> {
    // GoogleTest has no place for an exception that escapes a test.
    if text == "unknown file: Failure" {
        return Some(("", 0, ""));
    }
    let (place, rest) = text.split_once(": ")?;
    let (file, line) =
        place.rsplit_once(':').or_else(|| place.strip_suffix(')')?.rsplit_once('('))?;
    let message = MARKS.iter().find_map(|mark| rest.strip_prefix(mark))?;
    (message.is_empty() || !rest.starts_with("Failure")).then_some((
        file,
        line.parse().ok()?,
        message.trim(),
    ))
}

fn without_colours(text: &str) -> String {
    let mut pieces = text.split("\x1b[");
    let first = pieces.next().unwrap_or_default();
    pieces.fold(first.into(), |all, piece| all + piece.split_once('m').map_or(piece, |it| it.1))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn found(output: &str) -> Option<(String, u32, String)> {
        find(output.as_bytes()).map(|it| (it.file, it.line, it.message.join("|")))
    }

    #[test]
    fn each_framework_gives_its_place_and_message() {
        for (output, message) in [
            (
                "[ RUN      ] A.B\na/t.cc:7: Failure\nValue of: ok\n  Actual: false\n[  FAILED  ] A.B\n",
                "Value of: ok|  Actual: false",
            ),
            (
                "a/t.cc:3\n...\n\na/t.cc:7: FAILED:\n  CHECK( a == 1 )\n\nlater\n",
                "  CHECK( a == 1 )",
            ),
            (
                "\x1b[0;37ma/t.cc:7: \x1b[0m\x1b[0;31mERROR: \x1b[0mCHECK( a ) is NOT correct!\n  values: 0\n",
                "CHECK( a ) is NOT correct!|  values: 0",
            ),
            ("a/t.cc(7): FATAL ERROR: one\na/t.cc(8): ERROR: two\n", "one"),
        ] {
            assert_eq!(found(output), Some(("a/t.cc".into(), 7, message.into())), "{output}");
        }
    }

    #[test]
    fn other_talk_of_failure_is_no_check() {
        assert_eq!(found("Failure\nat 12:30: Failure rate is 0\nx: ERROR: y\n"), None);
    }
}
