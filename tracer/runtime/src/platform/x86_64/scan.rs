//! Finds the places in a library where the runtime must get control: its entry points, and the
//! instructions by which it synchronises.

use std::ops::Range;

use iced_x86::{FlowControl, Instruction, InstructionInfoFactory, Mnemonic, OpAccess, OpKind};

use super::instruction::{Effect, code_at, decoder, effect};
use crate::platform::image::Image;

/// The most bytes in a loop that is looked at for being a spin.
const LONGEST_SPIN: u64 = 64;

/// Why the runtime wants control before an instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stop {
    /// Other modules may call the function that starts here.
    Entry,
    /// The branch closes a loop that waits for memory to change, and has no `pause`.
    Spin,
    /// It closes or heads a loop with a call in it, which may be waiting for anything.
    Loop,
    /// The instruction has an [`Effect`].
    Instruction,
}

/// A set of addresses within some code.
pub struct Addresses {
    range: Range<u64>,
    bits: Vec<u64>,
}

impl Addresses {
    fn within(range: Range<u64>) -> Self {
        Self { bits: vec![0; (range.end - range.start).div_ceil(64) as usize], range }
    }

    fn insert(&mut self, address: u64) {
        if self.range.contains(&address) {
            let offset = address - self.range.start;
            self.bits[offset as usize / 64] |= 1 << (offset % 64);
        }
    }

    pub fn contains(&self, address: u64) -> bool {
        let offset = address.wrapping_sub(self.range.start);
        self.range.contains(&address) && self.bits[offset as usize / 64] >> (offset % 64) & 1 != 0
    }
}

/// A function's code, and its stops in order.
pub struct Function {
    pub code: Range<u64>,
    pub stops: Vec<(u64, Stop)>,
    /// Whether it has an instruction or a loop that only makes sense among threads.
    pub synchronises: bool,
}

pub struct Scan {
    pub functions: Vec<Function>,
    /// Where control may arrive other than from the instruction before.
    pub targets: Addresses,
    /// Code addresses that are used as data.
    taken: Addresses,
    constants: Vec<Range<u64>>,
}

impl Scan {
    fn new(image: &Image, code: Range<u64>) -> Self {
        Self {
            functions: Vec::new(),
            targets: Addresses::within(code.clone()),
            taken: Addresses::within(code),
            constants: image.constants(),
        }
    }

    /// Decodes a whole shared library.
    pub fn library(image: &Image) -> Self {
        let mut scan = Self::new(image, image.extent());
        let entries = image.data_words().chain(image.exports().map(|export| export.code.start));
        entries.for_each(|address| scan.take_address(address));
        scan.decode_all(image.functions());
        scan
    }

    /// Decodes some functions of the program, any of which the rest may call.
    pub fn part(image: &Image, functions: Vec<Range<u64>>) -> Self {
        let mut scan = Self::new(image, image.extent());
        let entries = image.data_words().chain(functions.iter().map(|function| function.start));
        entries.for_each(|address| scan.take_address(address));
        scan.decode_all(functions);
        scan
    }

    fn decode_all(&mut self, functions: Vec<Range<u64>>) {
        functions.into_iter().for_each(|function| self.decode(function));
        for function in &mut self.functions {
            if self.taken.contains(function.code.start) {
                function.stops.insert(0, (function.code.start, Stop::Entry));
            }
        }
    }

    /// The targets within one function.
    pub fn targets_in(image: &Image, function: Range<u64>) -> Addresses {
        let mut scan = Self::new(image, function.clone());
        scan.decode(function);
        scan.targets
    }

    fn take_address(&mut self, address: u64) {
        self.taken.insert(address);
        self.targets.insert(address);
    }

    fn decode(&mut self, code: Range<u64>) {
        self.targets.insert(code.start);
        let (mut stops, mut synchronises) = (Vec::new(), false);
        let mut last_call = 0;
        let (mut decoder, mut instruction) = (decoder(code.clone()), Instruction::default());
        while decoder.can_decode() {
            decoder.decode_out(&mut instruction);
            // Hand-written code may have data in it, and then nothing about it is certain.
            if instruction.is_invalid() {
                return;
            }
            if instruction.mnemonic() == Mnemonic::Call {
                last_call = instruction.ip();
            }
            if instruction.op0_kind() == OpKind::NearBranch64 {
                let target = instruction.near_branch64();
                self.targets.insert(target);
                if (code.start..=last_call).contains(&target) && !instruction.is_call_near() {
                    stops.push((instruction.ip(), Stop::Loop));
                    // There may be no room to patch a short branch, so the loop's head is a stop too.
                    stops.extend(instruction.is_jcc_short().then_some((target, Stop::Loop)));
                } else if target >= code.start && closes_spin(&instruction) {
                    stops.push((instruction.ip(), Stop::Spin));
                    synchronises = true;
                }
            } else if instruction.mnemonic() == Mnemonic::Lea
                && instruction.is_ip_rel_memory_operand()
            {
                self.take_address(instruction.ip_rel_memory_address());
                self.read_jump_table(instruction.ip_rel_memory_address(), &code);
            } else if let Some(effect) = effect(&instruction)
                && !matches!(effect, Effect::LoadFence | Effect::StoreFence)
            {
                stops.push((instruction.ip(), Stop::Instruction));
                synchronises |= effect != Effect::Clock;
            }
        }
        stops.sort_unstable();
        stops.dedup();
        self.functions.push(Function { code, stops, synchronises });
    }

    /// Any constant may be a `switch`'s table of offsets. A wrong guess only costs a place to patch.
    fn read_jump_table(&mut self, table: u64, function: &Range<u64>) {
        /// A case may be in the function's cold part, which lies elsewhere.
        const STRAYS: usize = 64;
        let Some(constants) = self.constants.iter().find(|it| it.contains(&table)) else { return };
        let mut strays = 0;
        for entry in (table..constants.end - 3).step_by(4) {
            let target = table.wrapping_add_signed(code_at::<i32>(entry).read().into());
            strays = if function.contains(&target) { 0 } else { strays + 1 };
            if !self.targets.range.contains(&target) || strays > STRAYS {
                return;
            }
            self.targets.insert(target);
        }
    }
}

/// Whether a branch closes a straight loop that reads memory, writes none and carries no register from
/// one turn to the next. Only another thread can end such a loop.
fn closes_spin(branch: &Instruction) -> bool {
    let body = branch.near_branch64()..branch.ip();
    if branch.is_call_near() || body.is_empty() || body.end - body.start > LONGEST_SPIN {
        return false;
    }
    let mut factory = InstructionInfoFactory::new();
    let (mut read_first, mut written, mut loads, mut end) = (Vec::new(), Vec::new(), false, 0);
    for instruction in decoder(body.clone()) {
        let is_exit = instruction.flow_control() == FlowControl::ConditionalBranch
            && !(body.start..=body.end).contains(&instruction.near_branch64());
        let is_plain = instruction.flow_control() == FlowControl::Next;
        if !(is_plain || is_exit) || effect(&instruction).is_some() {
            return false;
        }
        let info = factory.info(&instruction);
        for memory in info.used_memory() {
            if memory.access() != OpAccess::Read {
                return false;
            }
            loads = true;
        }
        let used = |is_left_out: fn(OpAccess) -> bool| {
            let used = info.used_registers().iter().filter(move |it| !is_left_out(it.access()));
            used.map(|it| it.register().full_register())
        };
        let reads = used(|access| access == OpAccess::Write);
        read_first.extend(reads.filter(|register| !written.contains(register)));
        written.extend(used(|access| matches!(access, OpAccess::Read | OpAccess::CondRead)));
        end = instruction.next_ip();
    }
    loads && end == body.end && !read_first.iter().any(|register| written.contains(register))
}
