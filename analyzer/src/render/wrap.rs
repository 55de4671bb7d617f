//! Breaks the lines of a text report that are too long to read.

/// No line is wider than this, unless it is a command with a longer word.
const WIDTH: usize = 180;
const CONTINUED: &str = "        ";
/// Starts a line that the reader may paste into a shell.
const COMMAND: &str = "= replay: ";

/// The text with each long line broken, at a space where there is one. Colours take no room.
pub fn wrapped(text: &str) -> String {
    let lines = text.split('\n').map(|line| {
        if line.len() <= WIDTH {
            line.to_owned()
        } else if uncoloured(line)
            .map(|it| it.1)
            .collect::<String>()
            .trim_start()
            .starts_with(COMMAND)
        {
            command(line)
        } else {
            prose(line)
        }
    });
    lines.collect::<Vec<_>>().join("\n")
}

/// The characters that take room, with their offsets.
fn uncoloured(line: &str) -> impl Iterator<Item = (usize, char)> {
    let mut in_escape = false;
    line.char_indices().filter(move |&(_, c)| {
        let hidden = in_escape || c == '\x1b';
        in_escape = hidden && c != 'm';
        !hidden
    })
}

fn prose(mut line: &str) -> String {
    let (mut text, mut room) = (String::new(), WIDTH);
    while let Some((limit, _)) = uncoloured(line).nth(room) {
        let end = line[..limit].rfind(' ').filter(|at| *at > limit / 2).unwrap_or(limit);
        text += &format!("{}\n{CONTINUED}", line[..end].trim_end());
        (line, room) = (line[end..].trim_start(), WIDTH - CONTINUED.len());
    }
    text + line
}

/// Breaks only between a shell's words, and so that the shell joins the lines again.
fn command(line: &str) -> String {
    let (mut quoted, mut escaped) = (false, false);
    let words = line.split(|c| {
        quoted ^= c == '\'' && !escaped;
        escaped = c == '\\' && !quoted && !escaped;
        c == ' ' && !quoted
    });
    let (mut text, mut column) = (String::new(), 0);
    for (at, word) in words.enumerate() {
        let width = uncoloured(word).count() + 1;
        if column + width > WIDTH {
            text += &format!(" \\\n{CONTINUED}");
            column = CONTINUED.len();
        } else if at > 0 {
            text.push(' ');
        }
        text += word;
        column += width;
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_line_stays_long_and_no_word_is_lost() {
        let text = format!("short\n{}{}", "\x1b[1mgröße\x1b[0m ".repeat(70), "x".repeat(400));
        let lines = wrapped(&text);
        assert!(lines.lines().all(|line| uncoloured(line).count() <= WIDTH), "{lines}");
        assert_eq!(lines.replace([' ', '\n'], ""), text.replace([' ', '\n'], ""));
    }

    #[test]
    fn a_command_is_never_broken_inside_quotes() {
        let quoted = format!("'it'\\''s {}'", "a b ".repeat(30));
        let lines = wrapped(&format!("   = replay: c11run {quoted} {quoted}"));
        assert_eq!(lines, format!("   = replay: c11run {quoted} \\\n{CONTINUED}{quoted}"));
    }
}
