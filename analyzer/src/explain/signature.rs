//! What tells one finding from another, in one build and across edits.

use crate::report::{Identity, Report, Stack};

/// One part of a finding. Folders are left out, since they differ from one machine to the next.
pub struct Signature {
    /// For its identity, its outline and its fingerprint.
    pub place: String,
    pub function: String,
    pub text: Option<String>,
}

impl Signature {
    pub fn of(stack: &Stack) -> Self {
        let Some(frame) = stack.own_frame() else { return Self::word(String::new()) };
        let offset = if frame.module.is_empty() { 0 } else { frame.offset };
        let function = match &*frame.function {
            "" => format!("{}+{offset:#x}", frame.module),
            name => name.to_owned(),
        };
        if frame.line == 0 {
            return Self::word(function);
        }
        // Neither of those has an excerpt.
        let is_bare = frame.library || stack.wrapper().is_some();
        let line = if is_bare { Some(String::new()) } else { frame.steady_line() };
        let text = line.map(|line| format!("{} {line}", frame.steady_function()));
        Self { place: format!("{}:{}", frame.file_name(), frame.line), function, text }
    }

    /// One that no edit elsewhere changes.
    pub fn word(word: String) -> Self {
        Self { place: word.clone(), function: word.clone(), text: Some(word) }
    }

    /// A line of a file that has no excerpt.
    pub fn line_of(path: &str, line: u32) -> Self {
        let name = path.rsplit('/').next().unwrap_or_default();
        Self { place: format!("{name}:{line}"), ..Self::word(name.into()) }
    }
}

/// Gives a report its identity, its outline and its fingerprint.
pub fn sign(report: &mut Report, parts: &[Signature]) {
    let digest = |words: Vec<String>| Identity::of(report.kind, words);
    let texts: Option<_> = parts.iter().map(|part| part.text.clone()).collect();
    (report.identity, report.outline, report.fingerprint) = (
        digest(parts.iter().map(|part| part.place.clone()).collect()),
        digest(parts.iter().map(|part| part.function.clone()).collect()),
        texts.map(digest),
    );
}
