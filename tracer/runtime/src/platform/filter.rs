//! The repeated-access test, whose layout `docs/internals/hooks.md` fixes.
//!
//! A word says which of eight bytes the running thread has yet to read and to write in this epoch. It
//! is mixed with their address and the epoch's salt, so that a new salt forgets everything at once. A
//! collision only records an access again.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use c11trace_format::Span;

const WORDS: usize = 1 << 20;
const EPOCH_BITS: u32 = 24;
/// Zeroed words never match, as no epoch has its top bits clear. The one before is never in use.
const FIRST_EPOCH: u64 = (1 << 7) + 1;
/// Past so many bytes, a new epoch is cheaper than clearing their words.
const MOST_FORGOTTEN: u64 = 1024;
/// The bits that must match exactly.
const TAG: u64 = !0xFFFF;

// `.bss.*` takes no room in the file.
#[unsafe(export_name = "__c11trace_filter")]
#[unsafe(link_section = ".bss.c11trace_filter")]
pub static TABLE: [AtomicU64; WORDS] = [const { AtomicU64::new(0) }; WORDS];

#[unsafe(export_name = "__c11trace_salt")]
#[unsafe(link_section = ".data.c11trace_salt")]
pub static SALT: AtomicU64 = AtomicU64::new(salt_of(FIRST_EPOCH));

/// The salt with which the inline test always fails.
pub(super) const HIDDEN: u64 = salt_of(FIRST_EPOCH - 1);

/// An epoch goes where an address has nothing to say: above bit 46, and in bits 16 to 22, which the
/// word's place in the table implies.
const fn salt_of(epoch: u64) -> u64 {
    (epoch >> 7) << 47 | (epoch & 0x7F) << 16
}

pub struct Filter {
    epoch: u64,
    salt: u64,
}

impl Default for Filter {
    fn default() -> Self {
        Self { epoch: FIRST_EPOCH, salt: salt_of(FIRST_EPOCH) }
    }
}

impl Filter {
    /// Makes every access count as new.
    #[inline(always)]
    pub fn forget(&mut self) {
        if self.is_in_last_epoch() {
            self.wrap();
        }
        self.begin_epoch();
    }

    #[inline(always)]
    pub fn is_in_last_epoch(&self) -> bool {
        self.epoch == (1 << EPOCH_BITS) - 1
    }

    /// Forgets all, in any epoch but the last.
    #[inline(always)]
    pub fn begin_epoch(&mut self) {
        self.epoch += 1;
        self.salt = salt_of(self.epoch);
        self.expose();
    }

    /// The same for the accesses to some bytes. It may forget more.
    #[inline(always)]
    pub fn forget_bytes(&mut self, span: Span) {
        if span.size > MOST_FORGOTTEN {
            return self.forget();
        }
        for word in span.address / 8..span.end().div_ceil(8) {
            TABLE[word as usize % WORDS].store(0, Relaxed);
        }
    }

    /// Reads first, so that untouched pages stay unallocated.
    #[cold]
    fn wrap(&mut self) {
        TABLE.iter().filter(|word| word.load(Relaxed) != 0).for_each(|word| word.store(0, Relaxed));
        self.epoch = FIRST_EPOCH - 1;
    }

    /// Notes an access to some `bytes` of the word at `base`, and says whether it repeats one.
    #[inline(always)]
    pub fn note(&mut self, base: u64, bytes: u8, write: bool) -> bool {
        let word = &TABLE[(base >> 3) as usize % WORDS];
        let known = word.load(Relaxed) ^ base ^ self.salt;
        let untouched = if known & TAG == 0 { known } else { !TAG };
        let covered = u64::from(bytes) * if write { 0x101 } else { 0x100 };
        word.store(base ^ self.salt ^ (untouched & !covered), Relaxed);
        untouched & covered == 0
    }

    /// The same for an access to at most 64 bytes.
    #[inline(always)]
    pub fn note_span(&mut self, Span { address, size }: Span, write: bool) -> bool {
        let (mut base, mut left) = (address & !7, address % 8 + size);
        let (mut bytes, mut repeats) = (u8::MAX << (address % 8), true);
        while left > 8 {
            repeats &= self.note(base, bytes, write);
            (base, left, bytes) = (base.wrapping_add(8), left - 8, u8::MAX);
        }
        size == 0 || repeats & self.note(base, bytes & u8::MAX >> (8 - left), write)
    }

    /// Makes the inline test fail, so that the hooks see repeats too. A signal handler may call this.
    pub fn hide() {
        SALT.store(HIDDEN, Relaxed);
    }

    #[inline(always)]
    pub fn is_hidden(&self) -> bool {
        SALT.load(Relaxed) != self.salt
    }

    #[inline(always)]
    pub fn expose(&self) {
        SALT.store(self.salt, Relaxed);
    }
}
