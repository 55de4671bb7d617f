//! The fixtures' headers mean what they seem to.

use std::path::Path;

use crate::common::{Header, fixture};

fn count_read(folder: &Path) -> usize {
    let paths = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let read = |path: std::path::PathBuf| match path.extension().and_then(|it| it.to_str()) {
        _ if path.is_dir() => count_read(&path),
        Some("c" | "cpp") => Header::of(&path).cases.len(),
        _ => 0,
    };
    paths.map(read).sum()
}

#[test]
fn every_fixture_has_only_known_keys() {
    assert!(count_read(&fixture("")) > 400);
}

#[test]
fn an_unknown_or_stray_key_is_an_error() {
    assert_eq!(Header::parse("\n// expects: race").unwrap_err(), "2: `expects` is no key");
    assert!(Header::parse("// case: a; expect: race; sais: b").is_err());
    assert!(Header::parse("SCENARIO(a)\n// expect: race").is_err());
    let header =
        Header::parse("// Note: prose\n// case: a:1; says: b; then c; expect: race").unwrap();
    let case = &header.cases[0];
    assert_eq!(
        (case.argument.as_deref(), &*case.says[0], &*case.expect),
        (Some("a:1"), "b; then c", "race")
    );
}
