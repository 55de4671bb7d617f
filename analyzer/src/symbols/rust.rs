//! Rust's symbols, and where its standard library is.

use std::fmt::Write;

use crate::language::Language;
use crate::report::Frame;

/// Where the standard library's sources were when it was built, or are with `rust-src` installed.
const STANDARD_ROOTS: [&str; 3] = ["/rustc/", "/rust/deps/", "library/"];
const INSTALLED_SOURCES: [&str; 2] = ["/lib/rustlib/src/rust/", "/usr/src/rustc-"];
const STANDARD_CRATES: [&str; 4] = ["core::", "alloc::", "std::", "__rustc::"];

/// Nothing for a symbol of C or C++. Rust's older mangling is that of C++, with a hash at the end.
pub fn demangle(symbol: &str) -> Option<String> {
    let has_hash = |name: &str| {
        let hash = name.rsplit_once("17h").and_then(|(_, end)| end.get(..17)?.strip_suffix('E'));
        hash.is_some_and(|hash| hash.bytes().all(|it| it.is_ascii_hexdigit()))
    };
    if !(symbol.starts_with("_R") || symbol.starts_with("_ZN") && has_hash(symbol)) {
        return None;
    }
    let mut name = String::new();
    write!(name, "{:#}", rustc_demangle::try_demangle(symbol).ok()?).ok()?;
    Some(as_path(&name.replace("{{closure}}", "{closure}")))
}

/// `Queue<T>::drop` for `<Queue<T> as Drop>::drop`, since a report cuts what is between brackets.
fn as_path(name: &str) -> String {
    let (mut depth, mut end_of_type) = (0, None);
    for (at, letter) in name.char_indices().take_while(|_| name.starts_with('<')) {
        match letter {
            '<' => depth += 1,
            '>' if !name[..at].ends_with('-') => depth -= 1,
            ' ' if depth == 1 && name[at..].starts_with(" as ") => {
                end_of_type = end_of_type.or(Some(at))
            }
            _ => {}
        }
        if depth == 0 {
            return [&name[1..end_of_type.unwrap_or(at)], &name[at + 1..]]
                .concat()
                .replace("::<", "<");
        }
    }
    name.replace("::<", "<")
}

pub fn is_standard(frame: &Frame) -> bool {
    match Language::of_file(&frame.file) {
        Language::Rust => {
            STANDARD_ROOTS.iter().any(|root| frame.file.starts_with(root))
                || INSTALLED_SOURCES.iter().any(|folder| frame.file.contains(folder))
        }
        Language::C => {
            frame.file.is_empty() && STANDARD_CRATES.iter().any(|it| frame.function.starts_with(it))
        }
    }
}

/// Counts as the standard library's the frames that rustc writes around a program: the `main` that
/// starts std, and the closure through which a `#[test]` is called.
pub fn fold_generated(frames: &mut [Frame]) {
    let is_start = |frame: &Frame| frame.function.starts_with("std::rt::lang_start");
    let Some(start) = frames.iter().rposition(is_start) else { return };
    frames[start..].iter_mut().for_each(|frame| frame.library = true);
    let outermost = frames.iter().rposition(|frame| !frame.library);
    if let Some([.., test, closure]) = outermost.map(|at| &mut frames[..=at]) {
        let rest = closure.function.strip_prefix(&test.function);
        closure.library = matches!(rest, Some("::{closure}" | "::{closure#0}"));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_manglings_read_as_paths() {
        for (symbol, name) in [
            (
                "_ZN4ring4push28_$u7b$$u7b$closure$u7d$$u7d$17h0123456789abcdefE",
                "ring::push::{closure}",
            ),
            (
                "_ZN43_$LT$q..Q$LT$T$GT$$u20$as$u20$ops..Drop$GT$4drop17h0123456789abcdefE",
                "q::Q<T>::drop",
            ),
            ("_RNvMCs1234_4ringNtB2_4Ring4push", "ring::Ring::push"),
        ] {
            assert_eq!(demangle(symbol).as_deref(), Some(name));
        }
    }

    #[test]
    fn a_variable_of_cxx_is_not_taken_for_rust() {
        assert_eq!(demangle("_ZN5queue4headE"), None);
    }
}
