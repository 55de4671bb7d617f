//! Works out which memory a short call is about to read and write, by running it on a copy of the
//! registers and with its stores held back.
//!
//! The call itself then runs as usual, so a fault here can cost precision and cannot change what the
//! program computes. Anything that is not understood ends the attempt.

use std::collections::BTreeMap;

use c11trace_format::Span;
use iced_x86::{ConditionCode, Instruction, Mnemonic, OpKind, Register};

use super::instruction::{
    Effect, RAX, RBP, RDX, RSP, Registers, decode, effect, is_high_byte, memory_operand,
    sign_extend, truncate, value_of,
};
use super::stub::{RED_ZONE, Saved};
use crate::platform::pointer::Ptr;

/// The most instructions in a call that is followed.
const BUDGET: usize = 96;
/// And in the few turns of a loop that show it to be a spin.
const SPIN_BUDGET: usize = 1024;
/// How far below its first stack pointer a call's own frames are taken to reach.
const FRAMES: u64 = 1 << 16;

/// What the code at an address is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Target {
    Followed,
    EntryHook,
    InstructionHook,
    LoopHook,
    /// An invalid byte that stands for a jump to this trampoline.
    Trap(u64),
    Unknown,
}

/// What a call will do to memory other than its own frames.
#[derive(Default)]
pub struct Footprint {
    pub reads: Vec<Span>,
    pub writes: Vec<Span>,
    /// Whether it has a locked instruction, and whether it has a full fence of any kind.
    pub locks: bool,
    pub fences: bool,
    /// How many times it will call the instruction hook.
    pub hooked: u32,
}

#[derive(Clone, Copy, Default)]
struct Flags {
    carry: bool,
    zero: bool,
    sign: bool,
    overflow: bool,
}

struct Machine {
    registers: Registers,
    flags: Flags,
    /// In order. The value of a vector register is not known.
    stores: Vec<(Span, Option<u64>)>,
    /// The address of the call's return address.
    base: u64,
    /// Whether it has passed a loop that the runtime counts.
    is_counted: bool,
    footprint: Footprint,
}

/// Follows a call from its function's first instruction to its return.
pub fn follow(start: &Saved, target: impl Fn(u64) -> Target) -> Option<Footprint> {
    let (mut machine, mut pc) = (Machine::new(start), start.resume_at);
    for _ in 0..BUDGET {
        let instruction = decode(pc);
        if instruction.mnemonic() == Mnemonic::Ret && machine.registers[RSP] == machine.base {
            return Some(machine.footprint);
        }
        pc = machine.step(&instruction, &target)?;
    }
    None
}

/// If the code comes round to a state that it has been in, with no call to the runtime, gives the lowest
/// address that it passes just once in a turn.
pub fn find_spin(start: &Saved, target: impl Fn(u64) -> Target) -> Option<u64> {
    let (mut machine, mut pc) = (Machine::new(start), start.resume_at);
    let (mut path, mut states) = (Vec::new(), Vec::new());
    while path.len() < SPIN_BUDGET && machine.footprint.hooked == 0 && !machine.is_counted {
        if pc == start.resume_at {
            let stored = machine.stores.iter().map(|&(span, _)| (span.address, machine.peek(span)));
            let state = (machine.registers, stored.collect::<BTreeMap<_, _>>());
            if let Some(&(_, since)) = states.iter().find(|(earlier, _)| *earlier == state) {
                let turn: &[u64] = &path[since..];
                let is_passed_once = |pc: &u64| turn.iter().filter(|it| *it == pc).count() == 1;
                return turn.iter().copied().filter(is_passed_once).min();
            }
            states.push((state, path.len()));
        }
        path.push(pc);
        pc = machine.step(&decode(pc), &target)?;
    }
    None
}

impl Machine {
    fn new(start: &Saved) -> Self {
        let [carry, zero, sign, overflow] = [0, 6, 7, 11].map(|bit| start.flags >> bit & 1 != 0);
        Self {
            registers: start.registers,
            flags: Flags { carry, zero, sign, overflow },
            stores: Vec::new(),
            base: start.registers[RSP],
            is_counted: false,
            footprint: Footprint::default(),
        }
    }

    /// Like [`Self::execute`], but passes over a call to a hook.
    fn step(&mut self, it: &Instruction, target: impl Fn(u64) -> Target) -> Option<u64> {
        if it.is_invalid() {
            let Target::Trap(trampoline) = target(it.ip()) else { return None };
            return Some(trampoline);
        }
        let next = self.execute(it)?;
        match if next == it.next_ip() { Target::Followed } else { target(next) } {
            Target::Followed | Target::Trap(_) => Some(next),
            Target::Unknown => None,
            hook => {
                self.footprint.hooked += u32::from(hook == Target::InstructionHook);
                self.is_counted |= hook == Target::LoopHook;
                let resume_at = self.pop();
                self.registers[RSP] += RED_ZONE;
                resume_at
            }
        }
    }

    /// Gives the address of the next instruction.
    fn execute(&mut self, it: &Instruction) -> Option<u64> {
        use Mnemonic::*;
        match effect(it) {
            Some(Effect::Locked) => (self.footprint.locks, self.footprint.fences) = (true, true),
            Some(Effect::FullFence) => self.footprint.fences = true,
            Some(Effect::Pause | Effect::SystemCall | Effect::Clock) => return None,
            _ => {}
        }
        let (size, condition) = (self.size_of(it, 0), it.condition_code());
        match it.mnemonic() {
            Nop | Endbr64 | Mfence | Sfence | Lfence | Prefetcht0 | Prefetchw => {}
            Jmp => return self.branch_target(it),
            Call => {
                let target = self.branch_target(it)?;
                self.push(it.next_ip());
                return Some(target);
            }
            Ret if it.op_count() == 0 => return self.pop(),
            Push => self.get(it, 0).map(|value| self.push(value))?,
            Pop => self.pop().and_then(|value| self.set(it, 0, value))?,
            Leave => {
                self.registers[RSP] = self.registers[RBP];
                self.registers[RBP] = self.pop()?;
            }
            Mov | Movzx => self.get(it, 1).and_then(|value| self.set(it, 0, value))?,
            Movsx | Movsxd => {
                let value = sign_extend(self.get(it, 1)?, self.size_of(it, 1));
                self.set(it, 0, value as u64)?;
            }
            Cdqe => self.registers[RAX] = sign_extend(self.registers[RAX], 4) as u64,
            Lea => self.set(it, 0, memory_operand(it, &self.registers)?.address)?,
            Movups | Movaps | Movdqu | Movdqa | Movsd | Movss | Movq | Movd | Movhps | Pxor
            | Xorps | Punpcklqdq | Punpckldq => self.move_vector(it)?,
            Xchg | Xadd => {
                let (old, operand) = (self.get(it, 0)?, self.get(it, 1)?);
                let new =
                    if it.mnemonic() == Xchg { operand } else { self.add(old, operand, size) };
                // The address may depend on the register, so memory is written first.
                self.set(it, 0, new)?;
                self.set(it, 1, old)?;
            }
            Cmpxchg => {
                let (old, new) = (self.get(it, 0)?, self.get(it, 1)?);
                self.subtract(truncate(self.registers[RAX], size), old, size);
                if self.flags.zero {
                    self.set(it, 0, new)?
                } else {
                    self.set_register(RAX, size, old)
                }
            }
            Div if size >= 4 && truncate(self.registers[RDX], size) == 0 => {
                let (dividend, divisor) = (truncate(self.registers[RAX], size), self.get(it, 0)?);
                self.registers[RAX] = dividend.checked_div(divisor)?;
                self.registers[RDX] = dividend % divisor;
            }
            _ if it.is_jcc_short_or_near() => {
                return Some(if self.holds(condition)? {
                    it.near_branch64()
                } else {
                    it.next_ip()
                });
            }
            _ if condition != ConditionCode::None && it.op_count() == 2 => {
                let value = self.get(it, self.holds(condition)?.into())?;
                self.set(it, 0, value)?;
            }
            _ if condition != ConditionCode::None => {
                self.set(it, 0, self.holds(condition)?.into())?
            }
            _ => self.compute(it, size)?,
        }
        Some(it.next_ip())
    }

    /// Arithmetic on the first operand.
    fn compute(&mut self, it: &Instruction, size: usize) -> Option<()> {
        use Mnemonic::*;
        let (mnemonic, count) = (it.mnemonic(), it.op_count());
        let is_known = matches!(
            (mnemonic, count),
            (Inc | Dec | Neg | Not, 1)
                | (
                    Add | Sub
                        | Sbb
                        | Cmp
                        | And
                        | Test
                        | Or
                        | Xor
                        | Shl
                        | Shr
                        | Sar
                        | Bt
                        | Bts
                        | Btr,
                    2
                )
                | (Imul, 2 | 3)
        );
        let left = is_known.then(|| self.get(it, count / 3))??;
        let right = if count == 1 { 1 } else { truncate(self.get(it, count - 1)?, size) };
        let (carry, bit) = (self.flags.carry, right % (8 * size as u64));
        let shift = right % if size == 8 { 64 } else { 32 };
        let result = match mnemonic {
            Add | Inc => self.add(left, right, size),
            Sub | Cmp | Dec => self.subtract(left, right, size),
            Sbb => self.subtract(left, right.checked_add(carry.into())?, size),
            Neg => self.subtract(0, left, size),
            Not => !left,
            And | Test => self.logical(left & right, size),
            Or => self.logical(left | right, size),
            Xor => self.logical(left ^ right, size),
            Imul => self.logical(left.wrapping_mul(right), size),
            Shl | Shr | Sar if shift == 0 => left,
            Shl => self.logical(left << shift, size),
            Shr => self.logical(left >> shift, size),
            Sar => self.logical((sign_extend(left, size) >> shift) as u64, size),
            Bts => left | 1 << bit,
            _ => left & !(1 << bit),
        };
        self.flags.carry = match mnemonic {
            Inc | Dec => carry,
            Bt | Bts | Btr => left >> bit & 1 != 0,
            Shl if shift > 0 => (left << (shift - 1)) >> (8 * size - 1) & 1 != 0,
            Shr | Sar if shift > 0 => left >> (shift - 1) & 1 != 0,
            _ => self.flags.carry,
        };
        if matches!(mnemonic, Cmp | Test | Bt) { Some(()) } else { self.set(it, 0, result) }
    }

    fn logical(&mut self, result: u64, size: usize) -> u64 {
        let (zero, sign) = (truncate(result, size) == 0, sign_extend(result, size) < 0);
        self.flags = Flags { zero, sign, ..Flags::default() };
        truncate(result, size)
    }

    fn add(&mut self, left: u64, right: u64, size: usize) -> u64 {
        let sum = self.logical(left.wrapping_add(right), size);
        self.flags.carry = sum < left;
        self.flags.overflow = sign_extend((left ^ sum) & (right ^ sum), size) < 0;
        sum
    }

    fn subtract(&mut self, left: u64, right: u64, size: usize) -> u64 {
        let difference = self.logical(left.wrapping_sub(right), size);
        self.flags.carry = left < right;
        self.flags.overflow = sign_extend((left ^ right) & (left ^ difference), size) < 0;
        difference
    }

    fn holds(&self, condition: ConditionCode) -> Option<bool> {
        let Flags { carry, zero, sign, overflow } = self.flags;
        // The conditions come in pairs from 1, of which the second is the negation. Parity is not kept.
        let less = sign != overflow;
        let pairs = [overflow, carry, zero, carry || zero, sign, false, less, less || zero];
        let number = condition as usize - 1;
        (number / 2 != 5).then(|| pairs[number / 2] != (number % 2 == 1))
    }

    fn size_of(&self, it: &Instruction, operand: u32) -> usize {
        match it.op_kind(operand) {
            OpKind::Register => it.op_register(operand).size(),
            _ => it.memory_size().size(),
        }
    }

    /// A table of addresses, such as the GOT, is not what threads communicate by.
    fn branch_target(&mut self, it: &Instruction) -> Option<u64> {
        match it.op0_kind() {
            OpKind::NearBranch64 => Some(it.near_branch64()),
            OpKind::Memory => self.peek(memory_operand(it, &self.registers)?),
            _ => self.get(it, 0),
        }
    }

    fn move_vector(&mut self, it: &Instruction) -> Option<()> {
        match (it.op0_kind(), memory_operand(it, &self.registers)) {
            (OpKind::Memory, Some(span)) => self.store(span, None),
            (OpKind::Register, _) if !it.op0_register().is_xmm() => return None,
            (OpKind::Register, span) => span.into_iter().for_each(|span| self.note_read(span)),
            _ => return None,
        }
        Some(())
    }

    fn get(&mut self, it: &Instruction, operand: u32) -> Option<u64> {
        match it.op_kind(operand) {
            OpKind::Register if it.op_register(operand).is_gpr() => {
                value_of(&self.registers, it.op_register(operand))
            }
            OpKind::Memory => {
                let span = memory_operand(it, &self.registers)?;
                // The thread's control block, with the stack protector's canary, is its own.
                let is_own =
                    it.memory_segment() == Register::FS && it.memory_base() == Register::None;
                if !is_own {
                    self.note_read(span);
                }
                self.peek(span)
            }
            _ => it.try_immediate(operand).ok(),
        }
    }

    fn set(&mut self, it: &Instruction, operand: u32, value: u64) -> Option<()> {
        let register = it.op_register(operand);
        match it.op_kind(operand) {
            OpKind::Memory => self.store(memory_operand(it, &self.registers)?, Some(value)),
            OpKind::Register if is_high_byte(register) => {
                let whole = &mut self.registers[register.full_register().number()];
                *whole = *whole & !0xFF00 | (value & 0xFF) << 8;
            }
            OpKind::Register if register.is_gpr() => {
                self.set_register(register.full_register().number(), register.size(), value);
            }
            _ => return None,
        }
        Some(())
    }

    fn set_register(&mut self, number: usize, size: usize, value: u64) {
        let kept = if size < 4 { self.registers[number] & !truncate(u64::MAX, size) } else { 0 };
        self.registers[number] = kept | truncate(value, size);
    }

    fn push(&mut self, value: u64) {
        self.registers[RSP] -= 8;
        self.store(Span::new(self.registers[RSP], 8), Some(value));
    }

    fn pop(&mut self) -> Option<u64> {
        self.registers[RSP] += 8;
        self.peek(Span::new(self.registers[RSP] - 8, 8))
    }

    fn is_shared(&self, span: Span) -> bool {
        self.base.wrapping_sub(span.address) > FRAMES
    }

    fn note_read(&mut self, span: Span) {
        if self.is_shared(span) && !self.footprint.reads.contains(&span) {
            self.footprint.reads.push(span);
        }
    }

    fn store(&mut self, span: Span, value: Option<u64>) {
        self.stores.push((span, value));
        if self.is_shared(span) && !self.footprint.writes.contains(&span) {
            self.footprint.writes.push(span);
        }
    }

    /// The value that a load would give. A null pointer is left for the call itself to crash on.
    fn peek(&self, span: Span) -> Option<u64> {
        if span.size > 8 || !(1 << 16..1 << 47).contains(&{ span.address }) {
            return None;
        }
        (span.address..span.end()).rev().try_fold(0, |value, address| {
            let byte =
                match self.stores.iter().rfind(|(span, _)| span.overlaps(Span::new(address, 1))) {
                    Some((span, stored)) => ((*stored)? >> (8 * (address - span.address))) as u8,
                    // SAFETY: the call is about to read it.
                    None => unsafe { Ptr::at(address) }.read(),
                };
            Some(value << 8 | u64::from(byte))
        })
    }
}
