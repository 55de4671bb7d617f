//! Works out which field of which structure an access to a heap block touches.
//!
//! A block has no type on record. A structure is taken only if its size fits the block and the
//! source bears it out, and only if no other one does as well. No name is better than a wrong one.

use std::collections::BTreeSet;

use super::tokens::{Token, is_word, tokens};
use super::types::{MemberPath, Types};

/// What `std::make_shared` puts before the object, in libstdc++ and in libc++.
const SHARED_HEADERS: [u64; 2] = [16, 24];

/// An access to a block, with the lines of source that bear on its type.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Clues {
    pub block_size: u64,
    pub offset: u64,
    /// Nothing for a lock, whose size a trace does not hold.
    pub size: Option<u64>,
    pub allocation: String,
    /// The lines that touch these bytes.
    pub accesses: BTreeSet<String>,
    /// The functions in which they do.
    pub functions: BTreeSet<String>,
}

/// Such as `Node::next`, or `Cell[3].sequence` in an array, and the offset within that.
pub fn field(types: &Types, clues: &Clues) -> Option<(String, u64)> {
    let allocation = tokens(&clues.allocation);
    let accesses: Vec<_> = clues.accesses.iter().map(|line| tokens(line)).collect();
    let scopes = BTreeSet::from_iter(clues.functions.iter().flat_map(|name| tokens(name)));
    let headers = SHARED_HEADERS.into_iter().filter(|_| allocation.contains(&"make_shared"));
    let mut candidates = BTreeSet::new();
    for header in headers.chain([0]) {
        let Some(offset) = clues.offset.checked_sub(header) else { continue };
        let room = clues.block_size.saturating_sub(header);
        for (size, name, die) in types.structures(room) {
            let (name, single) = (name.split('<').next().unwrap_or(name), size == room);
            if !(single || header == 0 && size > 1 && room.is_multiple_of(size)) {
                continue;
            }
            let path = types.member(die, offset % size, clues.size.unwrap_or(1));
            let Some(path) = path.filter(|path| !path.member.is_empty()) else { continue };
            let allocated = allocates(&allocation, name);
            let whole = path.offset == 0 && clues.size.is_none_or(|size| size == path.size);
            // It may be the method of a class that the structure derives from, or holds.
            let is_method =
                allocated || scopes.contains(name) || path.text.matches('.').count() > 1;
            let named = whole && accesses.iter().any(|line| touches(line, &path, is_method));
            if named || allocated && single {
                let text = match path.text.strip_prefix('.') {
                    // Unless the block was asked for as an array of these, an index would be a guess.
                    Some(members) if single || !allocated => format!("{name}::{members}"),
                    _ => format!("{name}[{}]{}", offset / size, path.text),
                };
                candidates.insert((
                    (allocated, named, single, scopes.contains(name)),
                    (text, path.offset),
                ));
            }
        }
    }
    let (rank, best) = candidates.pop_last()?;
    candidates.last().is_none_or(|next| next.0 < rank).then_some(best)
}

/// The names of the types after any of these words in a line.
fn types_after<'a>(line: &[Token<'a>], words: &[&str]) -> Vec<Token<'a>> {
    let type_at = |at: usize| {
        let mut rest =
            line[at + 1..].iter().copied().skip_while(|it| matches!(*it, "(" | "<" | "struct"));
        let (mut last, mut next) = (rest.next(), rest.next());
        while next == Some("::") {
            (last, next) = (rest.next(), rest.next());
        }
        last.filter(|it| is_word(it) && next != Some("*"))
    };
    (0..line.len()).filter(|&at| words.contains(&line[at])).filter_map(type_at).collect()
}

/// Whether the line asks for an object of this type, or for its size.
fn allocates(line: &[Token<'_>], name: &str) -> bool {
    types_after(line, &["new", "sizeof", "make_unique", "make_shared"]).contains(&name)
}

/// The type of the block that a line allocates, if it leaves no doubt.
pub fn allocated_type(line: &str) -> Option<&str> {
    let line = tokens(line);
    let is_plain =
        !line.windows(2).any(|it| it == ["new", "("] || it == ["::", "new"] || it[1] == "[");
    let mut names = types_after(&line, &["new", "make_unique"]);
    names.extend(line.windows(4).filter(|it| it[..3] == ["sizeof", "(", "struct"]).map(|it| it[3]));
    names.pop().filter(|_| is_plain && names.is_empty())
}

/// Whether the line touches the member itself. If it is a pointer, the line may only go through it. A bare name
/// is a member only in a method.
fn touches(line: &[Token<'_>], path: &MemberPath, is_method: bool) -> bool {
    (0..line.len()).filter(|&at| line[at] == path.member).any(|at| {
        let part = |token: &&Token<'_>| matches!(**token, "." | "->" | "this" | "(");
        let before = line[..at].iter().rev().find(|token| !part(token));
        let is_member = is_method || matches!(line[..at], [.., "." | "->"]);
        is_member
            && match line.get(at + 1).copied() {
                Some("[") => path.text.ends_with(']'),
                next => next != Some("->") && before != Some(&"*"),
            }
    })
}
