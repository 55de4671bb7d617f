//! Writes machine code into memory.

use iced_x86::{Instruction, Register};

use super::instruction::code_at;

pub const JUMP: u8 = 0xE9;
pub const NOP: u8 = 0x90;
/// `lea rsp, [rsp - 128]`.
const OVER_RED_ZONE: [u8; 5] = [0x48, 0x8D, 0x64, 0x24, 0x80];

/// The place for the next byte. Its maker sees to it that there is room.
pub struct Assembler {
    pub at: u64,
}

impl Assembler {
    pub fn bytes(&mut self, bytes: &[u8]) {
        code_at(self.at).write_slice(bytes);
        self.at += bytes.len() as u64;
    }

    /// An instruction that ends in the offset of `target`.
    pub fn relative(&mut self, opcode: &[u8], target: u64) {
        self.bytes(opcode);
        self.bytes(&(target.wrapping_sub(self.at + 4) as u32).to_le_bytes());
    }

    pub fn far_jump(&mut self, target: u64) {
        self.bytes(&[0xFF, 0x25, 0, 0, 0, 0]);
        self.bytes(&target.to_le_bytes());
    }

    /// Goes to a [stub](super::stub) as if the code at `pc` had called it from beyond its red zone.
    pub fn enter_stub(&mut self, stub: u64, pc: u64) {
        self.bytes(&OVER_RED_ZONE);
        // A push of the word that follows the jump.
        self.bytes(&[0xFF, 0x35, 14, 0, 0, 0]);
        self.far_jump(stub);
        self.bytes(&pc.to_le_bytes());
    }

    pub fn constant(&mut self, register: Register, value: u64) {
        let number = register.number() as u8;
        self.bytes(&[0x48 | number >> 3, 0xB8 | number & 7]);
        self.bytes(&value.to_le_bytes());
    }

    /// Stores a register in a variable of the runtime's.
    pub fn save(&mut self, register: Register, variable: u64) {
        self.with_variable(0x89, register, variable);
    }

    pub fn load(&mut self, register: Register, variable: u64) {
        self.with_variable(0x8B, register, variable);
    }

    fn with_variable(&mut self, opcode: u8, register: Register, variable: u64) {
        let number = register.number() as u8;
        self.relative(&[0x48 | number >> 3 << 2, opcode, (number & 7) << 3 | 5], variable);
    }

    /// `lea` of another instruction's memory operand, which leaves out its segment.
    pub fn address_of(&mut self, register: Register, other: &Instruction) {
        if other.is_ip_rel_memory_operand()
            || (other.memory_base(), other.memory_index()) == (Register::None, Register::None)
        {
            return self.constant(register, other.memory_displacement64());
        }
        self.with_operand(0x8D, register, other);
    }

    /// A load from that operand, unless it is relative to the instruction.
    pub fn value_of(&mut self, register: Register, other: &Instruction) {
        match other.segment_prefix() {
            Register::FS => self.bytes(&[0x64]),
            Register::GS => self.bytes(&[0x65]),
            _ => {}
        }
        self.with_operand(0x8B, register, other);
    }

    /// Every operand can be written with an index byte and four bytes of displacement.
    fn with_operand(&mut self, opcode: u8, register: Register, other: &Instruction) {
        let (base, index) = (other.memory_base(), other.memory_index());
        if base.is_gpr32() || index.is_gpr32() {
            self.bytes(&[0x67]);
        }
        let number =
            |it: Register, none| if it == Register::None { none } else { it.number() as u8 };
        let mode = if base == Register::None { 0 } else { 0x80 };
        let (register, base, index) = (register.number() as u8, number(base, 5), number(index, 4));
        self.bytes(&[
            0x48 | register >> 3 << 2 | index >> 3 << 1 | base >> 3,
            opcode,
            mode | (register & 7) << 3 | 4,
            (other.memory_index_scale().ilog2() as u8) << 6 | (index & 7) << 3 | base & 7,
        ]);
        self.bytes(&other.memory_displacement32().to_le_bytes());
    }
}

/// A conditional branch's condition, as its opcode numbers it. The lowest bit negates it.
pub fn condition(branch: &Instruction) -> u8 {
    branch.condition_code() as u8 - 1
}
