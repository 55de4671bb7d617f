//! The memory that holds translated code, and the table that finds a block by its label.
//!
//! It lies among the runtime's variables, so translated code reaches those by 32-bit offsets, and every
//! unwinder finds its one unwind entry. A server shares it with its workers, which run one at a time, so that
//! a library is translated once and not in each execution. A worker may be killed at any moment: nothing
//! leads to a block until it is whole.

use std::arch::global_asm;
use std::ops::Range;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use super::Label;
use crate::platform::accounting;
use crate::platform::arch::assembler::Assembler;
use crate::platform::arch::instruction::code_at;
use crate::platform::pointer::Ptr;
use crate::platform::region::PAGE;
use crate::platform::sys::{self, syscall};

const MIB: u64 = 1 << 20;
const BYTES: u64 = 64 * MIB;
pub(super) const BUCKET_BITS: u32 = 15;
pub(super) const HASH: u32 = 0x2545_F491;
/// After the [`Header`] comes the first block of each bucket. Each block has two words before it: the next
/// in its bucket, and its key.
pub(super) const BUCKETS: u64 = PAGE;
/// Where each [`Part`] starts, and where the last ends.
const BOUNDS: [u64; 4] = [BUCKETS + (8 << BUCKET_BITS), 42 * MIB, 54 * MIB, BYTES];
/// More than one block can take of any part.
const ROOM: u64 = MIB;

// The only address in here that an unwinder meets is that of a block for a return. It stands for a frame with
// no size, whose caller is at the complement of the block's key. To mark it as a signal's frame lets libgcc
// tell it from that caller, and the caller's address is then taken to be within the call, so it is one less.
global_asm!(
    ".pushsection .bss.code_cache, \"aw\", @nobits",
    ".globl c11trace_code_cache; .hidden c11trace_code_cache; .balign 4096",
    "c11trace_code_cache: .cfi_startproc; .cfi_signal_frame; .cfi_def_cfa rsp, 0",
    // DW_CFA_val_expression for the return address: breg16 -8, deref, not, lit1, minus.
    ".cfi_escape 0x16, 16, 6, 0x80, 0x78, 0x06, 0x20, 0x31, 0x1C",
    ".skip {bytes}; .cfi_endproc; .popsection",
    bytes = const BYTES,
);

#[derive(Clone, Copy)]
pub(super) enum Part {
    Code,
    /// What is seldom run.
    Exits,
    /// Pairs of an address in the code and the original that it and those after it stand for.
    Origins,
}

#[derive(Clone, Copy, Default)]
#[repr(C)]
struct Header {
    /// That of the modules whose code it holds, or 0.
    digest: u64,
    /// The bytes in use, by part.
    used: [u64; 3],
}

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
enum Sharing {
    Unmapped,
    Private,
    Shared,
}

static SHARING: AtomicU8 = AtomicU8::new(Sharing::Unmapped as u8);

#[inline(always)]
pub(super) fn start() -> u64 {
    unsafe extern "C" {
        #[link_name = "c11trace_code_cache"]
        static START: u8;
    }
    (&raw const START) as u64
}

#[inline(always)]
pub fn contains(address: u64) -> bool {
    address.wrapping_sub(start()) < BYTES
}

/// The return address that one on a stack stands for.
#[inline(always)]
pub fn original_return(address: u64) -> u64 {
    if contains(address) { !code_at::<u64>(address - 8).read() } else { address }
}

/// The instruction whose translation is at `pc`. That is exact for any instruction that can fault.
pub fn original(pc: u64) -> Option<u64> {
    let (origins, origin) = (used(Part::Origins), |at| code_at::<[u64; 2]>(at).read());
    let (mut low, mut high) = (0, (origins.end - origins.start) / 16);
    while low < high {
        let middle = (low + high) / 2;
        match origin(origins.start + 16 * middle)[0] <= pc {
            true => low = middle + 1,
            false => high = middle,
        }
    }
    let [translated, original] = origin(origins.start + 16 * low.checked_sub(1)?);
    used(Part::Code).contains(&pc).then(|| original + (pc - translated))
}

fn header() -> Ptr<Header> {
    code_at(start())
}

fn used(part: Part) -> Range<u64> {
    let first = start() + BOUNDS[part as usize];
    first..first + header().read().used[part as usize]
}

fn buckets() -> impl Iterator<Item = Ptr<u64>> {
    (0..1 << BUCKET_BITS).map(|at| code_at(start() + BUCKETS + 8 * at))
}

fn bucket(label: Label) -> Ptr<u64> {
    let hash = (label.key() as u32).wrapping_mul(HASH) >> (32 - BUCKET_BITS);
    code_at(start() + BUCKETS + 8 * u64::from(hash))
}

pub(super) fn find(label: Label) -> Option<u64> {
    let next = |&block: &u64| (block != 0).then(|| code_at(block - 16).read());
    std::iter::successors(Some(bucket(label).read()), next)
        .find(|&block| block != 0 && code_at::<u64>(block - 8).read() == label.key())
}

/// Lets `write` add to each part, and then makes what it wrote count.
pub(super) fn extend<R>(write: impl FnOnce(&mut [Assembler; 3]) -> R) -> R {
    let mut parts =
        [Part::Code, Part::Exits, Part::Origins].map(|it| Assembler { at: used(it).end });
    if (0..3).any(|part| parts[part].at + ROOM > start() + BOUNDS[part + 1]) {
        sys::fail(2, "the threads run more prebuilt code than c11trace has room to translate");
    }
    let result = write(&mut parts);
    let used = std::array::from_fn(|part| parts[part].at - start() - BOUNDS[part]);
    header().update(|header| header.used = used);
    result
}

/// Leaves room for the words before a block, and gives its address.
pub(super) fn begin_block(code: &mut Assembler, label: Label) -> u64 {
    code.at = code.at.next_multiple_of(8) + 8;
    code.bytes(&label.key().to_le_bytes());
    code.at
}

pub(super) fn publish(block: u64) {
    let bucket = bucket(Label::of(code_at(block - 8).read()));
    code_at(block - 16).write(bucket.read());
    std::sync::atomic::compiler_fence(std::sync::atomic::Ordering::SeqCst);
    bucket.write(block);
}

/// Moves what it holds into a new mapping. Fails if the system lets no written memory be executed.
fn remap(sharing: Sharing) -> bool {
    let kind = if sharing == Sharing::Shared { libc::MAP_SHARED } else { libc::MAP_PRIVATE };
    let (rights, flags) = (
        libc::PROT_READ | libc::PROT_WRITE | libc::PROT_EXEC,
        kind | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE,
    );
    let Ok(fresh) = u64::try_from(syscall!(unsafe direct SYS_mmap, 0, BYTES, rights, flags, -1, 0))
    else {
        return false;
    };
    if SHARING.load(Relaxed) != Sharing::Unmapped as u8 && header().read().digest != 0 {
        for part in [start()..used(Part::Code).end, used(Part::Exits), used(Part::Origins)] {
            let size = (part.end - part.start) as usize;
            code_at::<u8>(fresh + (part.start - start())).copy_from(code_at(part.start), size);
        }
    }
    let how = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED;
    SHARING.store(sharing as u8, Relaxed);
    syscall!(unsafe direct SYS_mremap, fresh, BYTES, BYTES, how, start()) >= 0
}

/// Makes it usable, if the system allows.
pub fn map() -> bool {
    SHARING.load(Relaxed) != Sharing::Unmapped as u8 || remap(Sharing::Private)
}

/// For a server, before it forks workers.
pub fn share() {
    if SHARING.load(Relaxed) != Sharing::Shared as u8 {
        remap(Sharing::Shared);
    }
}

/// For a process that is about to run beside another, or to change what the others count on.
pub fn unshare() {
    if SHARING.load(Relaxed) == Sharing::Shared as u8 {
        // A reset would not undo it.
        accounting::give_up();
        remap(Sharing::Private);
    }
}

/// Makes it fit the modules with this digest. None of its code may be in use.
pub fn take_for(digest: u64) {
    let held = header().read();
    if held.digest != digest {
        buckets().filter(|_| held.used != [0; 3]).for_each(|bucket| bucket.write(0));
        header().write(Header { digest, used: [0; 3] });
    }
}

/// The same while its code is in use. It forgets the blocks for addresses that `have_changed`.
pub fn adapt_to(digest: u64, have_changed: impl Fn(u64) -> bool) {
    unshare();
    header().update(|header| header.digest = digest);
    for mut link in buckets() {
        while let block @ 1.. = link.read() {
            let next = code_at::<u64>(block - 16);
            match have_changed(Label::of(code_at(block - 8).read()).pc()) {
                true => link.write(next.read()),
                false => link = next,
            }
        }
    }
}
