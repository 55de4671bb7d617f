//! The repeated-access test of docs/internals/hooks.md, inline.

use crate::ir::Opcode::{LLVMAdd, LLVMAnd, LLVMLShr, LLVMOr, LLVMShl, LLVMXor};
use crate::ir::{Builder, Predicate, Value};

const FILTER_WORDS: u64 = 1 << 20;
/// The bits of a filter word that identify the address and the salt.
const TAG: u64 = !0xFFFF;
/// A test costs about 30 bytes of code for each word, so wider accesses just call.
const LARGEST_TESTED: u64 = 32;

/// A condition that is false when the hook need not be called, if the access has such a test.
pub fn may_be_new(
    builder: &Builder,
    pointer: Value,
    size: u64,
    alignment: u64,
    writes: bool,
) -> Option<Value> {
    // A wide access is tested as the words that it is made of.
    let piece = size.min(8);
    if size > LARGEST_TESTED || !piece.is_power_of_two() || !size.is_multiple_of(piece) {
        return None;
    }
    let (module, word) = (builder.module, builder.module.int(64));
    let salt = builder.load(word, module.runtime_words("__c11trace_salt", 1));
    salt.make_volatile();
    let filter = module.runtime_words("__c11trace_filter", FILTER_WORDS);

    let address = builder.reinterpret(pointer, word);
    let bytes = ((1 << piece) - 1) << if writes { 0 } else { 8 };
    // For a whole word the low bits are zero, or else the test of alignment below fails.
    let (base, mask) = if piece == 8 || alignment >= 8 {
        (address, word.constant(TAG | bytes))
    } else {
        let offset = builder.binary_with(LLVMAnd, address, 7);
        let needed = builder.binary(LLVMShl, word.constant(bytes), offset);
        (builder.binary_with(LLVMAnd, address, !7), builder.binary_with(LLVMOr, needed, TAG))
    };
    let differences = (0..size / piece).map(|index| {
        let base = match index {
            0 => base,
            _ => builder.binary_with(LLVMAdd, base, 8 * index),
        };
        let slot = builder.binary_with(LLVMLShr, base, 3);
        let slot = builder.binary_with(LLVMAnd, slot, FILTER_WORDS - 1);
        let seen = builder.load(word, builder.element(word, filter, slot)).value();
        builder.binary(LLVMXor, builder.binary(LLVMXor, seen, base), salt.value())
    });
    let difference = differences.reduce(|all, one| builder.binary(LLVMOr, all, one))?;
    let mut missing = builder.binary(LLVMAnd, difference, mask);
    if alignment < piece {
        missing = builder.binary(LLVMOr, missing, builder.binary_with(LLVMAnd, address, piece - 1));
    }
    Some(builder.compare(Predicate::LLVMIntNE, missing, word.constant(0)))
}
