//! Decodes instructions in place, and says what each means to other threads.

use std::ops::Range;

use c11trace_format::Span;
use iced_x86::{
    Decoder, DecoderOptions, Instruction, InstructionInfoFactory, InstructionInfoOptions, Mnemonic,
    OpAccess, OpKind, Register,
};

use super::fiber;
use crate::platform::pointer::Ptr;

/// The general registers, in the order of their encodings.
pub type Registers = [u64; 16];
pub const RAX: usize = 0;
pub const RCX: usize = 1;
pub const RDX: usize = 2;
pub const RSP: usize = 4;
pub const RDI: usize = 7;

/// What an instruction means to other threads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    /// A read-modify-write that is also a full fence.
    Locked,
    FullFence,
    StoreFence,
    LoadFence,
    Pause,
    SystemCall,
    /// It reads the time stamp counter.
    Clock,
}

pub fn effect(instruction: &Instruction) -> Option<Effect> {
    Some(match instruction.mnemonic() {
        _ if instruction.has_lock_prefix() => Effect::Locked,
        Mnemonic::Xchg if instruction.op0_kind() == OpKind::Memory => Effect::Locked,
        Mnemonic::Mfence => Effect::FullFence,
        Mnemonic::Sfence => Effect::StoreFence,
        Mnemonic::Lfence => Effect::LoadFence,
        Mnemonic::Pause | Mnemonic::Tpause | Mnemonic::Umwait => Effect::Pause,
        Mnemonic::Syscall => Effect::SystemCall,
        Mnemonic::Rdtsc | Mnemonic::Rdtscp => Effect::Clock,
        _ => return None,
    })
}

/// The bytes at an address in a module, or in code that the runtime has written.
pub(super) fn code_at<T>(address: u64) -> Ptr<T> {
    // SAFETY: this folder asks only for code and tables that it has found mapped.
    unsafe { Ptr::at(address) }
}

/// Mapped code, which must not be changed while the result is in use.
pub(super) fn bytes_of(code: Range<u64>) -> &'static [u8] {
    // SAFETY: the caller names mapped code. A decoder reads no byte past an instruction's end.
    unsafe { std::slice::from_raw_parts(code.start as *const u8, (code.end - code.start) as usize) }
}

pub fn decoder(code: Range<u64>) -> Decoder<'static> {
    Decoder::with_ip(64, bytes_of(code.clone()), code.start, DecoderOptions::NONE)
}

pub fn decode(address: u64) -> Instruction {
    const LONGEST: u64 = 15;
    decoder(address..address + LONGEST).decode()
}

local! { unsafe static FACTORY: Option<InstructionInfoFactory> = None; }

/// Makes the decoder build its tables, which takes about a millisecond. After that it allocates nothing.
pub fn prepare_decoder() {
    std::hint::black_box(Decoder::new(64, &[0x90], DecoderOptions::NONE).decode());
    FACTORY.with(|factory| _ = factory.get_or_insert_with(InstructionInfoFactory::new));
}

/// The value of a general register of any size, or a segment's base.
fn value_of(registers: &Registers, register: Register) -> Option<u64> {
    Some(match register {
        Register::FS => fiber::thread_pointer(),
        Register::CS | Register::DS | Register::ES | Register::SS => 0,
        _ if !register.is_gpr() => return None,
        _ => {
            let whole = registers[register.full_register().number()];
            truncate(if is_high_byte(register) { whole >> 8 } else { whole }, register.size())
        }
    })
}

fn is_high_byte(register: Register) -> bool {
    (Register::AH..=Register::BH).contains(&register)
}

/// The low `size` bytes, of at most 8.
pub(super) fn truncate(value: u64, size: usize) -> u64 {
    value & u64::MAX >> (64 - 8 * size)
}

fn sign_extend(value: u64, size: usize) -> i64 {
    ((value << (64 - 8 * size)) as i64) >> (64 - 8 * size)
}

/// The bytes of an instruction's memory operand.
pub fn memory_operand(instruction: &Instruction, registers: &Registers) -> Option<Span> {
    use Mnemonic::{Bt, Btc, Btr, Bts};
    let operand = instruction.op_kinds().position(|kind| kind == OpKind::Memory)?;
    let register = |register, _, _| value_of(registers, register);
    let mut address = instruction.virtual_address(operand as u32, 0, register)?;
    let size = instruction.memory_size().size();
    // A bit's number in a register may reach into other words.
    if matches!(instruction.mnemonic(), Bt | Btc | Btr | Bts)
        && instruction.op1_kind() == OpKind::Register
    {
        let bit = sign_extend(value_of(registers, instruction.op1_register())?, size);
        address = address.wrapping_add_signed(bit.div_euclid(8 * size as i64) * size as i64);
    }
    Some(Span::new(address, size as u64))
}

/// Whether an instruction reads its memory operand, and whether it may write it.
pub fn uses_of_memory(it: &Instruction) -> (bool, bool) {
    let only_operands =
        InstructionInfoOptions::NO_MEMORY_USAGE | InstructionInfoOptions::NO_REGISTER_USAGE;
    let operand = it.op_kinds().position(|kind| kind == OpKind::Memory);
    let access = |operand| {
        FACTORY.with(|factory| {
            let factory = factory.get_or_insert_with(InstructionInfoFactory::new);
            factory.info_options(it, only_operands).op_access(operand as u32)
        })
    };
    match operand.map(access) {
        Some(OpAccess::Read | OpAccess::CondRead) => (true, false),
        Some(OpAccess::Write | OpAccess::CondWrite) => (false, true),
        Some(OpAccess::ReadWrite | OpAccess::ReadCondWrite) => (true, true),
        _ => (false, false),
    }
}
