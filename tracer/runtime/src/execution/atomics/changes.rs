//! The orders and fences with which `c11run` has a program run as if its source had them.

use c11trace_format::{Change, Fix, Order, Pc};
use c11trace_model::Intent;

use crate::execution::trace::Trace;

/// In order of their innermost address. One with none is for every site, and comes first.
pub struct Changes(Vec<Change>);

/// What the changes at one site come to.
#[derive(Clone, Copy)]
pub struct Changed {
    pub least: Order,
    most: Order,
    /// Relaxed where there is to be no fence.
    pub before: Order,
    pub after: Order,
}

impl Changes {
    pub fn new(mut changes: Vec<Change>) -> Self {
        changes.sort_by_key(|it| it.stack.first().copied());
        Self(changes)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn at(&self, pc: Pc, trace: &Trace) -> Changed {
        let starting = |first: Option<Pc>| {
            let start = self.0.partition_point(|it| it.stack.first().copied() < first);
            self.0[start..].iter().take_while(move |it| it.stack.first().copied() == first)
        };
        let fits = |it: &&Change| {
            let here = std::iter::once(pc).chain(trace.calls().iter());
            here.take(it.stack.len()).eq(it.stack.iter().copied())
        };
        let [least, before, after] = [Order::Relaxed; 3];
        let mut changed = Changed { least, most: Order::SeqCst, before, after };
        for change in starting(None).chain(starting(Some(pc))).filter(fits) {
            match change.fix {
                Fix::Order(order) => changed.least = changed.least.with(order),
                Fix::AtMost(order) => changed.most = changed.most.within(order),
                Fix::FenceBefore(order) => changed.before = changed.before.with(order),
                Fix::FenceAfter(order) => changed.after = changed.after.with(order),
            }
        }
        changed
    }
}

impl Changed {
    pub fn order(self, order: Order) -> Order {
        order.within(self.most).with(self.least)
    }

    pub fn intent(self, intent: Intent<'_>) -> Intent<'_> {
        intent.reordered(
            |order, fails| if fails { self.order(order).for_load() } else { self.order(order) },
        )
    }
}
