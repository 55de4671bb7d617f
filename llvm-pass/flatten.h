// Unoptimised C++ makes a call for every accessor, and passes the address of every temporary through
// memory, so that it seems to escape. This undoes both for small inline functions, and moves no access.
// Each variable keeps its place and its value for the debugger.
#pragma once

#include "llvm/Analysis/InlineCost.h"
#include "llvm/IR/Constants.h"
#include "llvm/IR/Dominators.h"
#include "llvm/IR/InstIterator.h"
#include "llvm/IR/Instructions.h"
#include "llvm/IR/Intrinsics.h"
#include "llvm/IR/Module.h"
#include "llvm/IR/ValueHandle.h"
#include "llvm/Transforms/Utils/Cloning.h"
#include "llvm/Transforms/Utils/PromoteMemToReg.h"

namespace {

using namespace llvm;

class Flattener {
  static constexpr unsigned largestCallee = 120, largestCaller = 5000;

  SmallPtrSet<Function *, 32> begun, finished;
  // Stores that only the debugger reads, and their values, which are hidden from the pass meanwhile.
  std::vector<std::pair<StoreInst *, WeakTrackingVH>> hidden;
  DenseMap<Function *, std::vector<AllocaInst *>> inlinedSlots;

  // Without debug information a report could not name the callee.
  static bool isCandidate(const Function &callee) {
    return callee.hasLinkOnceODRLinkage() && callee.getSubprogram() && !callee.isVarArg() &&
           callee.getInstructionCount() <= largestCallee;
  }

  static bool looksAtItsFrame(Function &function) {
    return any_of(instructions(function), [](Instruction &instruction) {
      auto *call = dyn_cast<CallBase>(&instruction);
      return call && (call->isInlineAsm() || call->getIntrinsicID() == Intrinsic::returnaddress ||
                      call->getIntrinsicID() == Intrinsic::frameaddress);
    });
  }

  static bool fits(Function &caller, Function &callee) {
    auto agree = [&](StringRef name) { return caller.getFnAttribute(name) == callee.getFnAttribute(name); };
    return isCandidate(callee) && agree("target-features") && agree("c11trace-instrumented") &&
           AttributeFuncs::areInlineCompatible(caller, callee) && isInlineViable(callee).isSuccess() &&
           !looksAtItsFrame(callee);
  }

  void inlineInto(Function &caller) {
    if (!caller.getSubprogram() || !begun.insert(&caller).second) return;
    std::vector<CallBase *> calls;
    for (Instruction &instruction : instructions(caller))
      if (auto *call = dyn_cast<CallBase>(&instruction))
        if (call->getCalledFunction() && call->getDebugLoc() && isCandidate(*call->getCalledFunction()))
          calls.push_back(call);
    unsigned size = caller.getInstructionCount();
    for (CallBase *call : calls) {
      Function &callee = *call->getCalledFunction();
      inlineInto(callee);
      if (size > largestCaller || !finished.contains(&callee) || !fits(caller, callee)) continue;
      InlineFunctionInfo inlined;
      if (!InlineFunction(*call, inlined, /*MergeAttributes=*/false, nullptr, /*InsertLifetime=*/false).isSuccess())
        continue;
      size += callee.getInstructionCount();
      append_range(inlinedSlots[&caller], inlined.StaticAllocas);
    }
    finished.insert(&caller);
  }

  // If a slot is given a pointer once and then only read, its readers get that pointer directly.
  void forward(AllocaInst &slot, const DominatorTree &tree) {
    if (!slot.getAllocatedType()->isPointerTy() || !isAllocaPromotable(&slot)) return;
    SmallVector<StoreInst *> stores;
    SmallVector<LoadInst *> loads;
    for (User *user : slot.users()) {
      if (auto *store = dyn_cast<StoreInst>(user)) stores.push_back(store);
      if (auto *load = dyn_cast<LoadInst>(user)) loads.push_back(load);
    }
    auto follows = [&](LoadInst *load) {
      return tree.isReachableFromEntry(load->getParent()) && tree.dominates(stores[0], load);
    };
    if (stores.size() != 1 || !all_of(loads, follows)) return;
    Value *pointer = stores[0]->getValueOperand();
    for (LoadInst *load : loads) {
      load->replaceAllUsesWith(pointer);
      load->eraseFromParent();
    }
    hidden.emplace_back(stores[0], pointer);
    stores[0]->setOperand(0, PoisonValue::get(pointer->getType()));
  }

public:
  void flatten(Module &module) {
    for (Function &function : module) inlineInto(function);
    for (Function &function : module) {
      auto slots = inlinedSlots.find(&function);
      if (slots == inlinedSlots.end()) continue;
      DominatorTree tree(function);
      for (AllocaInst *slot : slots->second) forward(*slot, tree);
    }
  }

  void restoreVariables() {
    for (auto &[store, pointer] : hidden)
      if (pointer) store->setOperand(0, pointer);
  }
};

} // namespace
