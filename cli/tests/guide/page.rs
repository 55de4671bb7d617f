//! Reads the code blocks, links and headings of a Markdown page.

use std::fs;
use std::path::{Path, PathBuf};

use pulldown_cmark::{CodeBlockKind, Event, Options, Parser, Tag, TagEnd};

pub fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap().canonicalize().unwrap()
}

pub struct Block {
    pub line: usize,
    /// What follows the opening fence, such as `console status=1`.
    pub info: String,
    pub text: String,
}

pub struct Link {
    pub line: usize,
    pub target: String,
}

#[derive(Default)]
pub struct Page {
    pub path: PathBuf,
    pub blocks: Vec<Block>,
    pub links: Vec<Link>,
    /// The headings' anchors, as GitHub makes them.
    pub anchors: Vec<String>,
}

impl Page {
    pub fn read(path: &Path) -> Self {
        Self::parse(path, &fs::read_to_string(path).unwrap())
    }

    pub fn parse(path: &Path, source: &str) -> Self {
        let mut page = Self { path: path.into(), ..Self::default() };
        let (mut text, mut info) = (String::new(), String::new());
        for (event, range) in Parser::new_ext(source, Options::ENABLE_TABLES).into_offset_iter() {
            let line = || source[..range.start].matches('\n').count() + 1;
            match event {
                Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. }) => {
                    page.links.push(Link { line: line(), target: dest_url.to_string() });
                }
                Event::Start(Tag::Heading { .. }) => text.clear(),
                Event::Start(Tag::CodeBlock(kind)) => {
                    text.clear();
                    info = match kind {
                        CodeBlockKind::Fenced(info) => info.to_string(),
                        CodeBlockKind::Indented => String::new(),
                    };
                }
                Event::Text(more) | Event::Code(more) => text.push_str(&more),
                Event::End(TagEnd::Heading(_)) => page.add_anchor(&text),
                Event::End(TagEnd::CodeBlock) => {
                    page.blocks.push(Block {
                        line: line(),
                        info: info.clone(),
                        text: text.clone(),
                    });
                }
                _ => {}
            }
        }
        page
    }

    /// The pages under one of the repository's folders, at any depth.
    pub fn all_in(folder: impl AsRef<Path>) -> Vec<Self> {
        let entries = entries(&root().join(folder));
        let mut pages = Self::among(&entries);
        pages.extend(entries.iter().filter(|path| path.is_dir()).flat_map(Self::all_in));
        pages
    }

    pub fn at_the_root() -> Vec<Self> {
        Self::among(&entries(&root()))
    }

    /// `PATH:LINE`, to start a message with.
    pub fn place(&self, line: usize) -> String {
        format!("{}:{line}", self.path.strip_prefix(root()).unwrap_or(&self.path).display())
    }

    fn among(paths: &[PathBuf]) -> Vec<Self> {
        let is_page = |path: &&PathBuf| path.extension().is_some_and(|it| it == "md");
        paths.iter().filter(is_page).map(|path| Self::read(path)).collect()
    }

    fn add_anchor(&mut self, heading: &str) {
        let mut plain = heading.to_lowercase().replace(' ', "-");
        plain.retain(|it| it.is_alphanumeric() || "-_".contains(it));
        let (mut anchor, mut repeats) = (plain.clone(), 0);
        while self.anchors.contains(&anchor) {
            repeats += 1;
            anchor = format!("{plain}-{repeats}");
        }
        self.anchors.push(anchor);
    }
}

fn entries(folder: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> = fs::read_dir(folder).unwrap().map(|it| it.unwrap().path()).collect();
    paths.sort();
    paths
}

#[test]
fn anchors_drop_punctuation_and_number_repeats() {
    let page = Page::parse(Path::new("a.md"), "# The `--gdb` flag, *again*\n## S\n## S\n");
    assert_eq!(page.anchors, ["the---gdb-flag-again", "s", "s-1"]);
}
