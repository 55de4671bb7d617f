// Registers the pass with clang, and lends it the few utilities that LLVM's C interface lacks.
//
// LLVM's C++ interface changes with every release, so c11cc compiles this file on the user's
// machine, against the headers of the clang that will load it.

#include "flatten.h"

#include "llvm/Analysis/CaptureTracking.h"
#include "llvm/Analysis/ValueTracking.h"
#include "llvm/Config/llvm-config.h"
#include "llvm/IR/MDBuilder.h"
#include "llvm/IR/Module.h"
#include "llvm/Passes/PassBuilder.h"
#include "llvm/Transforms/Utils/BasicBlockUtils.h"
#include "llvm/Transforms/Utils/ModuleUtils.h"
#if __has_include("llvm/Plugins/PassPlugin.h")
#include "llvm/Plugins/PassPlugin.h"
#else
#include "llvm/Passes/PassPlugin.h"
#endif

using namespace llvm;

extern "C" void c11trace_prepare(LLVMModuleRef);
extern "C" void c11trace_instrument(LLVMModuleRef, bool optimizing);

namespace {

struct Prepare : PassInfoMixin<Prepare> {
  PreservedAnalyses run(Module &module, ModuleAnalysisManager &) {
    c11trace_prepare(wrap(&module));
    return PreservedAnalyses::none();
  }
  static bool isRequired() { return true; }
};

struct Instrument : PassInfoMixin<Instrument> {
  bool optimizing;
  explicit Instrument(bool optimizing) : optimizing(optimizing) {}
  PreservedAnalyses run(Module &module, ModuleAnalysisManager &) {
    Flattener flattener;
    if (!optimizing) flattener.flatten(module);
    c11trace_instrument(wrap(&module), optimizing);
    flattener.restoreVariables();
    return PreservedAnalyses::none();
  }
  static bool isRequired() { return true; }
};

void registerPasses(PassBuilder &builder) {
  // It loads in the caller what the callee may never read, and no option turns it off before LLVM 21.
  if (auto *callbacks = builder.getPassInstrumentationCallbacks())
    callbacks->registerShouldRunOptionalPassCallback(
        [](StringRef pass, auto...) { return pass != "ArgumentPromotionPass"; });
  builder.registerPipelineStartEPCallback(
      [](ModulePassManager &passes, auto...) { passes.addPass(Prepare()); });
  builder.registerOptimizerLastEPCallback(
      [](ModulePassManager &passes, OptimizationLevel level, auto...) {
        passes.addPass(Instrument(level != OptimizationLevel::O0));
      });
}

} // namespace

extern "C" {

[[gnu::visibility("default")]] PassPluginLibraryInfo llvmGetPassPluginInfo() {
  return {LLVM_PLUGIN_API_VERSION, "c11trace", LLVM_VERSION_STRING, registerPasses};
}

LLVMValueRef c11trace_underlying_object(LLVMValueRef pointer) {
  return wrap(getUnderlyingObject(unwrap(pointer), /*MaxLookup=*/32));
}

bool c11trace_may_escape(LLVMValueRef pointer) {
  // At -O0 a busy local has more uses than LLVM's default lets it look at.
  const unsigned maxUses = 4096;
#if LLVM_VERSION_MAJOR >= 21
  return PointerMayBeCaptured(unwrap(pointer), /*ReturnCaptures=*/true, maxUses);
#else
  return PointerMayBeCaptured(unwrap(pointer), true, /*StoreCaptures=*/true, maxUses);
#endif
}

// Gives the last instruction of a new block that runs before `next` if `condition` holds.
LLVMValueRef c11trace_insert_if(LLVMValueRef condition, LLVMValueRef next, bool cold) {
  auto *instruction = unwrap<Instruction>(next);
  MDNode *weights =
      cold ? MDBuilder(instruction->getContext()).createUnlikelyBranchWeights() : nullptr;
  return wrap(SplitBlockAndInsertIfThen(unwrap(condition), instruction->getIterator(),
                                        /*Unreachable=*/false, weights));
}

void c11trace_add_constructor(LLVMValueRef function) {
  auto *constructor = unwrap<Function>(function);
  appendToGlobalCtors(*constructor->getParent(), constructor, /*Priority=*/0);
}

// Code that can only end up in an executable reaches the runtime's variables without the GOT.
void c11trace_defined_in_executable(LLVMValueRef variable) {
  auto *global = unwrap<GlobalVariable>(variable);
  const Module &module = *global->getParent();
  global->setDSOLocal(module.getPICLevel() == PICLevel::NotPIC ||
                      module.getPIELevel() != PIELevel::Default);
}

} // extern "C"
