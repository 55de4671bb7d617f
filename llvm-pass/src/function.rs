//! Instruments one function: first decides what each instruction needs, then rewrites.
//!
//! Deciding comes first because a pointer that has been passed to a hook looks as if it escapes.

use c11trace_instrument::assembly::{Effect, Statement};

use crate::access::{Access, Kind};
use crate::assembly::Warning;
use crate::ir::{Builder, Function, Instruction, Module, Opcode, Value};
use crate::sharing::Sharing;
use crate::{atomic, hooks, masked, prepare, stack};

/// What the optimiser has inferred about a function, and a hook makes untrue.
const INFERRED: [&str; 4] = ["memory", "nosync", "nofree", "speculatable"];

/// The largest `memcpy` or `memset` that is treated as loads and stores, which it becomes.
const LARGEST_INLINE_COPY: u64 = 64;

enum Step {
    Access(Access),
    Atomic,
    Masked(masked::Form),
    /// A memory intrinsic, and the hook that does its work.
    Bulk(&'static str),
    Pause,
    FullFence,
    /// Inline assembly, and its template with hooks in it.
    Assembly(String),
}

struct Plan {
    module: Module,
    sharing: Sharing,
    checks_plain: bool,
    steps: Vec<(Instruction, Step)>,
    /// Reads since the last call, synchronisation or branch, as indices into `steps`.
    open_reads: Vec<usize>,
    /// Indices of reads that a later write stands for.
    covered: Vec<usize>,
    calls: bool,
}

pub fn instrument(module: Module, function: Function, optimizing: bool, warning: &mut Warning) {
    let mut plan = Plan {
        module,
        sharing: Sharing::default(),
        checks_plain: prepare::checks_plain_accesses(function),
        steps: Vec::new(),
        open_reads: Vec::new(),
        covered: Vec::new(),
        calls: false,
    };
    function.instructions().for_each(|instruction| plan.visit(instruction, warning));
    if plan.steps.is_empty() && !plan.calls {
        return;
    }
    stack::instrument(module, function);
    plan.covered.sort_unstable();
    // Splitting a block moves its tail, so going backwards moves each instruction once. Atomics
    // wait until the end, because replacing one erases a value that another step may hold.
    let steps = plan.steps.into_iter().enumerate().rev();
    let needed = steps.filter(|(index, _)| plan.covered.binary_search(index).is_err());
    let (atomics, others): (Vec<_>, Vec<_>) =
        needed.map(|(_, step)| step).partition(|(_, step)| matches!(step, Step::Atomic));
    for (instruction, step) in others.into_iter().chain(atomics) {
        rewrite(&Builder::before(module, instruction), instruction, step, optimizing);
    }
    INFERRED.iter().for_each(|attribute| function.remove_attribute(attribute));
}

fn rewrite(builder: &Builder, instruction: Instruction, step: Step, optimizing: bool) {
    let module = builder.module;
    match step {
        Step::Access(access) => access.report(builder, optimizing),
        Step::Atomic => atomic::replace(builder, instruction),
        Step::Masked(form) => masked::report(builder, instruction, form),
        Step::Bulk(hook) => {
            let [target, mut source, size] = [0, 1, 2].map(|index| instruction.operand(index));
            if source.type_of().is_integer() {
                source = builder.resize(source, module.int(32), false);
            }
            let size = builder.resize(size, module.int(64), false);
            hooks::call(builder, hook, module.pointer(), &[target, source, size]);
            instruction.replace(None);
        }
        Step::Pause => hooks::notify(builder, "__c11trace_pause", &[]),
        Step::FullFence => atomic::full_fence(builder),
        Step::Assembly(template) => instruction.set_assembly(&template),
    }
}

impl Plan {
    fn visit(&mut self, instruction: Instruction, warning: &mut Warning) {
        if instruction.is_atomic() {
            self.open_reads.clear();
            if atomic::is_modelled(self.module, instruction) {
                self.steps.push((instruction, Step::Atomic));
            }
        } else if matches!(instruction.opcode(), Opcode::LLVMLoad | Opcode::LLVMStore) {
            // The compiler's own bookkeeping carries this mark.
            if !instruction.has_metadata("nosanitize") {
                self.access(instruction, Access::of(self.module, instruction));
            }
        } else if let Some(callee) = instruction.callee() {
            self.call(instruction, callee, warning);
        }
        if instruction.is_terminator() {
            self.open_reads.clear();
        }
    }

    fn access(&mut self, instruction: Instruction, access: Access) {
        // A volatile access may be what synchronises, so it is kept wherever an atomic is.
        let wanted = self.checks_plain || access.kind.is_volatile();
        if !wanted || access.size == 0 || !self.sharing.may_race(access.pointer) {
            return;
        }
        match access.kind {
            Kind::Read => self.open_reads.push(self.steps.len()),
            // Whatever races with the read also races with the write.
            Kind::Write => self.covered.extend(self.open_reads.extract_if(.., |&mut index| {
                matches!(&self.steps[index].1, Step::Access(read)
                    if read.pointer == access.pointer && read.size <= access.size)
            })),
            Kind::VolatileRead | Kind::VolatileWrite => self.open_reads.clear(),
            Kind::VptrRead | Kind::VptrUpdate(_) => {}
        }
        self.steps.push((instruction, Step::Access(access)));
    }

    fn call(&mut self, call: Instruction, callee: Value, warning: &mut Warning) {
        let name = callee.as_function().map(|_| callee.name()).unwrap_or_default();
        if let Some(intrinsic) = name.strip_prefix("llvm.") {
            return self.intrinsic(call, intrinsic);
        }
        self.open_reads.clear();
        if let Some((template, constraints)) = callee.as_assembly() {
            let statement = Statement::parse_template(&template, &constraints);
            let step = match statement.sole_effect() {
                Some(Effect::Pause) => Some(Step::Pause),
                Some(Effect::Fence) => Some(Step::FullFence),
                _ => statement.hooked().map(Step::Assembly),
            };
            self.steps.extend(step.map(|step| (call, step)));
            if statement.is_unmodelled() {
                warning.give(call);
            }
            return;
        }
        self.calls = true;
        INFERRED.iter().for_each(|attribute| call.remove_call_attribute(attribute));
        // The code generator would turn some of these into loads and stores that nobody sees.
        if ["mem", "str", "stp", "bcmp"].iter().any(|family| name.starts_with(family)) {
            call.add_call_attribute("nobuiltin", None);
        }
        for (index, pointer) in call.arguments().into_iter().enumerate() {
            if let Some(copied) = call.copied_type(index) {
                self.access(call, Access::bytes(Kind::Read, pointer, self.module.size_of(copied)));
            }
        }
        self.open_reads.clear();
    }

    fn intrinsic(&mut self, call: Instruction, name: &str) {
        let step = match name.split('.').next() {
            Some("memcpy") => return self.bulk(call, "__tsan_memcpy"),
            Some("memmove") => return self.bulk(call, "__tsan_memmove"),
            Some("memset") => return self.bulk(call, "__tsan_memset"),
            _ if name == "x86.sse2.pause" => Step::Pause,
            _ if name == "x86.sse2.mfence" => Step::FullFence,
            _ if name.contains(".ldu.dq") => {
                let size = self.module.size_of(call.value().type_of());
                return self.access(call, Access::bytes(Kind::Read, call.operand(0), size));
            }
            _ => match masked::Form::of(name) {
                Some(form) if self.checks_plain => Step::Masked(form),
                _ => return,
            },
        };
        self.open_reads.clear();
        self.steps.push((call, step));
    }

    fn bulk(&mut self, call: Instruction, hook: &'static str) {
        let target = call.operand(0);
        let source = Some(call.operand(1)).filter(|source| source.type_of().is_pointer());
        if let Some(size) = call.operand(2).as_number().filter(|&size| size <= LARGEST_INLINE_COPY)
        {
            if let Some(source) = source {
                self.access(call, Access::bytes(Kind::Read, source, size));
            }
            return self.access(call, Access::bytes(Kind::Write, target, size));
        }
        let mut pointers = source.into_iter().chain([target]);
        let flat = pointers.clone().all(|pointer| pointer.type_of().is_flat_pointer());
        if self.checks_plain && flat && pointers.any(|pointer| self.sharing.may_race(pointer)) {
            self.steps.push((call, Step::Bulk(hook)));
        }
    }
}
