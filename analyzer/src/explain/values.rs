//! Puts the values of atomics into words. A trace holds no types, so a value is taken for a pointer if it is
//! the address of something.

use c11trace_format::{EventId, Op, Span};

use super::describe::Describer;
use super::history::Step;
use crate::names::fitted;
use crate::symbols::allocated_type;

/// Anything smaller is a number.
const LEAST_ADDRESS: u64 = 1 << 24;
/// Lock-free code keeps counters in the bits above an address.
const ADDRESS_BITS: u32 = 48;
const NAME_WIDTH: usize = 32;

fn address_in(bits: u64, size: u64) -> Option<u64> {
    Some(bits % (1 << ADDRESS_BITS)).filter(|&it| size == 8 && it >= LEAST_ADDRESS)
}

/// The addresses that a step may have read, missed or written.
pub fn pointers(step: &Step) -> impl Iterator<Item = u64> + use<> {
    let written = match step.event.op {
        Op::Store { value, .. } | Op::Update { value, .. } => Some(value.0),
        _ => None,
    };
    let (size, read) = (step.span.map_or(8, |span| span.size), [step.read, step.missed]);
    let values = read.into_iter().flatten().map(|store| store.value).chain(written);
    values.filter_map(move |bits| address_in(bits, size))
}

impl Describer<'_> {
    /// A value that a step has met. Small numbers are decimal, and signed from 4 bytes up.
    pub fn value(&mut self, bits: u64, step: &Step) -> String {
        let size = step.span.map_or(8, |span| span.size);
        let signed = if size == 4 { i64::from(bits as i32) } else { bits as i64 };
        if signed.unsigned_abs() < LEAST_ADDRESS {
            return signed.to_string();
        }
        let pointee = address_in(bits, size).and_then(|address| self.pointee(address, step.id));
        match (pointee, bits >> ADDRESS_BITS) {
            (None, _) => format!("{bits:#x}"),
            (Some((name, 0)), 0) => format!("&{name}"),
            (Some((name, offset)), 0) => format!("&{name}+{offset}"),
            (Some((name, 0)), tag) => format!("&{name} (tag {tag})"),
            (Some((name, offset)), tag) => format!("&{name}+{offset} (tag {tag})"),
        }
    }

    /// A variable's part, or a heap block with its number among those that the reports point to.
    fn pointee(&mut self, address: u64, event: EventId) -> Option<(String, u64)> {
        let Some(&allocation) = self.pointees.get(&(event, address)) else {
            // The largest part that starts there is the likeliest.
            let mut parts =
                [16, 8, 1].into_iter().map(|size| self.resolver.member(Span::new(address, size)));
            let part = parts.find(|it| it.as_ref().is_none_or(|it| it.1 == 0));
            let (name, offset) =
                part.unwrap_or_else(|| self.resolver.member(Span::new(address, 1)))?;
            return Some((fitted(&name, NAME_WIDTH), offset));
        };
        let (stack, start) = (self.stack(allocation), self.step(allocation)?.span?.address);
        let line = stack.user_frame().and_then(|frame| frame.source_line());
        let name = line.and_then(allocated_type).unwrap_or("block");
        let number = self.pointed_to.partition_point(|&it| it <= allocation);
        Some((format!("{}#{number}", fitted(name, NAME_WIDTH)), address - start))
    }
}
