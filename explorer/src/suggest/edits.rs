//! The edits that could be suggested: a stronger order or a fence, at an atomic access in the source.

use std::collections::{BTreeMap, BTreeSet};

use c11trace_analyzer::{Frame, Remedy, Report, Stack, Symbolizer};
use c11trace_format::{Fix, Op, Order, Pc, Trace, Wrapping};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::call_stacks::{CallStacks, events};
use crate::code_offset::{CodeOffset, RelocatableChange};

/// The atomic accesses at one line and column of the user's source.
struct Site {
    /// One of them, resolved.
    stack: Stack,
    /// Each of them, as far out as the user's frame, which is past any wrappers.
    accesses: Vec<Vec<CodeOffset>>,
}

impl Site {
    fn position(&self) -> Option<String> {
        self.stack.user_frame().map(Frame::position)
    }

    /// Whether its order is a wrapper's, and so cannot be changed for this call alone.
    fn has_fixed_order(&self) -> bool {
        self.stack.wrapper().is_some_and(|frame| frame.wrapping == Wrapping::FixedOrder)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Edit {
    site: usize,
    fix: Fix,
}

/// Edits are named by number, and only ever added.
#[derive(Default)]
pub struct Edits {
    sites: Vec<Site>,
    /// By the innermost part of a stack. `None` for an access with no frame of the user's.
    known: FxHashMap<Vec<CodeOffset>, Option<usize>>,
    edits: Vec<Edit>,
}

fn order(fix: Fix) -> Order {
    let (Fix::Order(order) | Fix::FenceBefore(order) | Fix::FenceAfter(order)) = fix;
    order
}

/// Where a report's notes, its help and the events around it are in the source.
pub fn positions(report: &Report) -> impl Iterator<Item = String> {
    report.causes().flat_map(|report| {
        let noted = report.notes.iter().flat_map(|note| &note.sites).map(|site| &site.stack);
        let stacks = noted.chain(report.graph.nodes.iter().map(|node| &node.stack));
        stacks.filter_map(|stack| stack.user_frame().map(Frame::position))
    })
}

/// The ways to strengthen an access, in order of preference.
const WAYS: [fn(Order) -> Fix; 3] = [Fix::Order, Fix::FenceBefore, Fix::FenceAfter];

fn way(fix: Fix) -> usize {
    match fix {
        Fix::Order(_) => 0,
        Fix::FenceBefore(_) => 1,
        Fix::FenceAfter(_) => 2,
    }
}

impl Edits {
    /// Adds the edits for the atomic accesses of an execution. Its orders may have been raised,
    /// but only where the source's own have been gathered before.
    pub fn gather(&mut self, trace: &Trace<'_>, symbolizer: &mut Symbolizer) {
        use Order::{AcqRel, Acquire, Release, SeqCst};
        let (mut calls, mut offered) = (CallStacks::default(), FxHashSet::default());
        for event in events(trace) {
            calls.follow(&event);
            let (present, possible) = match event.op {
                Op::Load { order, .. } => (order, &[Acquire, SeqCst][..]),
                Op::Store { order, .. } => (order, &[Release, SeqCst][..]),
                Op::Update { order, .. } => (order, &[Acquire, Release, AcqRel, SeqCst][..]),
                _ => continue,
            };
            let pcs: Vec<Pc> =
                std::iter::once(event.pc).chain(calls.callers(event.thread)).collect();
            let Some(site) = self.site(&pcs, trace, symbolizer) else { continue };
            if offered.insert((site, present, possible)) {
                let stronger = possible.iter().filter(|&&it| present.with(it) != present);
                let fences = Order::ALL[1..].iter().flat_map(|&it| [WAYS[1](it), WAYS[2](it)]);
                for fix in stronger.map(|&it| Fix::Order(it)).chain(fences) {
                    if !self.edits.contains(&Edit { site, fix }) {
                        self.edits.push(Edit { site, fix });
                    }
                }
            }
        }
    }

    fn site(
        &mut self,
        pcs: &[Pc],
        trace: &Trace<'_>,
        symbolizer: &mut Symbolizer,
    ) -> Option<usize> {
        let places: Vec<CodeOffset> =
            pcs.iter().map(|&pc| CodeOffset::of(pc, &trace.modules)).collect();
        if let Some(&site) = self.known.get(&places) {
            return site;
        }
        let site = symbolizer.call_site(trace, pcs).map(|(depth, stack)| {
            let place = |stack: &Stack| stack.user_frame().map(Frame::place);
            let known = self.sites.iter().position(|site| place(&site.stack) == place(&stack));
            let site = known.unwrap_or_else(|| {
                self.sites.push(Site { stack, accesses: Vec::new() });
                self.sites.len() - 1
            });
            let accesses = &mut self.sites[site].accesses;
            if !accesses.iter().any(|access| *access == places[..depth]) {
                accesses.push(places[..depth].to_vec());
            }
            site
        });
        self.known.insert(places, site);
        site
    }

    pub fn count(&self) -> usize {
        self.edits.len()
    }

    /// How many accesses in the machine code are known.
    pub fn accesses(&self) -> usize {
        self.sites.iter().map(|site| site.accesses.len()).sum()
    }

    /// The edits that make every known access seq_cst.
    pub fn all_seq_cst(&self) -> Vec<usize> {
        (0..self.count()).filter(|&at| self.edits[at].fix == Fix::Order(Order::SeqCst)).collect()
    }

    /// The edits that a report's help asks for, as far as their accesses are known.
    pub fn of_remedy(&self, remedy: &Remedy) -> Vec<usize> {
        let asked = |edit: &Edit| {
            let site = &self.sites[edit.site];
            let fits = match edit.fix {
                Fix::Order(_) => !site.has_fixed_order(),
                Fix::FenceBefore(Order::Release) | Fix::FenceAfter(Order::Acquire) => {
                    site.has_fixed_order()
                }
                _ => false,
            };
            fits && site.position().is_some_and(|it| remedy.contains(&(it, order(edit.fix))))
        };
        (0..self.count()).filter(|&at| asked(&self.edits[at])).collect()
    }

    /// Whether an edit is at one of these [positions](positions).
    pub fn is_at(&self, edit: usize, positions: &BTreeSet<String>) -> bool {
        self.sites[self.edits[edit].site].position().is_some_and(|it| positions.contains(&it))
    }

    /// Fewer edits always cost less, then weaker ones, then the preferred way.
    pub fn costs(&self) -> Vec<u32> {
        let cost = |edit: &Edit| {
            let strength = (order(edit.fix) as u32).saturating_sub(Order::Release as u32);
            let shared =
                matches!(edit.fix, Fix::Order(_)) && self.sites[edit.site].has_fixed_order();
            1_000_000 + 1000 * strength + if shared { WAYS.len() } else { way(edit.fix) } as u32
        };
        self.edits.iter().map(cost).collect()
    }

    /// Each site's strongest fix of each way.
    fn merged(&self, set: &[usize]) -> impl Iterator<Item = (&Site, Fix)> {
        let mut orders = BTreeMap::new();
        for Edit { site, fix } in set.iter().map(|&at| self.edits[at]) {
            let merged = orders.entry((site, way(fix))).or_insert(Order::Relaxed);
            *merged = merged.with(order(fix));
        }
        orders.into_iter().map(|((site, way), order)| (&self.sites[site], WAYS[way](order)))
    }

    /// What the runtime must do to act as if these edits had been made.
    pub fn changes(&self, set: &[usize]) -> Vec<RelocatableChange> {
        let changes = self.merged(set).flat_map(|(site, fix)| {
            site.accesses.iter().map(move |stack| RelocatableChange { stack: stack.clone(), fix })
        });
        changes.collect()
    }

    /// What the user must do, in the order of the source.
    pub fn in_source(&self, set: &[usize]) -> Vec<(Stack, Fix)> {
        let mut all: Vec<_> =
            self.merged(set).map(|(site, fix)| (site.stack.clone(), fix)).collect();
        all.sort_by_key(|(stack, _)| {
            stack.user_frame().map(|it| (it.file.clone(), it.line, it.column))
        });
        all
    }
}
