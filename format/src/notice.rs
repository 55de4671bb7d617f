//! What the runtime sees of a program's dealings with its libraries, where no other event shows it.

/// The fact that an [`Op::Notice`](crate::Op::Notice) records. Its `address` is the lock's or the
/// like, unless the fact says otherwise.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Notice {
    /// The thread unlocks what nobody holds.
    UnlockOfFree,
    /// It unlocks what another thread took in the `earlier` event.
    UnlockOfAnothers,
    /// It gives up an annotated lock as a reader while holding it as a writer, or the other way round.
    UnlockInWrongMode,
    /// It has got an annotated lock that has been held since the `earlier` event.
    LockOfHeld,
    /// It destroys what has been held since the `earlier` event.
    DestroyOfHeld,
    /// It destroys what a thread is blocked on.
    DestroyOfAwaited,
    /// It uses what the `earlier` event destroyed.
    UseOfDestroyed,
    /// It joins or detaches a thread that the `earlier` event joined, or that another is joining.
    JoinOfJoined,
    /// It says that it holds no lock, but took one in the `earlier` event.
    LockStillHeld,
    /// The thread that the `earlier` event started has ended, and the program exits without having
    /// joined or detached it.
    ThreadLeak,
    /// A handler allocates or frees. `address` is the signal's number.
    HandlerAllocates,
    /// The handler at the event's `pc` has returned with `errno` changed. `address` is as above.
    HandlerChangesErrno,
    /// From here on, the program's annotations may keep accesses out of the trace.
    AccessesIgnored,
    /// The kernel does not hand over the system calls that bypass the replaced functions.
    CallsUnseen,
    /// A test has had one thread, and yet another execution may differ, as by a weak compare-exchange.
    MayFailSpuriously,
    /// Prebuilt code has made so many accesses that following them takes most of the time.
    BusyLibrary,
}

impl Notice {
    /// Every notice, indexed by its number in a trace.
    pub const ALL: [Self; 16] = [
        Self::UnlockOfFree,
        Self::UnlockOfAnothers,
        Self::UnlockInWrongMode,
        Self::LockOfHeld,
        Self::DestroyOfHeld,
        Self::DestroyOfAwaited,
        Self::UseOfDestroyed,
        Self::JoinOfJoined,
        Self::LockStillHeld,
        Self::ThreadLeak,
        Self::HandlerAllocates,
        Self::HandlerChangesErrno,
        Self::AccessesIgnored,
        Self::CallsUnseen,
        Self::MayFailSpuriously,
        Self::BusyLibrary,
    ];

    /// Whether it speaks of the execution, and of no fault in the program.
    pub fn is_remark(self) -> bool {
        matches!(
            self,
            Self::AccessesIgnored | Self::CallsUnseen | Self::MayFailSpuriously | Self::BusyLibrary
        )
    }
}

/// A descriptor is a byte beyond any process's memory, at this address plus eight times its number.
/// Using the descriptor reads that byte, and closing it writes it.
const DESCRIPTORS: u64 = 0xFF00_0000_0000;

/// The address that stands for a descriptor.
pub fn descriptor_address(number: u32) -> u64 {
    DESCRIPTORS + 8 * u64::from(number)
}

/// The descriptor that an address stands for, if it does.
pub fn descriptor_at(address: u64) -> Option<u32> {
    u32::try_from(address.checked_sub(DESCRIPTORS)? / 8).ok()
}
