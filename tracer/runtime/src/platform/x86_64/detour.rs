//! The few changes that the runtime makes to code in memory: to an allocator's entry points, and to the
//! program's busiest calls to prebuilt code. Each is made only where it provably changes nothing else.

use std::ops::Range;

use iced_x86::{Code, FlowControl, Instruction, Mnemonic, OpKind, Register};

use super::assembler::{Assembler, JUMP, NOP, condition};
use super::instruction::{code_at, decoder};
use super::stub;
use crate::platform::image::Image;
use crate::platform::region::{self, PAGE};
use crate::platform::sys::syscall;

const JUMP_LENGTH: u64 = 5;
/// More than one trampoline can take.
const ROOM: u64 = 160;
const REACH: u64 = (1 << 31) - (1 << 20);

/// A function of at most three arguments that is to go to `wrapper`. The wrapper gets two more: a
/// function that does what the original did, and `tag`.
pub struct Detour {
    pub function: Range<u64>,
    pub wrapper: u64,
    pub tag: u32,
}

impl Detour {
    /// Whether its first five bytes can be replaced by a jump.
    pub fn is_safe(&self, image: &Image) -> bool {
        prologue(image, &self.function).is_some()
    }
}

/// Makes the detours that are safe. Fails if the system does not let code be written.
pub fn detour(image: &Image, detours: &[Detour]) -> bool {
    let mut jumps = Vec::new();
    let written = write_near(image, detours.len() as u64 * ROOM, |code| {
        for Detour { function, wrapper, tag } in detours {
            let Some(prologue) = prologue(image, function) else { continue };
            let original = code.at;
            prologue.iter().for_each(|it| relocate(code, it));
            code.relative(&[JUMP], prologue[prologue.len() - 1].next_ip());
            jumps.push((function.start, code.at));
            code.constant(Register::RCX, original);
            code.constant(Register::R8, (*tag).into());
            code.far_jump(*wrapper);
        }
    });
    written && jumps.into_iter().all(|(at, to)| overwrite(at, |code| code.relative(&[JUMP], to)))
}

/// Replaces the first 14 bytes of some of the runtime's functions by jumps to others.
pub fn redirect(from_and_to: &[(u64, u64)]) -> bool {
    from_and_to.iter().all(|&(from, to)| overwrite(from, |code| code.far_jump(to)))
}

/// Has a call that always leads to `function` arrive there with no fault.
pub fn shorten_call(image: &Image, call: Range<u64>, function: u64) {
    let mut trampoline = 0;
    let enter = |code: &mut Assembler| {
        trampoline = code.at;
        code.enter_stub(stub::arrival as *const () as u64, function);
    };
    if write_near(image, ROOM, enter) {
        let opcode = &[NOP, 0xE8][(6 - (call.end - call.start)) as usize..];
        overwrite(call.start, |code| code.relative(opcode, trampoline));
    }
}

/// The instructions that a jump at a function's start would replace, if they can be moved and nothing can
/// branch in among them. They may include the padding after a short function.
fn prologue(image: &Image, function: &Range<u64>) -> Option<Vec<Instruction>> {
    let mut prologue: Vec<Instruction> = Vec::new();
    let limit = image.code().find(|code| code.contains(&function.start))?.end;
    for it in decoder(function.start..limit) {
        let follows = prologue.iter().all(|earlier| {
            matches!(earlier.flow_control(), FlowControl::Next | FlowControl::ConditionalBranch)
        });
        let is_padding = it.ip() >= function.end
            && matches!(it.mnemonic(), Mnemonic::Nop | Mnemonic::Int3)
            && image.function_around(it.ip()).is_none()
            && image.exports().all(|export| export.code.start != it.ip());
        let can_move = match it.flow_control() {
            _ if it.op0_kind() == OpKind::NearBranch64 => {
                it.is_jcc_short_or_near() || it.is_jmp_short_or_near() || it.is_call_near()
            }
            FlowControl::IndirectCall => {
                it.code() == Code::Call_rm64 && it.is_ip_rel_memory_operand()
            }
            flow => flow != FlowControl::Exception,
        };
        (can_move && (is_padding || (follows && it.ip() < function.end))).then_some(())?;
        prologue.push(it);
        if it.next_ip() >= function.start + JUMP_LENGTH {
            break;
        }
    }
    let inner = function.start + 1..prologue.last()?.next_ip();
    // A table may lead anywhere but back into the making of the frame.
    let makes_frame = prologue[1..].iter().all(|it| {
        matches!(it.mnemonic(), Mnemonic::Push | Mnemonic::Nop | Mnemonic::Int3)
            || [it.op0_register(), it.op1_register()].contains(&Register::RSP)
    });
    let is_entered = decoder(function.clone()).into_iter().any(|it| {
        inner.contains(&it.near_branch_target())
            || (it.is_jmp_near_indirect() && !it.is_ip_rel_memory_operand() && !makes_frame)
    });
    (inner.end >= function.start + JUMP_LENGTH && !is_entered).then_some(prologue)
}

fn relocate(code: &mut Assembler, it: &Instruction) {
    if it.mnemonic() == Mnemonic::Call {
        // The original return address is pushed, so that unwinding works: `push [rip + 6]`, a jump of
        // six bytes, and the address.
        code.bytes(&[0xFF, 0x35, 6, 0, 0, 0]);
        match it.is_call_near() {
            true => code.relative(&[NOP, JUMP], it.near_branch64()),
            false => code.relative(&[0xFF, 0x25], it.ip_rel_memory_address()),
        }
        return code.bytes(&it.next_ip().to_le_bytes());
    }
    if it.is_jmp_short_or_near() {
        return code.relative(&[JUMP], it.near_branch64());
    }
    if it.is_jcc_short_or_near() {
        return code.relative(&[0x0F, 0x80 | condition(it)], it.near_branch64());
    }
    let mut bytes = code_at::<u8>(it.ip()).to_vec(it.len());
    if it.is_ip_rel_memory_operand() {
        let mut decoder = decoder(it.ip()..it.next_ip());
        let again = decoder.decode();
        let at = decoder.get_constant_offsets(&again).displacement_offset();
        let offset = it.ip_rel_memory_address().wrapping_sub(code.at + it.len() as u64) as u32;
        bytes[at..at + 4].copy_from_slice(&offset.to_le_bytes());
    }
    code.bytes(&bytes);
}

fn protect(range: Range<u64>, protection: i32) -> bool {
    let (start, rights) =
        (range.start / PAGE * PAGE, libc::PROT_READ | libc::PROT_EXEC | protection);
    syscall!(unsafe SYS_mprotect, start, range.end - start, rights) == 0
}

/// Writes at most 14 bytes. The code stays executable, as it may be the code that is running.
fn overwrite(at: u64, write: impl FnOnce(&mut Assembler)) -> bool {
    protect(at..at + 14, libc::PROT_WRITE) && {
        write(&mut Assembler { at });
        protect(at..at + 14, 0)
    }
}

/// Writes into a new mapping, from which a 32-bit offset reaches all of a module.
fn write_near(image: &Image, size: u64, write: impl FnOnce(&mut Assembler)) -> bool {
    let (module, size) = (image.extent(), size.max(1).next_multiple_of(PAGE));
    let below = (0..64).filter_map(|step| module.start.checked_sub(size + (step << 24)));
    let above = (1..64).map(|step| module.end + (step << 24));
    let start = below.chain(above).chain([0]).find_map(|hint| {
        let start = region::map(hint / PAGE * PAGE, size, 0)?;
        if (start + size).max(module.end) - start.min(module.start) < REACH {
            return Some(start);
        }
        syscall!(unsafe SYS_munmap, start, size);
        None
    });
    start.is_some_and(|start| {
        write(&mut Assembler { at: start });
        protect(start..start + size, 0)
    })
}
