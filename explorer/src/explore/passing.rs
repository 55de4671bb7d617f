//! Which accesses must be promised together, for a store to pass an earlier load of its thread.

use c11trace_format::Order;

/// An atomic access to a cell `C`.
#[derive(Clone, Copy)]
pub struct Shape<C> {
    pub cell: C,
    pub order: Order,
    pub reads: bool,
    pub writes: bool,
}

impl<C> Shape<C> {
    /// No later access passes it then.
    pub fn acquires(&self) -> bool {
        self.reads && self.order.acquires()
    }

    /// It passes no earlier one then.
    pub fn releases(&self) -> bool {
        self.writes && self.order.releases()
    }
}

/// Says which of a thread's consecutive accesses go ahead of the first: the last, those that are `wanted`,
/// and all that one of these cannot pass. `None` if that cannot be.
pub fn promised<C: PartialEq>(
    window: &[Shape<C>],
    wanted: impl Fn(usize) -> bool,
) -> Option<Vec<bool>> {
    let (mut goes, mut ahead) = (vec![false; window.len()], Vec::<&Shape<C>>::new());
    for (at, access) in window.iter().enumerate().rev() {
        let is_held_back = |later: &&Shape<C>| {
            later.cell == access.cell
                || (later.order, access.order) == (Order::SeqCst, Order::SeqCst)
        };
        goes[at] =
            ahead.is_empty() || access.acquires() || wanted(at) || ahead.iter().any(is_held_back);
        if goes[at] {
            ahead.push((at > 0 && !access.releases()).then_some(access)?);
        }
    }
    Some(goes)
}
