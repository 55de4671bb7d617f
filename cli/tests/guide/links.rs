//! Follows the links between pages. Links to other sites are not followed.

use std::path::PathBuf;

use crate::page::{Link, Page, root};

/// The file that a relative link leads to, once its anchor has been found there.
fn follow(page: &Page, link: &Link) -> Result<PathBuf, &'static str> {
    let (file, anchor) = link.target.split_once('#').unwrap_or((&link.target, ""));
    let path = if file.is_empty() { page.path.clone() } else { page.path.with_file_name(file) };
    let path = path.canonicalize().map_err(|_| "no such file")?;
    if !path.starts_with(root()) {
        return Err("outside the repository");
    }
    let has_anchor = || path.is_file() && Page::read(&path).anchors.iter().any(|it| it == anchor);
    if anchor.is_empty() || has_anchor() { Ok(path) } else { Err("no such heading") }
}

pub fn broken(page: &Page) -> Vec<String> {
    let fault = |link: &Link| {
        let why = follow(page, link).err()?;
        Some(format!("{}: {}: {why}", page.place(link.line), link.target))
    };
    page.links.iter().filter(|link| !link.target.contains("://")).filter_map(fault).collect()
}

pub fn missing_from_index(page: &Page) -> Vec<String> {
    let index = Page::read(&root().join("docs/README.md"));
    let leads_here = |link| follow(&index, link).is_ok_and(|path| path == page.path);
    if page.path == index.path || index.links.iter().any(leads_here) {
        return Vec::new();
    }
    vec![format!("{}: docs/README.md has no link to this page", page.place(1))]
}

#[test]
fn a_missing_file_or_heading_is_named() {
    let source = "[a](glossary.md#rf) [b](https://example.com/)\n\
                  [c](glossary.md#none)\n\
                  ![d](none.png)\n";
    assert_eq!(
        broken(&Page::parse(&root().join("docs/new.md"), source)),
        [
            "docs/new.md:2: glossary.md#none: no such heading",
            "docs/new.md:3: none.png: no such file"
        ]
    );
}
