//! The registers of the code that a signal has interrupted, which its handler may change.

use std::ffi::c_int;
use std::sync::atomic::Ordering::Relaxed;

use libc::{REG_R8, REG_R9, REG_R10, REG_RAX, REG_RDI, REG_RDX, REG_RIP, REG_RSI, REG_RSP};

use super::stub::{self, RED_ZONE};
use super::syscall::{Call, GATE_IN_PLACE, RESUME_AT, gate};
use crate::platform::export::Caller;
use crate::platform::pointer::{Ptr, Zeroed};

const SYSCALL: [u8; 2] = [0x0F, 0x05];

#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Interrupted(pub Ptr<libc::ucontext_t>);

/// A context that has only a place in the code and on the stack.
pub fn context_at(pc: u64, stack_pointer: u64) -> libc::ucontext_t {
    let mut context = libc::ucontext_t::zeroed();
    context.uc_mcontext.gregs[REG_RIP as usize] = pc as i64;
    context.uc_mcontext.gregs[REG_RSP as usize] = stack_pointer as i64;
    context
}

impl Interrupted {
    fn register(self, which: c_int) -> Ptr<u64> {
        self.0.field::<u64>(std::mem::offset_of!(libc::ucontext_t, uc_mcontext)).add(which as usize)
    }

    pub fn pc(self) -> u64 {
        self.register(REG_RIP).read()
    }

    pub fn stack_pointer(self) -> u64 {
        self.register(REG_RSP).read()
    }

    /// Whether a page fault at `address` came as an instruction was fetched.
    pub fn is_fetching(self, address: u64) -> bool {
        const INSTRUCTION_FETCH: u64 = 1 << 4;
        self.register(libc::REG_ERR).read() & INSTRUCTION_FETCH != 0
            && address.wrapping_sub(self.pc()) < 15
    }

    /// The system call that the registers describe.
    pub fn call(self) -> Call {
        let arguments = [REG_RDI, REG_RSI, REG_RDX, REG_R10, REG_R8, REG_R9];
        Call(self.register(REG_RAX).read() as i64, arguments.map(|it| self.register(it).read()))
    }

    /// A call that will start again has its number back in place, and its instruction is next.
    pub fn restarts_call(self) -> bool {
        self.register(REG_RIP).cast::<Ptr<[u8; 2]>>().read().read() == SYSCALL
    }

    /// Ends a call that the kernel has trapped with this result.
    pub fn answer_call(self, result: isize) {
        self.register(REG_RAX).write(result as u64);
    }

    /// Has a trapped call made once the handler has returned, with the registers and the stack of its maker.
    pub fn call_in_place(self) {
        RESUME_AT.store(self.pc(), Relaxed);
        self.jump_to(gate as *const () as u64 + GATE_IN_PLACE);
    }

    /// The interrupted code, as if it had called the runtime.
    pub fn caller(self) -> Caller {
        Caller { slot: self.register(REG_RIP).address() }
    }

    /// The signal mask that the return from the handler sets.
    pub fn mask(self) -> Ptr<u64> {
        self.0.field(std::mem::offset_of!(libc::ucontext_t, uc_sigmask))
    }

    pub fn jump_to(self, pc: u64) {
        self.register(REG_RIP).write(pc);
    }

    /// Has the thread stop for an arrival where it is, on its own stack and not the signal's.
    pub fn arrive(self) {
        self.register(REG_RSP).update(|top| *top -= RED_ZONE + 8);
        self.register(REG_RSP).cast::<Ptr<u64>>().read().write(self.pc());
        self.jump_to(stub::arrival as *const () as u64);
    }
}
