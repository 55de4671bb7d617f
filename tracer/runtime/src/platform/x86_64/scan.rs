//! Finds particular instructions in a module, without decoding all of it.

use std::ops::Range;

use iced_x86::{FlowControl, Instruction, Mnemonic, OpKind, Register};

use super::instruction::{Effect, bytes_of, code_at, decode, decoder, effect};
use crate::platform::image::Image;

/// Whether the bytes at `address` belong to an instruction that `fits`. With no function around them to
/// decode, they may.
fn may_belong(image: &Image, address: u64, fits: impl Fn(&Instruction) -> bool) -> bool {
    image.function_around(address).is_none_or(|function| {
        decoder(function).into_iter().find(|it| it.next_ip() > address).is_none_or(|it| fits(&it))
    })
}

/// The places in some code that may read the time stamp counter.
pub fn clock_readings(image: &Image, code: Range<u64>) -> Vec<u64> {
    let (bytes, opcodes) = (bytes_of(code.clone()), [&[0x0F, 0x31][..], &[0x0F, 0x01, 0xF9]]);
    let found = opcodes.into_iter().flat_map(|opcode| memchr::memmem::find_iter(bytes, opcode));
    let reads_clock = |it: &Instruction| effect(it) == Some(Effect::Clock);
    found
        .map(|at| code.start + at as u64)
        .filter(|&at| may_belong(image, at, reads_clock))
        .collect()
}

/// Whether some code calls or reads any of these addresses, which are in order.
pub fn refers_to(image: &Image, code: Range<u64>, addresses: &[u64]) -> bool {
    let Some((&first, &last)) = addresses.first().zip(addresses.last()) else { return false };
    (code.start..).zip(bytes_of(code).windows(4)).any(|(at, offset)| {
        let offset = offset.try_into().expect("it has four bytes");
        let target = (at + 4).wrapping_add_signed(i32::from_le_bytes(offset).into());
        (first..=last).contains(&target)
            && addresses.binary_search(&target).is_ok()
            && may_belong(image, at, |it| {
                it.near_branch_target() == target
                    || it.is_ip_rel_memory_operand() && it.ip_rel_memory_address() == target
            })
    })
}

/// Whether a function returns with no branch, and no access beyond its frame.
pub fn does_nothing(function: u64) -> bool {
    const MOST_INSTRUCTIONS: usize = 8;
    let all = std::iter::successors(Some(decode(function)), |it| {
        let is_own = it.op_kinds().all(|kind| kind != OpKind::Memory)
            || matches!(it.memory_base(), Register::RSP | Register::RBP);
        (it.flow_control() == FlowControl::Next && is_own).then(|| decode(it.next_ip()))
    });
    all.take(MOST_INSTRUCTIONS).any(|it| it.mnemonic() == Mnemonic::Ret)
}

/// The call that ends at `returns_to`, if it can lead nowhere but to `function`: it is direct, or goes by
/// way of a linkage table in the `constants`.
pub fn fixed_call(returns_to: u64, function: u64, constants: &[Range<u64>]) -> Option<Range<u64>> {
    let reads_function = |it: &Instruction| {
        let slot = it.ip_rel_memory_address();
        it.is_ip_rel_memory_operand()
            && constants.iter().any(|range| range.contains(&slot))
            && code_at::<u64>(slot).read() == function
    };
    let is_stub = |start: u64| {
        let mut all = std::iter::successors(Some(decode(start)), |it| Some(decode(it.next_ip())));
        all.find(|it| it.mnemonic() != Mnemonic::Endbr64)
            .is_some_and(|it| it.is_jmp_near_indirect() && reads_function(&it))
    };
    [5, 6].into_iter().map(|length| decode(returns_to - length)).find_map(|call| {
        let target = call.near_branch_target();
        let is_mapped = constants.iter().any(|range| range.contains(&target));
        let leads_there = match call.is_call_near() {
            true => target == function || (is_mapped && is_stub(target)),
            false => call.is_call_near_indirect() && reads_function(&call),
        };
        (leads_there && call.next_ip() == returns_to).then(|| call.ip()..returns_to)
    })
}
