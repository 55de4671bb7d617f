//! The manual stays true: the guide's examples do what its pages show, and every link leads somewhere.
//!
//! `CONTRIBUTING.md` says how to write an example.

#[path = "../common/mod.rs"]
mod common;
mod examples;
mod excerpt;
mod links;
mod page;

use page::Page;

/// Runs a check on every page, and fails with all that it has against any of them.
fn check_all(pages: &[Page], check: fn(&Page) -> Vec<String>) {
    assert!(!pages.is_empty(), "there are no pages to check");
    let faults: Vec<_> = pages.iter().flat_map(check).collect();
    assert!(faults.is_empty(), "\n{}\n", faults.join("\n\n"));
}

#[test]
fn the_guides_examples_do_what_it_shows() {
    let mut pages = Page::all_in("docs/guide");
    if let Ok(name) = std::env::var("GUIDE_PAGE") {
        pages.retain(|page| page.path.file_stem().unwrap() == name.as_str());
    }
    check_all(&pages, |page| examples::run(page).err().into_iter().collect());
}

#[test]
fn every_link_resolves() {
    let mut pages = Page::all_in("docs");
    pages.extend(Page::at_the_root());
    check_all(&pages, links::broken);
}

#[test]
fn the_index_lists_every_page() {
    check_all(&Page::all_in("docs"), links::missing_from_index);
}
