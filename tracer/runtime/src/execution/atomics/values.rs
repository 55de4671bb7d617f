//! Values as the model has them, and as the program's memory does.

use std::rc::Rc;

use c11trace_format::Span;
use rustc_hash::FxHashMap;

use crate::platform::pointer::Ptr;

#[inline(always)]
fn pointer(span: Span) -> Ptr {
    // SAFETY: every span here is that of an access which the program has asked for.
    unsafe { Ptr::at(span.address) }
}

/// A number depends on the order in which values came, so like an address it must not pass for a small value.
const WIDE: u128 = 1 << 64;

/// A value of more than 16 bytes is known to the model by a number.
#[derive(Default)]
pub struct Values {
    numbers: FxHashMap<Rc<[u8]>, u128>,
    bytes: FxHashMap<u128, Rc<[u8]>>,
    last: u128,
    /// How many were left by the last sweep.
    kept: usize,
}

impl Values {
    #[inline(always)]
    pub fn read(&mut self, span: Span) -> u128 {
        match span.size {
            1 => pointer(span).read().into(),
            2 => pointer(span).cast::<u16>().read().into(),
            4 => pointer(span).cast::<u32>().read().into(),
            8 => pointer(span).cast::<u64>().read().into(),
            16 => pointer(span).cast().read(),
            _ => self.read_odd(span),
        }
    }

    #[cold]
    fn read_odd(&mut self, span: Span) -> u128 {
        let bytes: Rc<[u8]> = pointer(span).to_vec(span.size as usize).into();
        if span.size <= 16 {
            return bytes.iter().rev().fold(0, |value, &byte| value << 8 | u128::from(byte));
        }
        *self.numbers.entry(bytes.clone()).or_insert_with(|| {
            self.last += 1;
            self.bytes.insert(WIDE | self.last, bytes);
            WIDE | self.last
        })
    }

    #[inline(always)]
    pub fn write(&self, span: Span, value: u128) {
        match span.size {
            1 => pointer(span).write(value as u8),
            2 => pointer(span).cast().write(value as u16),
            4 => pointer(span).cast().write(value as u32),
            8 => pointer(span).cast().write(value as u64),
            size @ ..=16 => pointer(span).write_slice(&value.to_le_bytes()[..size as usize]),
            _ => pointer(span).write_slice(&self.bytes[&value]),
        }
    }

    pub fn needs_sweep(&self) -> bool {
        self.bytes.len() > 2 * self.kept + 4096
    }

    pub fn sweep(&mut self, is_used: impl Fn(u128) -> bool) {
        self.numbers.retain(|_, number| is_used(*number));
        self.bytes.retain(|number, _| is_used(*number));
        self.kept = self.bytes.len();
    }
}
