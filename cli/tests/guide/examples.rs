//! Follows a page as a reader would: saves its listings in an empty sandbox, makes its edits and
//! types its commands. A code block that is none of those is a fault, so that none goes unchecked.

use std::fs;
use std::path::Path;

use crate::common::Sandbox;
use crate::excerpt;
use crate::page::{Block, Page};

pub fn run(page: &Page) -> Result<(), String> {
    let sandbox = Sandbox::new();
    page.blocks.iter().try_for_each(|block| {
        follow(block, &sandbox).map_err(|why| format!("{}: {why}", page.place(block.line)))
    })
}

fn follow(block: &Block, sandbox: &Sandbox) -> Result<(), String> {
    match block.info.split_whitespace().collect::<Vec<_>>()[..] {
        [_, "not-run"] => Ok(()),
        ["console"] => type_in(&block.text, 0, sandbox),
        ["console", attribute] => {
            let status = attribute.strip_prefix("status=").and_then(|it| it.parse().ok());
            type_in(&block.text, status.ok_or("expected `status=N` or `not-run`")?, sandbox)
        }
        ["diff"] => edit(&block.text, sandbox),
        _ => save(&block.text, sandbox),
    }
}

/// Saves a listing under the name in the comment on its first line.
fn save(listing: &str, sandbox: &Sandbox) -> Result<(), String> {
    let first: Vec<_> = listing.lines().next().unwrap_or_default().split_whitespace().collect();
    let ["//" | "#", name] = first[..] else {
        return Err("a listing starts with its file's name in a comment, or is `not-run`".into());
    };
    let path = sandbox.path(name);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, listing).map_err(|why| format!("{name}: {why}"))
}

/// Applies a diff of one hunk, which is found by its text and not by line numbers.
fn edit(diff: &str, sandbox: &Sandbox) -> Result<(), String> {
    let header = diff.strip_prefix("--- ").and_then(|rest| rest.split_once('\n'));
    let (name, hunk) = header.ok_or("a diff starts with `--- FILE`")?;
    let without = |sign: char| -> String {
        let kept = hunk.lines().filter(|line| !line.starts_with(sign));
        kept.flat_map(|line| [line.get(1..).unwrap_or_default(), "\n"]).collect()
    };
    let (old, new, path) = (without('+'), without('-'), sandbox.path(name));
    let text = fs::read_to_string(&path).map_err(|why| format!("{name}: {why}"))?;
    match text.matches(&old).count() {
        1 => fs::write(path, text.replace(&old, &new)).map_err(|why| format!("{name}: {why}")),
        count => Err(format!("{name} has the lines to be changed {count} times, and not once")),
    }
}

/// Runs each line that starts with `$`. The last must exit with `last_status`, and the others with 0.
fn type_in(transcript: &str, last_status: i32, sandbox: &Sandbox) -> Result<(), String> {
    let transcript = transcript.strip_prefix("$ ").ok_or("a console block starts with `$ `")?;
    let mut commands = transcript.split("\n$ ").peekable();
    while let Some(command) = commands.next() {
        let mut lines = command.lines();
        let (line, shown) = (lines.next().unwrap_or_default(), lines.collect::<Vec<_>>());
        let expected = if commands.peek().is_none() { last_status } else { 0 };
        let ran = sandbox.shell(&format!("exec 2>&1; {line}")).output().unwrap();
        let output = String::from_utf8_lossy(&ran.stdout);
        if ran.status.code() != Some(expected) {
            return Err(format!("`{line}` gave {}, and not {expected}:\n{output}", ran.status));
        }
        if let Some(missing) = excerpt::first_missing(&shown, &output) {
            return Err(format!("`{line}` did not print\n{missing}\nin its place in\n{output}"));
        }
    }
    Ok(())
}

#[test]
fn a_page_that_is_wrong_fails() {
    let right = "```text\n# a.txt\none\n```\n\
                 ```diff\n--- a.txt\n-one\n+two\n```\n\
                 ```console status=3\n$ cat a.txt\ntwo\n$ echo no >&2; exit 3\nno\n```\n";
    let run = |source: &str| run(&Page::parse(Path::new("a.md"), source));
    assert_eq!(run(right), Ok(()));
    for (old, new, fault) in [
        ("# a.txt", "a.txt", "a.md:1: a listing starts"),
        ("-one", "-none", "a.md:5: a.txt has the lines to be changed 0 times"),
        ("+two", "+three", "a.md:10: `cat a.txt` did not print\ntwo"),
        ("cat a.txt", "cat b.txt", "a.md:10: `cat b.txt` gave exit status: 1, and not 0"),
        (" status=3", "", "gave exit status: 3, and not 0"),
    ] {
        let why = run(&right.replace(old, new)).unwrap_err();
        assert!(why.contains(fault), "{why}");
    }
}
