//! A module that we read from bitcode ourselves, and take all the way to an object file.

use std::ffi::{CStr, CString, c_char};
use std::ptr;

use llvm_sys::analysis::{LLVMVerifierFailureAction, LLVMVerifyModule};
use llvm_sys::bit_reader::LLVMParseBitcodeInContext2;
use llvm_sys::core::*;
use llvm_sys::error::LLVMGetErrorMessage;
use llvm_sys::support::LLVMParseCommandLineOptions;
use llvm_sys::target::*;
use llvm_sys::target_machine::*;
use llvm_sys::transforms::pass_builder::*;

use super::Module;

/// A process makes one of these, and frees nothing.
pub struct Unit {
    pub module: Module,
    machine: LLVMTargetMachineRef,
}

impl Unit {
    /// LLVM itself ends the process, with a message, over bitcode that it cannot read.
    pub fn read(path: &CStr, options: &[&CStr], optimises_code: bool) -> Result<Self, String> {
        llvm!(LLVMInitializeX86TargetInfo());
        llvm!(LLVMInitializeX86Target());
        llvm!(LLVMInitializeX86TargetMC());
        llvm!(LLVMInitializeX86AsmPrinter());
        llvm!(LLVMInitializeX86AsmParser());
        let line: Vec<_> = [c"c11trace"].iter().chain(options).map(|it| it.as_ptr()).collect();
        llvm!(LLVMParseCommandLineOptions(line.len() as i32, line.as_ptr(), c"".as_ptr()));

        let (mut bytes, mut module, mut target) = Default::default();
        attempt(|why| {
            llvm!(LLVMCreateMemoryBufferWithContentsOfFile(path.as_ptr(), &mut bytes, why))
        })?;
        attempt(|_| llvm!(LLVMParseBitcodeInContext2(LLVMContextCreate(), bytes, &mut module)))?;
        let triple = llvm!(LLVMGetTarget(module));
        attempt(|why| llvm!(LLVMGetTargetFromTriple(triple, &mut target, why)))?;
        let level = match optimises_code {
            true => LLVMCodeGenOptLevel::LLVMCodeGenLevelLess,
            false => LLVMCodeGenOptLevel::LLVMCodeGenLevelNone,
        };
        // Each function names its own processor and features.
        let machine = llvm!(LLVMCreateTargetMachine(
            target,
            triple,
            c"x86-64".as_ptr(),
            c"".as_ptr(),
            level,
            LLVMRelocMode::LLVMRelocPIC,
            LLVMCodeModel::LLVMCodeModelDefault,
        ));
        Ok(Self { module: Module(module), machine })
    }

    /// `passes` is in the syntax of `opt -passes`.
    pub fn optimise(&self, passes: &CStr) -> Result<(), String> {
        let options = llvm!(LLVMCreatePassBuilderOptions());
        let error = llvm!(LLVMRunPasses(self.module.0, passes.as_ptr(), self.machine, options));
        if error.is_null() { Ok(()) } else { Err(message(llvm!(LLVMGetErrorMessage(error)))) }
    }

    pub fn write_object(&self, path: &CStr) -> Result<(), String> {
        let (module, action) = (self.module.0, LLVMVerifierFailureAction::LLVMReturnStatusAction);
        attempt(|why| llvm!(LLVMVerifyModule(module, action, why)))?;
        // As with rustc, the linker must be able to drop a function, and with it a call that has no callee.
        for (number, function) in self.module.definitions().into_iter().enumerate() {
            if message(llvm!(LLVMGetSection(function.0))).is_empty() {
                let section = CString::new(format!(".text.{number}")).expect("it holds no NUL");
                llvm!(LLVMSetSection(function.0, section.as_ptr()));
            }
        }
        let (path, kind) = (path.as_ptr(), LLVMCodeGenFileType::LLVMObjectFile);
        attempt(|why| llvm!(LLVMTargetMachineEmitToFile(self.machine, module, path, kind, why)))
    }
}

/// Calls a function that gives non-zero for failure, and may store a message.
fn attempt(call: impl FnOnce(&mut *mut c_char) -> i32) -> Result<(), String> {
    let mut why = ptr::null_mut();
    if call(&mut why) == 0 { Ok(()) } else { Err(message(why)) }
}

fn message(text: *const c_char) -> String {
    // SAFETY: it comes from LLVM, whose messages end in NUL.
    let text = (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) });
    text.unwrap_or_default().to_string_lossy().into_owned()
}
