//! Reads `@file` arguments as gcc and clang do, so that options inside them are seen.
//!
//! The result is only looked at. The compiler gets the `@file` itself.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use anyhow::{Result, ensure};

const MAX_DEPTH: usize = 32;

/// The arguments, with each readable response file replaced by its words.
pub fn expand(arguments: &[OsString]) -> Result<Vec<String>> {
    let mut words = Vec::new();
    expand_into(&mut words, arguments, 0)?;
    Ok(words)
}

fn expand_into(words: &mut Vec<String>, arguments: &[OsString], depth: usize) -> Result<()> {
    for argument in arguments {
        let file = argument.as_bytes().strip_prefix(b"@").map(OsStr::from_bytes).map(Path::new);
        // Reading a pipe would leave nothing in it for the compiler.
        match file.filter(|file| file.is_file()).and_then(|file| fs::read(file).ok()) {
            Some(text) => {
                ensure!(depth < MAX_DEPTH, "response file {} includes itself", argument.display());
                expand_into(words, &split(&text), depth + 1)?;
            }
            None => words.push(argument.to_string_lossy().into_owned()),
        }
    }
    Ok(())
}

/// Unlike in a shell, a backslash also escapes inside single quotes.
fn split(text: &[u8]) -> Vec<OsString> {
    let mut words = Vec::new();
    let mut word: Option<Vec<u8>> = None;
    let mut quote = None;
    let mut bytes = text.iter().copied();
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => word.get_or_insert_default().extend(bytes.next()),
            _ if quote == Some(byte) => quote = None,
            b'\'' | b'"' if quote.is_none() => {
                quote = Some(byte);
                word.get_or_insert_default();
            }
            _ if quote.is_none() && byte.is_ascii_whitespace() => words.extend(word.take()),
            _ => word.get_or_insert_default().push(byte),
        }
    }
    words.into_iter().chain(word).map(OsString::from_vec).collect()
}

/// The arguments without the `unwanted` ones. `words` are the same with their response files expanded, and
/// take their place if one of those files has such an option.
pub fn without(
    arguments: &[OsString],
    words: &[String],
    unwanted: impl Fn(&str) -> bool,
) -> Vec<OsString> {
    let mut kept = arguments.to_vec();
    kept.retain(|argument| !unwanted(&argument.to_string_lossy()));
    if arguments.len() - kept.len() == words.iter().filter(|word| unwanted(word)).count() {
        return kept;
    }
    words.iter().filter(|word| !unwanted(word)).map(OsString::from).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_and_backslashes_join_words() {
        let words = split(b"-c  'a b.c'\n\"it's\" c\\ d '' 'x\\'y'");
        assert_eq!(words, ["-c", "a b.c", "it's", "c d", "", "x'y"]);
    }

    #[test]
    fn a_file_that_includes_itself_is_an_error() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let argument = format!("@{}", file.path().display());
        fs::write(&file, &argument).unwrap();
        assert!(expand(&[argument.into()]).unwrap_err().to_string().contains("includes itself"));
    }
}
