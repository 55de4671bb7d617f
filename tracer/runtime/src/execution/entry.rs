//! The right to use the [`Execution`], which one fiber at a time has.
//!
//! Whatever can switch fibers or run the program's code takes `&mut Entry`. The borrow checker thus
//! sees to it that no reference into the execution is held while another fiber changes it.

use std::cell::UnsafeCell;
use std::mem::MaybeUninit;
use std::ops::{Deref, DerefMut};
use std::sync::OnceLock;

use c11trace_format::search::Omission;
use c11trace_format::{Pc, Span, ThreadId};

use super::Execution;
use super::driver::mode::News;
use crate::platform::export::Caller;
use crate::platform::global::Global;
use crate::platform::phase::Phase;

// SAFETY: only entries use it, and no other kernel thread makes one.
static EXECUTION: Global<UnsafeCell<MaybeUninit<Execution>>> =
    unsafe { Global::new(UnsafeCell::new(MaybeUninit::uninit())) };
/// Makes the execution, at the first entry.
static START: OnceLock<fn() -> Execution> = OnceLock::new();

/// Defines functions that replace a library's. The first parameter is the [`Entry`]. When the runtime
/// itself makes the call, as through the unwinder, it goes to the library.
macro_rules! intercept {
    ($($(#[$meta:meta])* $vis:vis fn $name:ident($rt:ident $(, $arg:ident: $type:ty)* $(,)?) $(-> $result:ty)? $body:block)*) => {$(
        $(#[$meta])*
        #[allow(non_snake_case, clippy::too_many_arguments)]
        $vis fn $name($rt: &mut $crate::execution::Entry $(, $arg: $type)*) $(-> $result)? $body

        const _: () = {
            extern "C-unwind" fn enter($($arg: $type),*) $(-> $result)? {
                match $crate::execution::Entry::new() {
                    Some(mut entry) => {
                        let effect = const { $crate::execution::foreign::functions::effect_of(stringify!($name).as_bytes()) };
                        entry.tell_of_call(effect, enter as *const () as u64);
                        $name(&mut entry $(, $arg)*)
                    }
                    None => real!(unsafe stringify!($name), extern "C-unwind" fn($($type),*) $(-> $result)?)($($arg),*),
                }
            }
            entry_point!(stringify!($name) => enter $(: $result)?);
        };
    )*};
}

/// A call into the runtime, while it lasts.
pub struct Entry {
    pub caller: Caller,
    _right: (),
}

impl Entry {
    /// Enters the runtime, and starts it if this is the first time. Gives `None` from within it.
    #[inline(always)]
    pub fn new() -> Option<Self> {
        let caller = Caller::latest();
        if !Phase::Open.is_now() && !Self::prepare() {
            return None;
        }
        Phase::Inside.begin();
        Some(Self { caller, _right: () })
    }

    /// Enters if there is nothing to start or to catch up with, which takes no call.
    #[inline(always)]
    pub fn if_open() -> Option<Self> {
        Phase::Open.is_now().then(|| {
            Phase::Inside.begin();
            Self { caller: Caller::latest(), _right: () }
        })
    }

    /// Like [`Self::new`], for a call that libraries make as they are loaded. It does not start the
    /// runtime, or their constructors would run again in each execution.
    #[inline(always)]
    pub fn if_started() -> Option<Self> {
        if Phase::now() == Phase::Unstarted { None } else { Self::new() }
    }

    #[cold]
    fn prepare() -> bool {
        match Phase::now() {
            Phase::Inside | Phase::Starting => return false,
            Phase::Unstarted => return Self::start(),
            Phase::Open | Phase::Unfinished => {
                // SAFETY: the program was running.
                let mut entry = unsafe { Self::seize() };
                entry.caller = Caller::latest();
                Phase::Open.comes_next();
                entry.heed_halt();
                entry.finish_volatile();
                let pc = entry.caller.pc();
                entry.foreign.prebuilt().look_for_libraries(pc);
                entry.settle_prebuilt();
            }
        }
        true
    }

    /// Says how the execution is to be made. Until then nothing can enter.
    pub fn start_with(start: fn() -> Execution) {
        START.get_or_init(|| start);
    }

    #[inline(never)]
    fn start() -> bool {
        let Some(start) = START.get() else { return false };
        Phase::Starting.begin();
        // SAFETY: nothing reads it before the phase changes.
        unsafe { EXECUTION.get().write(MaybeUninit::new(start())) };
        true
    }

    /// Enters with no caller and whatever the phase, once there is an execution.
    ///
    /// # Safety
    /// No other entry may be in use: the program was running, or this is a new fiber, which inherits the
    /// right from the one that switched to it. A fault within the runtime must never return there.
    pub unsafe fn seize() -> Self {
        assert!(!matches!(Phase::now(), Phase::Unstarted | Phase::Starting));
        Phase::Inside.begin();
        Self { caller: Caller::default(), _right: () }
    }

    /// Runs the program's code, or library code on its behalf.
    pub fn in_program<R>(&mut self, work: impl FnOnce() -> R) -> R {
        // A signal may come between a volatile access's hook and the access.
        let volatile = self.atomics.take_unfinished();
        self.settle_prebuilt();
        Phase::leave_runtime();
        let result = work();
        Phase::Inside.begin();
        self.finish_volatile();
        self.settle_prebuilt();
        self.atomics.set_unfinished(volatile);
        result
    }

    /// Accounts for the uninstrumented code that the thread has run since it was last in the runtime.
    pub fn settle_prebuilt(&mut self) {
        let (prebuilt, mut to) = self.prebuilt();
        if prebuilt.settle(&mut to) {
            self.tell(News::Omitted(Omission::Call));
        }
    }

    /// Runs another fiber, and returns when this one is next chosen.
    #[inline(always)]
    pub(super) fn switch_to(&mut self, next: ThreadId) {
        let caller = self.caller;
        self.trace.switch_to(next);
        let (resumed, place) = self.threads.switch_to(next, caller);
        // SAFETY: the place is written before any other fiber runs, `next` was suspended and is now
        // the running thread, and `self` is borrowed so that no reference to the execution is held.
        unsafe { resumed.resume(place) };
    }

    /// The place in instrumented code from which this call came.
    #[inline]
    pub fn site(&self) -> Pc {
        self.trace.calls().site(self.caller, self.foreign.modules())
    }

    /// Whether instrumented code made this call itself.
    #[inline]
    pub fn called_by_program(&self) -> bool {
        self.foreign.modules().is_instrumented(self.caller.pc())
    }

    /// Where instrumented code made this call, either itself or through one of the C++ library's thin
    /// wrappers, such as `operator new` and `thread::join`.
    #[inline(always)]
    pub fn program_site(&self) -> Option<Pc> {
        self.site_within(3)
    }

    /// The same for a call on a lock or the like. Its wrappers have the smallest of frames, and a
    /// larger one belongs to an object of the library's own, such as the state of a future.
    #[inline(always)]
    pub fn lock_site(&self) -> Option<Pc> {
        self.site_within(1)
    }

    /// `frame` is the most stack that a wrapper takes, in units of 16 bytes.
    #[inline(always)]
    pub fn site_within(&self, frame: usize) -> Option<Pc> {
        match self.caller.slot {
            0 => None,
            _ if self.called_by_program() => Some(self.caller.pc()),
            _ => self.site_behind_wrapper(frame),
        }
    }

    fn site_behind_wrapper(&self, frame: usize) -> Option<Pc> {
        if !self.foreign.modules().is_exempt(Span::new(self.caller.pc().0, 1)) {
            return None;
        }
        let site = self.trace.calls().call_out(self.caller.slot, self.foreign.modules())?;
        let above = |units| self.caller.word(2 * units).read();
        (1..=frame).any(|units| above(units) == site.0).then_some(site)
    }
}

impl Drop for Entry {
    #[inline(always)]
    fn drop(&mut self) {
        Phase::leave_runtime();
    }
}

impl Deref for Entry {
    type Target = Execution;

    #[inline(always)]
    fn deref(&self) -> &Execution {
        // SAFETY: an entry exists only once the execution does, and only one is in use at a time.
        unsafe { (*EXECUTION.get()).assume_init_ref() }
    }
}

impl DerefMut for Entry {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Execution {
        // SAFETY: as for `deref`.
        unsafe { (*EXECUTION.get()).assume_init_mut() }
    }
}
