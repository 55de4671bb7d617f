//! Finds the calls of the runtime's hooks in a binary's code, and tells the program's own atomics from a library's.

use object::{
    Object, ObjectSection, ObjectSymbol, ObjectSymbolTable, RelocationTarget, SectionKind,
};
use rustc_hash::FxHashMap;

use super::tokens::tokens;
use crate::report::{Frame, Stack};

/// What a call does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[allow(missing_docs)]
pub enum Hook {
    Load,
    Store,
    Update,
    CompareExchange,
    Fence,
    /// A volatile access, or inline assembly. Neither has an order in the source.
    Unordered,
    /// It may be the wait for a futex.
    SystemCall,
}

impl Hook {
    pub(super) fn named(name: &str) -> Option<Self> {
        let prefixes = ["__tsan_atomic", "__c11trace_atomic", "__atomic_"];
        let Some(rest) = prefixes.iter().find_map(|prefix| name.strip_prefix(prefix)) else {
            let is_hook = name.starts_with("__tsan_") || name.starts_with("__c11trace_");
            let is_unordered =
                is_hook && (name.contains("volatile") || name.ends_with("instruction"));
            return if name == "syscall" {
                Some(Self::SystemCall)
            } else {
                is_unordered.then_some(Self::Unordered)
            };
        };
        let words = [
            ("load", Self::Load),
            ("store", Self::Store),
            ("compare_exchange", Self::CompareExchange),
            ("thread_fence", Self::Fence),
            ("exchange", Self::Update),
            ("fetch", Self::Update),
            ("update", Self::Update),
        ];
        words.into_iter().find(|it| rest.contains(it.0)).map(|it| it.1)
    }

    /// Whether the source gives it a memory order.
    pub fn has_order(self) -> bool {
        self <= Self::Fence
    }
}

/// Each call of a function that `kind` knows by its name, in order of return address. No instruction is decoded: four
/// bytes that lead to such a function by chance, behind the bytes of a call, are too rare to matter.
pub fn calls<T: Copy + Ord>(
    file: &object::File<'_>,
    symbols: &object::File<'_>,
    kind: impl Fn(&str) -> Option<T>,
) -> Vec<(u64, T)> {
    let defined = symbols.symbols().filter(|it| it.is_definition());
    let mut targets =
        FxHashMap::from_iter(defined.filter_map(|it| Some((it.address(), kind(it.name().ok()?)?))));
    let import = |(slot, relocation): (u64, object::Relocation)| match relocation.target() {
        RelocationTarget::Symbol(index) => Some((
            slot,
            kind(file.dynamic_symbol_table()?.symbol_by_index(index).ok()?.name().ok()?)?,
        )),
        _ => Some((slot, *targets.get(&(relocation.addend() as u64))?)),
    };
    let slots =
        FxHashMap::from_iter(file.dynamic_relocations().into_iter().flatten().filter_map(import));
    let code = || file.sections().filter(|it| it.kind() == SectionKind::Text);
    let is_table =
        |it: &object::Section<'_, '_>| it.name().is_ok_and(|name| name.starts_with(".plt"));
    for section in code().filter(is_table) {
        for (end, known) in references(&section, JUMP_THROUGH, &slots) {
            // Its entry may begin with a few bytes of padding or of a branch target's mark.
            targets.insert((end - 6) / 8 * 8, known);
        }
    }
    let mut calls = Vec::new();
    for section in code().filter(|it| !is_table(it)) {
        calls.extend(references(&section, CALL, &targets).chain(references(
            &section,
            CALL_THROUGH,
            &slots,
        )));
    }
    calls.sort_unstable();
    calls
}

const CALL: &[u8] = &[0xE8];
const CALL_THROUGH: &[u8] = &[0xFF, 0x15];
const JUMP_THROUGH: &[u8] = &[0xFF, 0x25];

/// The ends of the instructions with this opcode whose offset leads to one of the `targets`.
fn references<'a, T: Copy>(
    section: &object::Section<'a, '_>,
    opcode: &'static [u8],
    targets: &'a FxHashMap<u64, T>,
) -> impl Iterator<Item = (u64, T)> + use<'a, T> {
    let (length, bytes) = (opcode.len() + 4, section.data().unwrap_or_default());
    bytes.windows(length).zip(section.address() + length as u64..).filter_map(
        move |(bytes, end)| {
            let offset = i32::from_le_bytes(bytes.strip_prefix(opcode)?.try_into().ok()?);
            Some((end, *targets.get(&end.wrapping_add_signed(offset.into()))?))
        },
    )
}

/// Whether the program itself asked for the access with this stack, and no lock, pointer or channel
/// of the standard library did.
pub fn is_own(stack: &Stack) -> bool {
    stack.0.iter().any(|frame| !frame.library) && is_through_atomics(stack)
}

/// Whether the library's frames at the start of a stack are no more than an atomic's own operation.
pub fn is_through_atomics(stack: &Stack) -> bool {
    let words = |frame: &Frame| {
        let file = frame.file.rsplit('/').take(2).collect::<String>();
        (frame.bare_function() + &file).to_lowercase()
    };
    let inner = Vec::from_iter(stack.0.iter().take_while(|frame| frame.library).map(words));
    let is_more = |text: &String| {
        ["wait", "notify", "shared_ptr", "atomicity"].iter().any(|it| text.contains(it))
    };
    // The compiler guards a function's static variable with an atomic of its own.
    let line = stack.0.first().and_then(Frame::source_line).unwrap_or_default();
    let is_guard =
        tokens(line).contains(&"static") && !line.contains("atomic") && !line.contains("load");
    !is_guard && inner.last().is_none_or(|it| it.contains("atomic")) && !inner.iter().any(is_more)
}
