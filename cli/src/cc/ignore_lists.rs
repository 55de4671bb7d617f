//! Takes `-fsanitize-ignorelist=` off the command line. gcc does not know it, and clang applies it only
//! to a sanitizer that it was asked for.

use anyhow::{Result, anyhow, ensure};
use c11trace_instrument::ignore_list::IgnoreList;

/// The ignore lists of a command line.
#[derive(Default)]
pub struct IgnoreLists {
    pub paths: Vec<String>,
    pub entries: IgnoreList,
}

fn path_in(word: &str) -> Option<&str> {
    ["-fsanitize-ignorelist=", "-fsanitize-blacklist="].iter().find_map(|it| word.strip_prefix(it))
}

fn cancels(word: &str) -> bool {
    matches!(word, "-fno-sanitize-ignorelist" | "-fno-sanitize-blacklist")
}

pub fn is_about_lists(word: &str) -> bool {
    path_in(word).is_some() || cancels(word)
}

impl IgnoreLists {
    /// Reads them now, so that a fault in one is reported whatever the front end.
    pub fn read(words: &[String]) -> Result<Self> {
        let current = words.rsplit(|word| cancels(word)).next().unwrap_or_default();
        let paths: Vec<String> =
            current.iter().filter_map(|it| path_in(it)).map(Into::into).collect();
        ensure!(
            !paths.iter().any(|it| it.contains('\n')),
            "an ignore list's name has a line break"
        );
        let entries = IgnoreList::read(&paths).map_err(|why| anyhow!(why))?;
        Ok(Self { paths, entries })
    }
}
