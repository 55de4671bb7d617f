//! The back end for Rust: a program that turns rustc's bitcode into an instrumented object file.
//!
//! rustc's stable releases load no plugin. So `cargo c11trace` links this against rustc's own LLVM,
//! and it does for a crate what clang does for a source file with the plugin loaded.

use std::ffi::{CStr, c_char, c_int};

use crate::ir::{Builder, Function, Instruction, Module, Opcode, Ordering, Unit, Value};
use crate::{atomic, hooks, instrument, prepare};

/// Unoptimised Rust calls a function for every step of an iterator, and passes every ordering as a
/// value. These passes clear that away. None of them moves an access out of a loop or a branch, widens
/// it or merges two, so no race is invented and no line is lost.
const PASSES: &CStr = c"function(sroa,early-cse,simplifycfg),\
    cgscc(inline,function(sroa,early-cse,instsimplify,simplifycfg)),globaldce";

/// A call that is merged from the ends of two branches has the line of neither.
const OPTIONS: [&CStr; 1] = [c"-enable-tail-merge=false"];

/// `PROGRAM raw|optimised debug|release BITCODE OBJECT`. The standard library comes optimised.
///
/// # Safety
///
/// The arguments are those of a C program's `main`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn c11trace_rust_main(count: c_int, words: *const *const c_char) -> c_int {
    // SAFETY: there are `count` strings, which last as long as the process.
    let word = |index| unsafe { CStr::from_ptr(*words.add(index)) };
    let done = match count {
        5 => compile(word(1) == c"raw", word(2) == c"release", word(3), word(4)),
        _ => Err("only `cargo c11trace` is meant to run this".into()),
    };
    done.inspect_err(|why| eprintln!("{why}")).is_err().into()
}

fn compile(is_raw: bool, is_release: bool, bitcode: &CStr, object: &CStr) -> Result<(), String> {
    let unit = Unit::read(bitcode, &OPTIONS, is_release)?;
    for function in unit.module.definitions() {
        mark_thread_start(unit.module, function);
        function.instructions().for_each(unshare_thread_table_lock);
        // std's own weak exchanges are all in loops. A test that prints must not be run again for them.
        let is_stds = |it: &Instruction| !is_raw && it.opcode() == Opcode::LLVMAtomicCmpXchg;
        function.instructions().filter(is_stds).for_each(Instruction::make_strong);
        let volatile: Vec<_> = function.instructions().filter(|&it| is_volatile(it)).collect();
        volatile.into_iter().for_each(|access| replace_volatile(unit.module, access));
        let copies: Vec<_> = function.instructions().filter(|&it| is_volatile_copy(it)).collect();
        copies.into_iter().for_each(|copy| replace_volatile_copy(unit.module, copy));
    }
    prepare::prepare(unit.module);
    if is_raw {
        unit.optimise(PASSES)?;
    }
    unit.module.definitions().into_iter().for_each(|it| mark_locked_fences(unit.module, it));
    instrument(unit.module, is_release);
    unit.write_object(object)
}

/// std takes several steps in a new thread before it calls the program's closure, which it does
/// through the second of these functions. The runtime keeps them together.
fn mark_thread_start(module: Module, function: Function) {
    let name = function.value().name();
    let hook = if name.contains("3std3sys") && name.contains("3new12thread_start") {
        "__c11trace_thread_starting"
    } else if name.contains("3std") && name.contains("__rust_begin_short_backtrace") {
        "__c11trace_thread_started"
    } else {
        return;
    };
    hooks::notify(&Builder::at_entry(module, function), hook, &[]);
}

/// std has a table of threads for its handler of stack overflows. Without that handler the table stays
/// empty, yet each thread takes its locks as it ends, which would order it after all that have ended.
/// So each thread gets locks of its own.
fn unshare_thread_table_lock(instruction: Instruction) {
    if instruction.opcode() == Opcode::LLVMAtomicCmpXchg {
        let (lock, name) = (instruction.operand(0), instruction.operand(0).name());
        if name.contains("3std3sys") && name.contains("14stack_overflow11thread_info") {
            lock.make_thread_local();
        }
    }
}

/// On x86 a read-modify-write and then `compiler_fence`, both `SeqCst`, are a full fence. crossbeam
/// uses the pair there for speed, and a real fence on every other processor.
fn mark_locked_fences(module: Module, function: Function) {
    let atomics: Vec<_> = function.instructions().filter(|it| it.is_atomic()).collect();
    for pair in atomics.windows(2) {
        if matches!(pair[0].opcode(), Opcode::LLVMAtomicRMW | Opcode::LLVMAtomicCmpXchg)
            && pair[1].is_signal_fence()
            && pair
                .iter()
                .all(|it| it.ordering() == Ordering::LLVMAtomicOrderingSequentiallyConsistent)
        {
            atomic::full_fence(&Builder::before(module, pair[1]));
        }
    }
}

fn is_volatile(instruction: Instruction) -> bool {
    matches!(instruction.opcode(), Opcode::LLVMLoad | Opcode::LLVMStore)
        && instruction.is_volatile()
        && !instruction.is_atomic()
}

/// `read_volatile` and `write_volatile` take a value of any size, so the runtime copies it.
fn replace_volatile(module: Module, access: Instruction) {
    let builder = Builder::before(module, access);
    let stored = (access.opcode() == Opcode::LLVMStore).then(|| access.operand(0));
    let (shared, of) =
        (access.operand(stored.is_some().into()), stored.unwrap_or(access.value()).type_of());
    let own = builder.slot(of);
    let arguments = [shared, own, module.int(64).constant(module.size_of(of))];
    if let Some(value) = stored {
        builder.store(value, own);
        hooks::notify(&builder, "__c11trace_write_volatile", &arguments);
        access.replace(None);
    } else {
        hooks::notify(&builder, "__c11trace_read_volatile", &arguments);
        access.replace(Some(builder.load(of, own).value()));
    }
}

/// This is what `write_volatile` becomes for a value that is kept in memory.
fn is_volatile_copy(instruction: Instruction) -> bool {
    let callee = instruction.callee().and_then(Value::as_function);
    callee.is_some_and(|callee| callee.value().name().starts_with("llvm.memcpy."))
        && instruction.operand(3).as_number() == Some(1)
}

fn replace_volatile_copy(module: Module, copy: Instruction) {
    let arguments = [0, 1, 2].map(|index| copy.operand(index));
    hooks::notify(&Builder::before(module, copy), "__c11trace_write_volatile", &arguments);
    copy.replace(None);
}
