//! Names the member or element that an access touches, in a variable or in a heap block.

use c11trace_format::{EventId, Pc, Span};

use super::heap_types::Clues;
use super::resolver::{Resolver, clipped};

impl Resolver<'_> {
    /// The smallest named part of a variable that holds these bytes, and their offset in it.
    pub fn member(&mut self, span: Span) -> Option<(String, u64)> {
        let key = (None, span.address, span.size);
        if let Some(known) = self.members.0.get(&key) {
            return Some(known.clone());
        }
        let variable = self.variable(span.address)?;
        let offset = span.address.wrapping_sub(variable.address);
        let path = self.module(span.address).and_then(|module| {
            let start = variable.address.wrapping_sub(module.bias);
            self.symbolizer.binary(module).ok()?.member(start, offset, span.size.max(1))
        });
        let Some(path) = path.filter(|path| !path.text.is_empty()) else {
            return Some((variable.name, offset));
        };
        let member = (clipped(&(variable.name + &path.text)), path.offset);
        self.members.0.insert(key, member.clone());
        Some(member)
    }

    /// Whether the function that made a block is a coroutine, in the module of `pc`.
    pub fn is_coroutine(&mut self, allocation: EventId, pc: Pc, function: &str) -> bool {
        // It is noted as a member with no bytes.
        let key = (Some(allocation.0), 0, 0);
        let binary = self.module(pc.0).and_then(|module| self.symbolizer.binary(module).ok());
        if binary.is_some_and(|it| it.has_coroutine(function)) {
            self.members.0.insert(key, Default::default());
        }
        self.members.0.contains_key(&key)
    }

    /// The same within a heap block, by the types that are known where the code at `pc` is.
    pub fn field(
        &mut self,
        allocation: EventId,
        span: Span,
        pc: Pc,
        clues: &Clues,
    ) -> Option<(String, u64)> {
        let key = (Some(allocation.0), span.address, span.size);
        if !self.members.0.contains_key(&key) {
            let module = self.module(pc.0)?;
            let (name, offset) = self.symbolizer.binary(module).ok()?.field(clues)?;
            self.members.0.insert(key, (clipped(&name), offset));
        }
        self.members.0.get(&key).cloned()
    }
}
