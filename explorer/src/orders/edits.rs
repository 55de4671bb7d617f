//! The edits that could mend a finding: a stronger order, or a fence beside an access.

use std::collections::{BTreeMap, BTreeSet};

use c11trace_analyzer::{Hook, Language, Remedy, Symbolizer};
use c11trace_format::{Fix, Order, Trace};
use rustc_hash::FxHashMap;

use crate::code_offset::RelocatableChange;
use crate::findings::SourceChange;
use crate::sites::{Site, Sites, Use};

/// In order of preference.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Way {
    Order,
    FenceBefore,
    FenceAfter,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Edit {
    site: usize,
    way: Way,
    order: Order,
}

/// Edits are named by number, and only ever added.
#[derive(Default)]
pub struct Edits {
    sites: Sites,
    all: Vec<Edit>,
    numbers: FxHashMap<Edit, usize>,
    by_position: FxHashMap<String, BTreeSet<usize>>,
}

/// What the runtime must do to make every access of the program and its libraries seq_cst.
pub fn all_seq_cst() -> [RelocatableChange; 1] {
    [RelocatableChange { stack: Vec::new(), fix: Fix::Order(Order::SeqCst) }]
}

impl Edits {
    /// Adds the edits for the sites of an execution.
    pub fn gather(&mut self, trace: &Trace<'_>, symbolizer: &mut Symbolizer) {
        self.sites.gather(trace, symbolizer);
        for (number, site) in self.sites.all.iter().enumerate() {
            self.by_position.entry(site.position()).or_default().insert(number);
            for &(used, present) in &site.uses {
                let stronger = used.orders().iter().filter(|&&it| present.with(it) != present);
                let orders = stronger
                    .filter(|_| site.hook != Some(Hook::SystemCall))
                    .map(|&it| (Way::Order, it));
                let fences = Order::ALL[1..].iter().filter(|_| used != Use::Fence);
                for (way, order) in orders
                    .chain(fences.flat_map(|&it| [(Way::FenceBefore, it), (Way::FenceAfter, it)]))
                {
                    let edit = Edit { site: number, way, order };
                    self.numbers.entry(edit).or_insert_with(|| {
                        self.all.push(edit);
                        self.all.len() - 1
                    });
                }
            }
        }
    }

    pub fn count(&self) -> usize {
        self.all.len()
    }

    /// Whether it raises an order, or is the fence that takes the place of that.
    pub fn is_raise(&self, edit: usize) -> bool {
        let Edit { site, way, .. } = self.all[edit];
        (way == Way::Order) != self.sites.all[site].has_fixed_order()
    }

    /// The edits that a report's help asks for, as far as their sites are known.
    pub fn of_remedy(&self, remedy: &Remedy) -> BTreeSet<usize> {
        let edit = |site: usize, order: Order| {
            let way = match order {
                _ if !self.sites.all[site].has_fixed_order() => Way::Order,
                Order::Acquire => Way::FenceAfter,
                _ => Way::FenceBefore,
            };
            self.numbers.get(&Edit { site, way, order }).copied()
        };
        let sites = |position| self.by_position.get(position).into_iter().flatten();
        remedy
            .iter()
            .flat_map(|(position, order)| sites(position).filter_map(|&site| edit(site, *order)))
            .collect()
    }

    /// The places and orders of some edits.
    pub fn remedy(&self, set: &BTreeSet<usize>) -> Remedy {
        set.iter().map(|&at| (self.position(at), self.all[at].order)).collect()
    }

    pub fn position(&self, edit: usize) -> String {
        self.sites.all[self.all[edit].site].position()
    }

    /// Fewer edits always cost less, then weaker ones, then those at the places that reports have `named`, then the
    /// preferred way.
    pub fn costs(&self, named: &BTreeSet<String>) -> Vec<u32> {
        let is_aside =
            Vec::from_iter(self.sites.all.iter().map(|site| !named.contains(&site.position())));
        let cost = |edit: &Edit| {
            let strength = (edit.order as u32).saturating_sub(Order::Release as u32);
            let is_shared = edit.way == Way::Order && self.sites.all[edit.site].has_fixed_order();
            1_000_000
                + 1000 * strength
                + 10 * u32::from(is_aside[edit.site])
                + if is_shared { Way::FenceAfter as u32 + 1 } else { edit.way as u32 }
        };
        self.all.iter().map(cost).collect()
    }

    /// Each site's strongest edit of each way.
    fn merged(&self, set: &BTreeSet<usize>) -> impl Iterator<Item = (&Site, Way, Order)> {
        let mut orders = BTreeMap::new();
        for Edit { site, way, order } in set.iter().map(|&at| self.all[at]) {
            let merged = orders.entry((site, way)).or_insert(Order::Relaxed);
            *merged = merged.with(order);
        }
        orders.into_iter().map(|((site, way), order)| (&self.sites.all[site], way, order))
    }

    /// What the runtime must do to act as if these edits had been made.
    pub fn changes(&self, set: &BTreeSet<usize>) -> Vec<RelocatableChange> {
        let fix = |way, order| [Fix::Order, Fix::FenceBefore, Fix::FenceAfter][way as usize](order);
        self.merged(set).flat_map(|(site, way, order)| site.changes(fix(way, order))).collect()
    }

    /// What the user must do, in the order of the source: for JSON, and for a note.
    pub fn in_source(&self, set: &BTreeSet<usize>) -> Vec<(SourceChange, c11trace_analyzer::Site)> {
        let describe = |(site, way, order): (&Site, Way, Order)| {
            let frame = site.stack.user_frame().cloned().unwrap_or_default();
            let (file, line, column) = (frame.file, frame.line, frame.column);
            let change = ["order", "fence-before", "fence-after"][way as usize];
            let (label, stack) = (label(site, way, order), site.stack.clone());
            (
                SourceChange { file, line, column, change, order: order.name() },
                c11trace_analyzer::Site { label, event: None, stack, is_to_change: true },
            )
        };
        let mut all = Vec::from_iter(self.merged(set).map(describe));
        all.sort_by_key(|(change, _)| (change.file.clone(), change.line, change.column));
        all
    }
}

fn label(site: &Site, way: Way, order: Order) -> String {
    let language = Language::of(&site.stack);
    let lacks =
        |used, order: Order| site.uses.iter().any(|it| it.0 == used && it.1.with(order) != it.1);
    let on_failure = site.hook == Some(Hook::CompareExchange) && lacks(Use::Load, order.for_load());
    let [code, failure] = [order, order.for_load()].map(|it| language.order_as_code(it));
    match way {
        Way::FenceBefore => format!("add {} before this", language.fence_as_code(order)),
        Way::FenceAfter => format!("add {} after this", language.fence_as_code(order)),
        Way::Order if !on_failure => format!("make this at least {code}"),
        Way::Order
            if site.uses.iter().any(|it| it.0 == Use::Update) && !lacks(Use::Update, order) =>
        {
            format!("make its order on failure at least {failure}")
        }
        Way::Order if code == failure => format!("make this at least {code}, also on failure"),
        Way::Order => format!("make this at least {code}, and at least {failure} on failure"),
    }
}
