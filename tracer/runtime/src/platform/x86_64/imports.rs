//! Stand-ins for a module's imported functions. Each leaves word that the program has called it, and goes on to
//! its function with the arguments and the stack untouched.

use std::arch::naked_asm;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::platform::phase::{PHASE, Phase};

const MOST: usize = 2048;
/// A move, a jump and padding. C++ takes a member function at an odd address for a virtual one.
const STAND_IN_BYTES: u64 = 12;

/// For each stand-in, its function and the word in which it leaves that.
static TABLE: [[AtomicU64; 2]; MOST] = [const { [const { AtomicU64::new(0) }; 2] }; MOST];

#[unsafe(naked)]
extern "C" fn stand_ins() {
    naked_asm!(
        ".set .Lc11trace_row, 0",
        ".rept {most}",
        "mov r11d, offset .Lc11trace_row; .byte 0xE9; .long 2f - . - 4; int3",
        ".set .Lc11trace_row, .Lc11trace_row + 16",
        ".endr",
        "2: lea r10, [rip + {table}]; add r11, r10; mov r10, [r11 + 8]; mov r11, [r11]",
        "cmp byte ptr [rip + {phase}], {inside}; je 3f; mov [r10], r11",
        "3: jmp r11",
        most = const MOST,
        table = sym TABLE,
        phase = sym PHASE,
        inside = const Phase::Inside as u8,
    )
}

/// The stand-in for a function, unless none is left.
pub fn watched(function: u64, word: &'static AtomicU64) -> Option<u64> {
    let at = TABLE.iter().position(|row| [0, function].contains(&row[0].load(Relaxed)))?;
    TABLE[at][0].store(function, Relaxed);
    TABLE[at][1].store(word.as_ptr().expose_provenance() as u64, Relaxed);
    Some(stand_ins as *const () as u64 + at as u64 * STAND_IN_BYTES)
}
