//! The places at which the program's own source asks for an atomic access or a fence.

use c11trace_analyzer::{AtomicSite, Frame, Hook, Stack, Symbolizer};
use c11trace_format::{Fix, Op, Order, Pc, Trace, Wrapping};
use rustc_hash::FxHashMap;

use crate::call_stacks::{CallStacks, events};
use crate::code_offset::{CodeOffset, RelocatableChange};

/// What an event at a site has done.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Use {
    Load,
    Store,
    Update,
    Fence,
}

impl Use {
    pub fn of(op: Op) -> Option<(Self, Order)> {
        match op {
            Op::Load { order, .. } => Some((Self::Load, order)),
            Op::Store { order, .. } => Some((Self::Store, order)),
            Op::Update { order, .. } => Some((Self::Update, order)),
            Op::Relaxed { writes, .. } => {
                Some((if writes { Self::Update } else { Self::Load }, Order::Relaxed))
            }
            Op::Fence { order } => Some((Self::Fence, order)),
            _ => None,
        }
    }

    /// The orders that it can have, from the weakest.
    pub fn orders(self) -> &'static [Order] {
        match self {
            Self::Load => &[Order::Relaxed, Order::Acquire, Order::SeqCst],
            Self::Store => &[Order::Relaxed, Order::Release, Order::SeqCst],
            Self::Update | Self::Fence => &Order::ALL,
        }
    }
}

/// The accesses, or else the fences, at one line and column.
pub struct Site {
    /// One of them, resolved.
    pub stack: Stack,
    pub hook: Option<Hook>,
    pub uses: Vec<(Use, Order)>,
    /// Each of them, as far out as the user's frame, which is past any wrappers.
    calls: Vec<Vec<CodeOffset>>,
}

impl Site {
    pub fn position(&self) -> String {
        self.stack.user_frame().map(Frame::position).unwrap_or_default()
    }

    /// Its source file and line, if it has them.
    pub fn line(&self) -> Option<(String, u32)> {
        self.stack.user_frame().filter(|it| it.line > 0).map(|it| (it.file.clone(), it.line))
    }

    /// Whether the source gives it an order, which a volatile access has not.
    pub fn has_order(&self) -> bool {
        self.hook.is_none_or(Hook::has_order)
    }

    /// The strongest that it has had.
    pub fn order(&self) -> Order {
        self.uses.iter().fold(Order::Relaxed, |all, it| all.with(it.1))
    }

    /// Those that it can have, from the weakest.
    pub fn possible_orders(&self) -> &'static [Order] {
        match self.uses[..] {
            [(first, _), ..]
                if self.hook != Some(Hook::CompareExchange)
                    && self.uses.iter().all(|it| it.0 == first) =>
            {
                first.orders()
            }
            _ => &Order::ALL,
        }
    }

    /// Whether its order cannot be changed for this call alone, as it is a wrapper's or the kernel's.
    pub fn has_fixed_order(&self) -> bool {
        self.hook == Some(Hook::SystemCall)
            || self.stack.wrapper().is_some_and(|frame| frame.wrapping == Wrapping::FixedOrder)
    }

    /// What the runtime must do to act as if its source had been changed.
    pub fn changes(&self, fix: Fix) -> impl Iterator<Item = RelocatableChange> {
        self.calls.iter().map(move |stack| RelocatableChange { stack: stack.clone(), fix })
    }
}

/// Sites are named by number, and only ever added.
#[derive(Default)]
pub struct Sites {
    pub all: Vec<Site>,
    /// By the innermost part of a stack, and by place. Each key says whether it is a fence, and the first in which program.
    by_stack: FxHashMap<(Vec<CodeOffset>, bool, Vec<u8>), Option<usize>>,
    by_place: FxHashMap<(String, bool), usize>,
}

impl Sites {
    /// Adds those of an execution. Its orders may have been changed, but only at sites that were known.
    pub fn gather(&mut self, trace: &Trace<'_>, symbolizer: &mut Symbolizer) {
        let mut calls = CallStacks::default();
        for event in events(trace) {
            calls.follow(&event);
            if let Some(used) = Use::of(event.op) {
                let pcs =
                    Vec::from_iter(std::iter::once(event.pc).chain(calls.callers(event.thread)));
                self.add(&pcs, used, trace, symbolizer);
            }
        }
    }

    /// Takes in one event, and gives its site.
    pub fn add(
        &mut self,
        pcs: &[Pc],
        used: (Use, Order),
        trace: &Trace<'_>,
        symbolizer: &mut Symbolizer,
    ) -> Option<usize> {
        let key = (
            Vec::from_iter(pcs.iter().map(|&pc| CodeOffset::of(pc, &trace.modules))),
            used.0 == Use::Fence,
            trace.modules.first().map(|it| it.build_id.clone()).unwrap_or_default(),
        );
        let at = self.by_stack.get(&key).copied().unwrap_or_else(|| {
            // Other fences are the kernel's, or were added.
            let site = symbolizer
                .atomic_site(trace, pcs)
                .filter(|it| !key.1 || it.hook == Some(Hook::Fence));
            let at = site.map(|site| self.place(site, &key.0));
            self.by_stack.insert(key, at);
            at
        })?;
        let uses = &mut self.all[at].uses;
        uses.extend(uses.iter().all(|it| it.0 != used.0 || it.1 != used.1).then_some(used));
        Some(at)
    }

    fn place(
        &mut self,
        AtomicSite { depth, stack, hook }: AtomicSite,
        places: &[CodeOffset],
    ) -> usize {
        let key =
            (stack.user_frame().map(Frame::place).unwrap_or_default(), hook == Some(Hook::Fence));
        let at = *self.by_place.entry(key).or_insert_with(|| {
            self.all.push(Site { stack, hook, uses: Vec::new(), calls: Vec::new() });
            self.all.len() - 1
        });
        let site = &mut self.all[at];
        site.hook = site.hook.max(hook);
        if !site.calls.iter().any(|call| *call == places[..depth]) {
            site.calls.push(places[..depth].to_vec());
        }
        at
    }
}
