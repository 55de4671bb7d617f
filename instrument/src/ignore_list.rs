//! The files of `-fsanitize-ignorelist=`, in the syntax of clang's sanitizer special case lists.
//!
//! A function that is listed has its plain accesses left unchecked, as by `no_sanitize("thread")`.

use std::path::Path;
use std::{env, fs};

use glob::Pattern;

/// Carries the lists' paths, one on each line, from the driver to what it runs.
pub const VARIABLE: &str = "_C11TRACE_IGNORE_LISTS";

#[derive(Clone, Copy, PartialEq)]
enum Subject {
    Function,
    Source,
    MainFile,
}

struct Entry {
    subject: Subject,
    patterns: Vec<Pattern>,
    /// False for the category `sanitize`, which takes back what earlier entries said.
    ignores: bool,
}

/// The entries that apply to the thread sanitizer, in order.
#[derive(Default)]
pub struct IgnoreList(Vec<Entry>);

impl IgnoreList {
    /// The lists that [`VARIABLE`] names.
    pub fn from_environment() -> Result<Self, String> {
        Self::read(env::var(VARIABLE).unwrap_or_default().lines())
    }

    /// Reads files. The error is a whole message.
    pub fn read(paths: impl IntoIterator<Item = impl AsRef<Path>>) -> Result<Self, String> {
        let mut list = Self::default();
        for path in paths {
            let shown = path.as_ref().display();
            let bytes = fs::read(&path)
                .map_err(|why| format!("cannot read the ignore list {shown}: {why}"))?;
            list.add(&String::from_utf8_lossy(&bytes)).map_err(|why| format!("{shown}:{why}"))?;
        }
        Ok(list)
    }

    fn add(&mut self, text: &str) -> Result<(), String> {
        let mut applies = true;
        let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n");
        for (number, line) in (1..).zip(text.split(['\n', '\r']).map(str::trim)) {
            let compile = |glob: &str| {
                patterns(glob).ok_or_else(|| format!("{number}: `{glob}` is not a valid pattern"))
            };
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            if let Some(section) = line.strip_prefix('[').and_then(|it| it.strip_suffix(']')) {
                let names = compile(&format!("{{{}}}", section.replace('|', ",")))?;
                applies = names.iter().any(|name| name.matches("thread"));
                continue;
            }
            let (prefix, rest) = line.split_once(':').ok_or_else(|| {
                format!("{number}: expected `fun:NAME`, `src:FILE` or `[SECTION]`, found `{line}`")
            })?;
            let (glob, category) = rest.split_once('=').unwrap_or((rest, ""));
            let subject = match prefix {
                "fun" => Subject::Function,
                "src" => Subject::Source,
                "mainfile" => Subject::MainFile,
                // `global` and `type` are for other sanitizers.
                _ => continue,
            };
            if applies && matches!(category, "" | "sanitize") {
                let ignores = category.is_empty();
                self.0.push(Entry { subject, patterns: compile(glob)?, ignores });
            }
        }
        Ok(())
    }

    /// Whether it has no entry.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether an entry names functions, and not just files.
    pub fn names_functions(&self) -> bool {
        self.0.iter().any(|entry| entry.subject == Subject::Function)
    }

    /// Whether to leave unchecked the function with this symbol, which is written in `source` and is
    /// being compiled as a part of `main_file`.
    pub fn ignores(&self, symbol: &str, source: &str, main_file: &str) -> bool {
        let listed = |subject, name: &str| {
            let names = [name, name.trim_start_matches("./")];
            let matches = |pattern: &Pattern| names.iter().any(|name| pattern.matches(name));
            let mut entries = self.0.iter().filter(|entry| entry.subject == subject);
            entries.rfind(|entry| entry.patterns.iter().any(matches)).is_some_and(|it| it.ignores)
        };
        listed(Subject::Function, symbol)
            || listed(Subject::Source, source)
            || listed(Subject::MainFile, main_file)
    }
}

/// One pattern for each choice among the `{a,b}` in a glob.
fn patterns(glob: &str) -> Option<Vec<Pattern>> {
    if let Some((before, rest)) = glob.split_once('}') {
        let (before, choices) = before.rsplit_once('{')?;
        let each = choices.split(',').map(|choice| patterns(&format!("{before}{choice}{rest}")));
        return Some(each.collect::<Option<Vec<_>>>()?.concat());
    }
    // `Pattern` has no backslash, and gives `**` a meaning of its own.
    let (mut plain, mut letters) = (String::new(), glob.chars());
    while let Some(letter) = letters.next() {
        match letter {
            '\\' => plain += &Pattern::escape(&letters.next()?.to_string()),
            '*' if plain.ends_with('*') => {}
            '^' if plain.ends_with('[') => plain.push('!'),
            _ => plain.push(letter),
        }
    }
    Pattern::new(&plain).ok().map(|pattern| vec![pattern])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn list(text: &str) -> Result<IgnoreList, String> {
        let mut list = IgnoreList::default();
        list.add(text).map(|()| list)
    }

    #[test]
    fn only_the_thread_sanitizers_sections_apply() {
        let text =
            "\u{feff}fun:a\r\n[address]\nfun:b\n[{address,thread}]\nfun:c\n[memory|thr*]\nfun:d";
        let list = list(text).unwrap();
        let ignored = ["a", "b", "c", "d"].map(|symbol| list.ignores(symbol, "x.c", "x.c"));
        assert_eq!(ignored, [true, false, true, true]);
    }

    #[test]
    fn globs_match_symbols_and_files_and_the_last_entry_wins() {
        let text = "fun:*Cache*{get,put}*\nsrc:vendor/**\nsrc:vendor/ours\\.c=sanitize\n\
                    mainfile:old[0-9].c\nglobal:*\nfun:*=init";
        let list = list(text).unwrap();
        assert!(list.ignores("_ZN5Cache3getEv", "x.c", "x.c"));
        assert!(list.ignores("f", "./vendor/deep/y.h", "x.c"));
        assert!(list.ignores("f", "y.h", "old1.c"));
        assert!(!list.ignores("_ZN5Cache4sizeEv", "vendor/ours.c", "x.c"));
    }

    #[test]
    fn a_bad_line_is_named() {
        assert!(list("# fine\nnote_miss").err().unwrap().starts_with("2: expected `fun:NAME`"));
        assert!(list("fun:a[").err().unwrap().starts_with("1: `a[` is not"));
    }
}
