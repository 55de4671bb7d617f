//! Patches code in memory, so that it calls the runtime at its stops.
//!
//! A jump takes five bytes. It replaces a *window* of whole instructions, into the middle of which
//! nothing branches, and leads to a trampoline that holds the calls and copies of those instructions.
//! Where no window fits, one invalid byte traps to the trampoline.

use std::ops::Range;

use iced_x86::{Code, FlowControl, Instruction, Mnemonic, OpKind};

use super::instruction::{code_at, decoder};
use super::scan::{Addresses, Function, Scan, Stop};
use super::stub;
use crate::platform::image::Image;
use crate::platform::region::{self, PAGE};
use crate::platform::sys::syscall;

const JUMP_LENGTH: usize = 5;
const JUMP: u8 = 0xE9;
const NOP: u8 = 0x90;
const PAUSE: [u8; 2] = [0xF3, 0x90];
const INVALID: u8 = 0x06;
/// `lea rsp, [rsp - 128]`, then the opcode of `call [rip + offset]`.
const CALL_OVER_RED_ZONE: [u8; 7] = [0x48, 0x8D, 0x64, 0x24, 0x80, 0xFF, 0x15];
/// Functions are aligned by up to this many bytes of padding, which a window may use.
const PADDING: u64 = 15;
/// More than the trampoline for one stop can take.
const ROOM_FOR_A_STOP: u64 = 160;
const REACH: u64 = (1 << 31) - (1 << 20);

/// The functions that a trampoline calls. Each returns with `ret 128`.
#[derive(Clone, Copy)]
pub struct Hooks {
    pub entry: u64,
    pub instruction: u64,
    pub turn: u64,
}

impl Hooks {
    /// For a library that synchronises, or one that shows no sign of it.
    pub fn of(synchronises: bool) -> Self {
        let entry = if synchronises { stub::entry } else { stub::quiet_entry };
        let [entry, instruction, turn] =
            [entry, stub::instruction, stub::turn].map(|it| it as usize as u64);
        Self { entry, instruction, turn }
    }
}

/// What was done to one module.
pub struct Patches {
    pub trampolines: Range<u64>,
    /// Each invalid byte in order, with its trampoline.
    pub traps: Vec<(u64, u64)>,
    /// A changed place and its new bytes, by which to tell that the module has not been loaded anew.
    witness: Option<(u64, u8)>,
}

impl Patches {
    /// Patches every stop. Fails if the system does not let code be written.
    pub fn apply(
        image: &Image,
        functions: &[Function],
        targets: &Addresses,
        hooks: Hooks,
    ) -> Option<Self> {
        let stops = functions.iter().map(|function| function.stops.len() as u64).sum::<u64>();
        let mut writer = Writer::near(image.extent(), 24 + stops * ROOM_FOR_A_STOP)?;
        // The calls go through these words.
        writer.emit(&[hooks.entry, hooks.instruction, hooks.turn].map(u64::to_le_bytes).concat());
        let (mut jumps, mut traps) = (Vec::new(), Vec::new());
        for function in functions.iter().filter(|function| !function.stops.is_empty()) {
            let operations = decode(image, function, targets);
            for window in windows(&operations, function, targets) {
                let window = &operations[window];
                let trampoline = writer.trampoline(window, &function.stops);
                if length(window) < JUMP_LENGTH {
                    traps.push((window[0].instruction.ip(), trampoline));
                } else {
                    jumps.push((window[0].instruction.ip(), jump(window, trampoline)));
                }
            }
        }
        jumps.extend(traps.iter().map(|&(address, _)| (address, vec![INVALID])));
        let witness = jumps.first().map(|(address, bytes)| (*address, bytes[0]));
        let trampolines = writer.finish()?;
        overwrite(image, &jumps).then_some(Self { trampolines, traps, witness })
    }

    /// Whether the module at these addresses is still the one that was patched.
    pub fn are_in_place(&self) -> bool {
        self.witness.is_none_or(|(address, byte)| code_at::<u8>(address).read() == byte)
    }

    pub fn unmap(&self) {
        syscall!(unsafe SYS_munmap, self.trampolines.start, self.trampolines.end - self.trampolines.start);
    }
}

/// An invalid byte in place of the first of an instruction.
pub struct Breakpoint {
    pub address: u64,
    original: u8,
}

impl Breakpoint {
    pub fn set(address: u64) -> Option<Self> {
        let breakpoint = Self { address, original: code_at(address).read() };
        breakpoint.write(INVALID).then_some(breakpoint)
    }

    pub fn remove(self) {
        self.write(self.original);
    }

    fn write(&self, byte: u8) -> bool {
        let place = self.address..self.address + 1;
        let is_writable = protect(&place, libc::PROT_WRITE);
        if is_writable {
            code_at(self.address).write(byte);
        }
        is_writable && protect(&place, 0)
    }
}

/// A function of at most three arguments that is to go to `wrapper`. The wrapper gets two more: a
/// function that does what the original did, and `tag`.
pub struct Detour {
    pub function: Range<u64>,
    pub wrapper: u64,
    pub tag: u32,
}

/// Gives false if one of the functions could not be patched, and then patches none.
pub fn detour(image: &Image, detours: &[Detour]) -> bool {
    let Some(mut writer) = Writer::near(image.extent(), detours.len() as u64 * ROOM_FOR_A_STOP)
    else {
        return false;
    };
    let mut jumps = Vec::new();
    for Detour { function, wrapper, tag } in detours {
        let targets = Scan::targets_in(image, function.clone());
        let function = Function {
            code: function.clone(),
            stops: vec![(function.start, Stop::Entry)],
            synchronises: false,
        };
        let operations = decode(image, &function, &targets);
        let window = windows(&operations, &function, &targets).pop().map(|it| &operations[it]);
        let Some(window) = window.filter(|window| length(window) >= JUMP_LENGTH) else {
            return false;
        };
        let original = writer.trampoline(window, &[]);
        jumps.push((function.code.start, jump(window, writer.next)));
        // `lea rcx, [original]`, `mov r8d, tag`.
        writer.emit_relative(&[0x48, 0x8D, 0x0D], original);
        writer.emit(&[&[0x41, 0xB8], &tag.to_le_bytes()[..]].concat());
        writer.emit(&far_jump(*wrapper));
    }
    writer.finish().is_some() && overwrite(image, &jumps)
}

/// Replaces the first 14 bytes of some functions by jumps to others.
pub fn redirect(image: &Image, from_and_to: &[(u64, u64)]) -> bool {
    overwrite(
        image,
        &from_and_to.iter().map(|&(from, to)| (from, far_jump(to))).collect::<Vec<_>>(),
    )
}

fn far_jump(target: u64) -> Vec<u8> {
    [&[0xFF, 0x25, 0, 0, 0, 0], &target.to_le_bytes()[..]].concat()
}

/// The bytes that replace a window. The filling keeps what follows it readable by a later scan.
fn jump(window: &[Operation], target: u64) -> Vec<u8> {
    let offset = target.wrapping_sub(window[0].instruction.ip() + JUMP_LENGTH as u64) as u32;
    let mut bytes = [&[JUMP], &offset.to_le_bytes()[..]].concat();
    bytes.resize(length(window), NOP);
    bytes
}

fn protect(range: &Range<u64>, protection: i32) -> bool {
    let start = range.start / PAGE * PAGE;
    syscall!(unsafe SYS_mprotect, start, range.end - start, libc::PROT_READ | libc::PROT_EXEC | protection)
        == 0
}

/// The code stays executable, as it may be the code that is running.
fn overwrite(image: &Image, changes: &[(u64, Vec<u8>)]) -> bool {
    let is_writable = image.code().all(|code| protect(&code, libc::PROT_WRITE));
    if is_writable {
        changes.iter().for_each(|(address, bytes)| code_at(*address).write_slice(bytes));
    }
    image.code().for_each(|code| _ = protect(&code, 0));
    is_writable
}

struct Operation {
    instruction: Instruction,
    /// Where among its bytes its displacement is.
    displacement_at: usize,
}

impl Operation {
    /// Whether the next instruction runs only if something branches or returns to it.
    fn is_last(&self) -> bool {
        let flow = self.instruction.flow_control();
        !matches!(flow, FlowControl::Next | FlowControl::ConditionalBranch)
            && self.instruction.mnemonic() != Mnemonic::Syscall
    }

    fn is_padding(&self) -> bool {
        matches!(self.instruction.mnemonic(), Mnemonic::Nop | Mnemonic::Int3)
    }

    fn calls(&self) -> bool {
        self.instruction.mnemonic() == Mnemonic::Call
    }

    fn can_move(&self) -> bool {
        let it = &self.instruction;
        match it.op0_kind() {
            OpKind::NearBranch64 => {
                it.is_jcc_short_or_near() || it.is_jmp_short_or_near() || it.is_call_near()
            }
            _ if self.calls() => it.code() == Code::Call_rm64 && it.is_ip_rel_memory_operand(),
            _ => it.flow_control() != FlowControl::Exception,
        }
    }
}

fn length(window: &[Operation]) -> usize {
    window.iter().map(|operation| operation.instruction.len()).sum()
}

/// A function's instructions as far as its windows can reach, which may be into its padding.
fn decode(image: &Image, function: &Function, targets: &Addresses) -> Vec<Operation> {
    let Range { start, end } = function.code;
    let limit = image.code().find(|code| code.contains(&start)).map_or(end, |code| code.end);
    let last_stop = function.stops.last().map_or(start, |stop| stop.0);
    let (mut decoder, mut operations) = (decoder(start..limit.min(end + PADDING)), Vec::new());
    while decoder.can_decode() && decoder.ip() < last_stop + JUMP_LENGTH as u64 {
        let instruction = decoder.decode();
        let displacement_at = decoder.get_constant_offsets(&instruction).displacement_offset();
        let operation = Operation { instruction, displacement_at };
        if instruction.ip() >= end
            && (!operation.is_padding() || targets.contains(instruction.ip()))
        {
            break;
        }
        operations.push(operation);
    }
    operations
}

/// The windows that cover a function's stops, as ranges of its operations. One that is too short for a
/// jump is a single instruction.
fn windows(
    operations: &[Operation],
    function: &Function,
    targets: &Addresses,
) -> Vec<Range<usize>> {
    // Whether the operation at this index can be in one window with the one before it.
    let joins = |at: usize| {
        let (before, this) = (&operations[at - 1], &operations[at]);
        let is_dead = this.is_padding() && !before.calls();
        (!before.is_last() || is_dead)
            && !targets.contains(this.instruction.ip())
            && before.can_move()
            && this.can_move()
    };
    let mut windows: Vec<Range<usize>> = Vec::new();
    for &(address, _) in &function.stops {
        let Ok(at) = operations.binary_search_by_key(&address, |it| it.instruction.ip()) else {
            continue;
        };
        if windows.last().is_some_and(|window| window.contains(&at)) || !operations[at].can_move() {
            continue;
        }
        let mut window = at..at + 1;
        let is_short = |window: &Range<usize>| length(&operations[window.clone()]) < JUMP_LENGTH;
        while is_short(&window) && window.end < operations.len() && joins(window.end) {
            window.end += 1;
        }
        while is_short(&window) && window.start > 0 && joins(window.start) {
            let overlapped = windows.pop_if(|earlier| earlier.end == window.start);
            window.start = overlapped.map_or(window.start - 1, |earlier| earlier.start);
        }
        if is_short(&window) {
            // A short one that was taken in had a stop of its own.
            let has_stop = |at: &usize| {
                let address = operations[*at].instruction.ip();
                // A loop's turns are not worth a trap each.
                function.stops.iter().any(|&(at, stop)| at == address && stop != Stop::Loop)
            };
            windows.extend((window.start..=at).filter(has_stop).map(|at| at..at + 1));
        } else {
            windows.push(window);
        }
    }
    windows
}

/// Writes trampolines into a mapping of their own.
struct Writer {
    mapping: Range<u64>,
    next: u64,
}

impl Writer {
    /// A mapping from which a 32-bit offset reaches all of `module`.
    fn near(module: Range<u64>, size: u64) -> Option<Self> {
        let size = size.max(1).next_multiple_of(PAGE);
        let below = (0..64).filter_map(|step| module.start.checked_sub(size + (step << 24)));
        below.chain([0]).find_map(|hint| {
            let start = region::map(hint / PAGE * PAGE, size, 0)?;
            if (start + size).max(module.end) - start.min(module.start) < REACH {
                return Some(Self { mapping: start..start + size, next: start });
            }
            syscall!(unsafe SYS_munmap, start, size);
            None
        })
    }

    fn finish(self) -> Option<Range<u64>> {
        protect(&self.mapping, 0).then_some(self.mapping)
    }

    fn emit(&mut self, bytes: &[u8]) {
        assert!(self.next + bytes.len() as u64 <= self.mapping.end, "no room for a trampoline");
        code_at(self.next).write_slice(bytes);
        self.next += bytes.len() as u64;
    }

    /// An instruction that ends in the offset of `target`.
    fn emit_relative(&mut self, opcode: &[u8], target: u64) {
        self.emit(opcode);
        self.emit(&(target.wrapping_sub(self.next + 4) as u32).to_le_bytes());
    }

    fn trampoline(&mut self, window: &[Operation], stops: &[(u64, Stop)]) -> u64 {
        let start = self.next;
        for operation in window {
            let address = operation.instruction.ip();
            let from_here = &stops[stops.partition_point(|stop| stop.0 < address)..];
            for &(_, stop) in from_here.iter().take_while(|stop| stop.0 == address) {
                let hook = match stop {
                    Stop::Entry => 0,
                    Stop::Instruction | Stop::Spin => 1,
                    Stop::Loop => 2,
                };
                self.emit_relative(&CALL_OVER_RED_ZONE, self.mapping.start + 8 * hook);
                if stop == Stop::Spin {
                    self.emit(&PAUSE);
                }
            }
            self.copy(operation);
        }
        self.emit_relative(&[JUMP], window[window.len() - 1].instruction.next_ip());
        start
    }

    fn copy(&mut self, operation: &Operation) {
        let it = &operation.instruction;
        if operation.calls() {
            // The original return address is pushed, so that unwinding works: `push [rip + 6]`, a jump of
            // six bytes, and the address.
            self.emit(&[0xFF, 0x35, 6, 0, 0, 0]);
            if it.is_call_near() {
                self.emit_relative(&[NOP, JUMP], it.near_branch64());
            } else {
                self.emit_relative(&[0xFF, 0x25], it.ip_rel_memory_address());
            }
            return self.emit(&it.next_ip().to_le_bytes());
        }
        if it.is_jmp_short_or_near() {
            return self.emit_relative(&[JUMP], it.near_branch64());
        }
        if it.is_jcc_short_or_near() {
            // The conditions are numbered as in the opcode, from 1.
            return self
                .emit_relative(&[0x0F, 0x7F + it.condition_code() as u8], it.near_branch64());
        }
        let mut bytes = code_at::<u8>(it.ip()).to_vec(it.len());
        if it.is_ip_rel_memory_operand() {
            let offset =
                it.ip_rel_memory_address().wrapping_sub(self.next + it.len() as u64) as u32;
            bytes[operation.displacement_at..][..4].copy_from_slice(&offset.to_le_bytes());
        }
        self.emit(&bytes);
    }
}
