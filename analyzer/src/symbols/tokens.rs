//! Splits C and C++ into tokens, well enough to tell what a few lines mention.

/// A word, a number, a quoted literal, `::`, `->`, `==`, or one other character.
pub type Token<'a> = &'a str;

/// The tokens outside comments.
pub fn tokens(mut text: &str) -> Vec<Token<'_>> {
    let mut all = Vec::new();
    while let Some(first) = text.chars().next() {
        let after = |end: &str| text[2..].find(end).map_or(text.len(), |at| 2 + at + end.len());
        let (length, kept) = match first {
            _ if text.starts_with("//") => (after("\n"), false),
            _ if text.starts_with("/*") => (after("*/"), false),
            _ if ["::", "->", "=="].iter().any(|pair| text.starts_with(pair)) => (2, true),
            '"' | '\'' => (quoted(text, first), true),
            _ if is_letter(first) => (text.len() - text.trim_start_matches(is_letter).len(), true),
            _ => (first.len_utf8(), !first.is_whitespace()),
        };
        all.extend(kept.then(|| &text[..length]));
        text = &text[length..];
    }
    all
}

/// Whether a token is a name or a keyword.
pub fn is_word(token: Token<'_>) -> bool {
    token.starts_with(|c: char| is_letter(c) && !c.is_ascii_digit())
}

fn is_letter(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

/// The length of the literal that starts the text. A quote that its line does not close stands alone.
fn quoted(text: &str, quote: char) -> usize {
    let mut escaped = false;
    for (at, c) in text.char_indices().skip(1).take_while(|(_, c)| *c != '\n') {
        if c == quote && !escaped {
            return at + 1;
        }
        escaped = c == '\\' && !escaped;
    }
    1
}
