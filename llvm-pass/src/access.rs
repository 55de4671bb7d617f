//! Accesses that the program performs itself, and the hook that announces each.

use crate::ir::{Builder, Instruction, Module, Opcode, Value};
use crate::{filter, hooks};

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Read,
    Write,
    VolatileRead,
    VolatileWrite,
    VptrRead,
    /// With the value stored: one vtable pointer, or a vector of adjacent ones.
    VptrUpdate(Value),
}

impl Kind {
    pub fn is_volatile(self) -> bool {
        matches!(self, Self::VolatileRead | Self::VolatileWrite)
    }

    pub fn writes(self) -> bool {
        matches!(self, Self::Write | Self::VolatileWrite | Self::VptrUpdate(_))
    }
}

/// An access of a size that is known when compiling.
pub struct Access {
    pub kind: Kind,
    pub pointer: Value,
    pub size: u64,
    pub alignment: u64,
}

impl Access {
    /// An access whose alignment is not known.
    pub fn bytes(kind: Kind, pointer: Value, size: u64) -> Self {
        Self { kind, pointer, size, alignment: 1 }
    }

    /// The access of a load or store that is not atomic.
    pub fn of(module: Module, instruction: Instruction) -> Self {
        let stores = instruction.opcode() == Opcode::LLVMStore;
        let value = if stores { instruction.operand(0) } else { instruction.value() };
        let size = module.size_of(value.type_of());
        let kind = match (stores, instruction.is_volatile() && has_sized_hook(size)) {
            (true, true) => Kind::VolatileWrite,
            (false, true) => Kind::VolatileRead,
            (true, _) if stores_vptr(instruction, value, size) => Kind::VptrUpdate(value),
            (false, _) if size == 8 && is_tagged_vptr(instruction) => Kind::VptrRead,
            (true, _) => Kind::Write,
            (false, _) => Kind::Read,
        };
        let pointer = instruction.operand(stores.into());
        Self { kind, pointer, size, alignment: instruction.alignment() }
    }

    /// Calls the hook. With `test_inline`, only if the access may not be a repeat.
    pub fn report(&self, builder: &Builder, test_inline: bool) {
        if let Kind::VptrUpdate(value) = self.kind {
            return self.report_vptr_update(builder, value);
        }
        let testable = test_inline && !self.kind.is_volatile();
        let Self { kind, pointer, size, alignment } = *self;
        let test = || filter::may_be_new(builder, pointer, size, alignment, kind.writes());
        match testable.then(test).flatten() {
            Some(new) => self.call_hook(&builder.only_if(new, true), true),
            None => self.call_hook(builder, false),
        }
    }

    /// The hooks for unaligned accesses do not repeat the test, so one that `is_tested` goes to those.
    fn call_hook(&self, builder: &Builder, is_tested: bool) {
        let Self { kind, pointer, size, alignment } = *self;
        let verb = if kind.writes() { "write" } else { "read" };
        if kind == Kind::VptrRead {
            hooks::notify(builder, "__tsan_vptr_read", &[pointer]);
        } else if has_sized_hook(size) {
            let unaligned = if alignment < size || is_tested { "unaligned_" } else { "" };
            let volatile = if kind.is_volatile() { "volatile_" } else { "" };
            hooks::notify(
                builder,
                &format!("__tsan_{unaligned}{volatile}{verb}{size}"),
                &[pointer],
            );
        } else {
            let size = builder.module.int(64).constant(size);
            hooks::notify(builder, &format!("__tsan_{verb}_range"), &[pointer, size]);
        }
    }

    fn report_vptr_update(&self, builder: &Builder, value: Value) {
        let module = builder.module;
        for lane in 0..self.size / 8 {
            let new = value.type_of().lanes().map_or(value, |_| builder.lane(value, lane));
            let new = builder.reinterpret(new, module.pointer());
            let at = builder.element(module.pointer(), self.pointer, module.int(64).constant(lane));
            hooks::notify(builder, "__tsan_vptr_update", &[at, new]);
        }
    }
}

pub fn has_sized_hook(size: u64) -> bool {
    size.is_power_of_two() && size <= 16
}

pub fn is_tagged_vptr(instruction: Instruction) -> bool {
    instruction.aliasing_type().is_some_and(|name| name == "vtable pointer")
}

/// There are no tags at -O0 or without strict aliasing, but a vtable's mangled name gives it away.
fn stores_vptr(store: Instruction, value: Value, size: u64) -> bool {
    let of = value.type_of();
    if of.is_flat_pointer() {
        let object = value.underlying_object();
        return is_tagged_vptr(store)
            || object.is_global_variable() && object.name().starts_with("_ZTV");
    }
    of.lanes().is_some_and(|(count, lane)| lane.is_flat_pointer() && size == 8 * count)
        && is_tagged_vptr(store)
}
