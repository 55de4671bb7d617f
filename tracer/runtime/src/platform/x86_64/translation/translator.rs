//! Translates code block by block, as it comes to be run. It allocates nothing.
//!
//! Most instructions are copied. One that accesses memory is logged first, one with an [`Effect`] stops in
//! the runtime first, and a branch leads to its target's translation.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use iced_x86::{Code, Decoder, FlowControl, Instruction, Mnemonic, OpKind, Register};

use super::log::Access;
use super::lookup::{BRANCH, FOREIGN, Routine, SAVED};
use super::{Label, cache, log};
use crate::platform::arch::assembler::{Assembler, JUMP, condition};
use crate::platform::arch::instruction::{Effect, code_at, decoder, effect, uses_of_memory};
use crate::platform::arch::stub;
use crate::platform::region::PAGE;

/// What the code at an address is.
pub enum Kind<'a> {
    /// It is to be translated. Its module's `constants` are no messages between threads.
    Translated {
        constants: &'a [Range<u64>],
    },
    /// It runs as it is, and does not mind what its return address is.
    Callable,
    Other,
}

/// Gives the block for a label, made if need be. The branch that has asked leads there from now on.
pub fn block_for(label: Label, kind: Kind<'_>) -> u64 {
    let block = cache::find(label).unwrap_or_else(|| {
        let (block, for_return) = cache::extend(|[code, exits, origins]| {
            let mut block = Block { code, exits, origins, shift: None, returns_to: None };
            let start = block.write(label, kind);
            // A function that is not translated returns there, so it must be ready before the call.
            let after_call =
                block.returns_to.map(Label::Return).filter(|&it| cache::find(it).is_none());
            (start, after_call.map(|it| block.write(it, Kind::Translated { constants: &[] })))
        });
        for_return.into_iter().chain([block]).for_each(cache::publish);
        block
    });
    if let offset @ 1.. = BRANCH.swap(0, Relaxed) {
        Assembler { at: cache::start() + offset - 4 }.relative(&[], block);
    }
    block
}

fn saved(number: usize) -> u64 {
    SAVED[number].as_ptr() as u64
}

struct Block<'a> {
    code: &'a mut Assembler,
    exits: &'a mut Assembler,
    origins: &'a mut Assembler,
    /// How far the last instruction that was copied has moved.
    shift: Option<u64>,
    /// The return address of the call that ends it.
    returns_to: Option<u64>,
}

impl Block<'_> {
    fn write(&mut self, label: Label, kind: Kind<'_>) -> u64 {
        let (start, pc) = (cache::begin_block(self.code, label), label.pc());
        match (label, kind) {
            (Label::Original(_), _) => self.leave(Routine::Leave, pc),
            (Label::Return(_), Kind::Translated { .. }) => self.branch_with_test(pc),
            (_, Kind::Translated { constants }) => self.translate(label, constants),
            (Label::Jump(_), Kind::Callable) => self.leave(Routine::CallOut, pc),
            _ => self.leave(Routine::Leave, pc),
        }
        start
    }

    fn leave(&mut self, routine: Routine, pc: u64) {
        self.code.bytes(&[FOREIGN]);
        self.code.save(Register::RCX, saved(0));
        self.code.constant(Register::RCX, pc);
        self.code.relative(&[JUMP], routine.address());
    }

    /// A block lies within a page, but for the end of its last instruction.
    fn translate(&mut self, label: Label, constants: &[Range<u64>]) {
        let (mut pc, end) = (label.pc(), (label.pc() / PAGE + 1) * PAGE);
        let mut decoder = decoder(pc..end + 15);
        while pc < end {
            let it = decoder.decode();
            let stops = it.is_invalid()
                || !matches!(effect(&it), None | Some(Effect::LoadFence | Effect::StoreFence));
            if stops && label != Label::AfterStop(pc) {
                return self.code.enter_stub(stub::translated_instruction as *const () as u64, pc);
            }
            if !stops {
                self.log(&it, constants);
            }
            if !self.instruction(&it, &decoder) {
                return;
            }
            pc = it.next_ip();
        }
        self.branch_with_test(pc);
    }

    /// Says whether the block goes on.
    fn instruction(&mut self, it: &Instruction, decoder: &Decoder<'_>) -> bool {
        let (target, is_direct) = (it.near_branch_target(), it.op0_kind() == OpKind::NearBranch64);
        match it.code() {
            _ if it.is_jcc_short_or_near() => self.conditional_branch(it),
            _ if it.is_loop() || it.is_loopcc() || it.is_jcx_short() => {
                // It has only a short form, which now leads past a jump over the branch.
                (it.ip()..it.next_ip() - 1).for_each(|at| self.code.bytes(&[code_at(at).read()]));
                self.code.bytes(&[2]);
                self.skipping(0xEB, |block| block.branch(it, target));
            }
            Code::Xbegin_rel32 => {
                // A transaction may always abort. `mov eax, 0` says that it is not worth another try.
                self.code.bytes(&[0xB8, 0, 0, 0, 0]);
                self.branch(it, target);
            }
            _ if is_direct => {
                self.push_return_address(it);
                self.branch(it, target);
            }
            Code::Call_rm64 | Code::Jmp_rm64 => {
                self.load_target(it);
                self.push_return_address(it);
                self.code.relative(&[JUMP], Routine::Jump.address());
            }
            Code::Retnq | Code::Retnq_imm16 => {
                self.code.save(Register::RCX, saved(0));
                self.note_origin(it);
                // `pop rcx`, `not rcx` and perhaps `lea rsp, [rsp + bytes]`.
                self.code.bytes(&[0x59, 0x48, 0xF7, 0xD1]);
                if it.op_count() == 1 {
                    self.code.bytes(&[0x48, 0x8D, 0xA4, 0x24]);
                    self.code.bytes(&u32::from(it.immediate16()).to_le_bytes());
                }
                self.code.relative(&[JUMP], Routine::Find.address());
            }
            _ => {
                self.copy(it, decoder);
                // What follows may be data.
                if matches!(it.flow_control(), FlowControl::Exception | FlowControl::Interrupt) {
                    self.branch(it, it.next_ip());
                    return false;
                }
                return true;
            }
        }
        it.flow_control() == FlowControl::ConditionalBranch
    }

    fn skipping(&mut self, opcode: u8, skipped: impl FnOnce(&mut Self)) {
        self.code.bytes(&[opcode, 0]);
        let start = self.code.at;
        skipped(self);
        code_at(start - 1).write((self.code.at - start) as u8);
    }

    /// Says that the next instruction, if it faults, does so for this one.
    fn note_origin(&mut self, it: &Instruction) {
        let shift = Some(self.code.at.wrapping_sub(it.ip()));
        if std::mem::replace(&mut self.shift, shift) != shift {
            self.origins.bytes([self.code.at, it.ip()].map(u64::to_le_bytes).as_flattened());
        }
    }

    fn copy(&mut self, it: &Instruction, decoder: &Decoder<'_>) {
        let mut bytes = [0; 15];
        let bytes = &mut bytes[..it.len()];
        bytes.iter_mut().zip(it.ip()..).for_each(|(byte, at)| *byte = code_at(at).read());
        if !it.is_ip_rel_memory_operand() {
            self.note_origin(it);
            return self.code.bytes(bytes);
        }
        if it.code() == Code::Lea_r64_m {
            return self.code.address_of(it.op0_register(), it);
        }
        // The operand becomes a register that the instruction does not use, which holds the address. No
        // instruction with such an operand uses one of these without naming it, nor names three.
        let at = decoder.get_constant_offsets(it).displacement_offset();
        bytes[at..at + 4].fill(0);
        let with_base = |number: u8| {
            bytes[at - 1] = bytes[at - 1] & 0x38 | 0x80 | number;
            // A prefix may make it one of the upper registers.
            let base = Decoder::new(64, bytes, 0).decode().memory_base().full_register();
            (0..it.op_count()).all(|op| it.op_register(op).full_register() != base).then_some(base)
        };
        let base = [6, 7, 5].into_iter().find_map(with_base).expect("one of three is free");
        self.code.save(base, saved(0));
        self.code.address_of(base, it);
        self.note_origin(it);
        self.code.bytes(bytes);
        self.code.load(base, saved(0));
    }

    /// Logs an access that may be atomic: one of at most a word, or an aligned move of two.
    fn log(&mut self, it: &Instruction, constants: &[Range<u64>]) {
        use Mnemonic::{Movapd, Movaps, Movdqa, Vmovapd, Vmovaps, Vmovdqa, Vmovdqa32, Vmovdqa64};
        let (size, index) = (it.memory_size().size(), it.memory_index());
        let is_aligned_move = matches!(
            it.mnemonic(),
            Movdqa | Movaps | Movapd | Vmovdqa | Vmovaps | Vmovapd | Vmovdqa32 | Vmovdqa64
        );
        let may_be_atomic = ((1..=8).contains(&size) || (size == 16 && is_aligned_move))
            && (index == Register::None || index.is_gpr32() || index.is_gpr64())
            && it.op_kinds().any(|kind| kind == OpKind::Memory);
        let is_message = || match it.segment_prefix() {
            // The thread's control block, with the stack protector's canary, is its own.
            Register::FS => {
                (it.memory_base(), index) != (Register::None, Register::None)
                    || (it.memory_displacement32() as i32) < 0
            }
            Register::GS => false,
            _ if !it.is_ip_rel_memory_operand() => true,
            _ => {
                it.flow_control() == FlowControl::Next
                    && !constants.iter().any(|range| range.contains(&it.ip_rel_memory_address()))
            }
        };
        let (reads, writes) = match may_be_atomic && is_message() {
            true => uses_of_memory(it),
            false => (false, false),
        };
        if !(reads || writes) {
            return;
        }
        let is_thread_local = it.segment_prefix() == Register::FS;
        let flags = [
            (reads, Access::READS),
            (writes, Access::WRITES),
            (is_thread_local, Access::THREAD_LOCAL),
        ];
        let kind = flags.iter().filter(|it| it.0).fold(0, |all, it| all | it.1);
        let (code, written) = (&mut *self.code, log::WRITTEN.as_ptr() as u64);
        code.save(Register::R10, saved(0));
        code.address_of(Register::R10, it);
        code.save(Register::R11, saved(1));
        code.load(Register::R11, written);
        // `mov [r11], r10`, `mov word [r11 + 6], size and kind` and `lea r11, [r11 + 8]`.
        code.bytes(&[0x4D, 0x89, 0x13, 0x66, 0x41, 0xC7, 0x43, 6]);
        code.bytes(&[size as u8, kind]);
        code.bytes(&[0x4D, 0x8D, 0x5B, 8]);
        code.save(Register::R11, written);
        code.load(Register::R10, saved(0));
        code.load(Register::R11, saved(1));
    }

    /// Puts an indirect branch's target in `rcx`.
    fn load_target(&mut self, it: &Instruction) {
        self.code.save(Register::RCX, saved(0));
        if it.op0_kind() == OpKind::Register {
            let number = it.op0_register().number() as u8;
            self.code.bytes(&[0x48 | number >> 3, 0x8B, 0xC8 | number & 7]);
        } else if it.is_ip_rel_memory_operand() {
            self.code.address_of(Register::RCX, it);
            // `mov rcx, [rcx]`.
            self.code.bytes(&[0x48, 0x8B, 0x09]);
        } else {
            self.note_origin(it);
            self.code.value_of(Register::RCX, it);
        }
    }

    fn push_return_address(&mut self, it: &Instruction) {
        if it.mnemonic() == Mnemonic::Call {
            self.note_origin(it);
            self.code.relative(&[0xFF, 0x35], self.exits.at);
            self.exits.bytes(&it.next_ip().to_le_bytes());
            self.returns_to = Some(it.next_ip());
        }
    }

    fn conditional_branch(&mut self, it: &Instruction) {
        let target = it.near_branch_target();
        if needs_test(it, target) {
            self.skipping(0x70 | condition(it) ^ 1, |block| block.branch_with_test(target));
        } else {
            self.link(&[0x0F, 0x80 | condition(it)], target);
        }
    }

    fn branch(&mut self, it: &Instruction, target: u64) {
        if needs_test(it, target) {
            self.branch_with_test(target)
        } else {
            self.link(&[JUMP], target)
        }
    }

    /// Stops first if the log is full.
    fn branch_with_test(&mut self, target: u64) {
        self.code.save(Register::RCX, saved(0));
        self.code.load(Register::RCX, log::WRITTEN.as_ptr() as u64);
        // The count's upper half, by `lea ecx, [rcx - start]`, `bswap ecx` and `movzx ecx, cx`.
        self.code.bytes(&[0x8D, 0x89]);
        self.code.bytes(&(log::start().wrapping_neg() as u32).to_le_bytes());
        self.code.bytes(&[0x0F, 0xC9, 0x0F, 0xB7, 0xC9]);
        let exit = self.exits.at;
        self.exits.load(Register::RCX, saved(0));
        self.exits.enter_stub(stub::log_is_full as *const () as u64, target);
        // `jrcxz`.
        self.skipping(0xE3, |block| block.code.relative(&[JUMP], exit));
        self.code.load(Register::RCX, saved(0));
        self.link(&[JUMP], target);
    }

    /// A branch to the target's block, or else to an exit that asks for it.
    fn link(&mut self, opcode: &[u8], target: u64) {
        if let Some(block) = cache::find(Label::Jump(target)) {
            return self.code.relative(opcode, block);
        }
        self.code.relative(opcode, self.exits.at);
        self.exits.save(Register::RCX, saved(0));
        self.exits.constant(Register::RCX, self.code.at - cache::start());
        self.exits.save(Register::RCX, BRANCH.as_ptr() as u64);
        self.exits.constant(Register::RCX, target);
        self.exits.relative(&[JUMP], Routine::Link.address());
    }
}

/// Whether a branch goes back, or to another page. That bounds what is logged between two tests.
fn needs_test(branch: &Instruction, target: u64) -> bool {
    target <= branch.ip() || target / PAGE != branch.ip() / PAGE
}
