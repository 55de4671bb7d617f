//! Works out which fix each race needs, by making the fix in the trace and checking that again.
//!
//! A search proposes the missing edge for one race. With those orders raised throughout the trace,
//! the races that are gone share the fix, whatever path each had by itself. A race that then turns up
//! between the same two lines was hidden behind the first, and needs a fix of its own.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use c11trace_format::{Compression, Encoder, EventId, Op, Order, Pc, Trace, Writer};
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use super::describe::Describer;
use super::history::History;
use super::missing_edges::{Path, PathSearch};
use super::slice;
use crate::check::{Access, Checks, Conflict, ConflictKind, Verdict, check};
use crate::report::{Note, Remedy, Report};
use crate::symbols::Resolver;

/// How many races are searched in one walk.
const MOST_SEARCHES: usize = 24;
/// How many fixes are tried on one trace.
const MOST_ROUNDS: u64 = 8;
/// The most events that are checked again, over all rounds. Beyond it, races are grouped by the
/// paths that they have by themselves.
const MOST_EVENTS: u64 = 8 << 20;
/// Enough to get from inside unoptimised wrappers out to their caller.
const MOST_CALLERS: usize = 12;

/// What can be said about mending one race.
#[derive(Clone, Default)]
pub enum Advice {
    #[default]
    Unknown,
    /// No path leads from the one access to the other. It is `certain` unless the execution had
    /// already done something that another race's fix forbids.
    NoPath { certain: bool },
    /// Raise the orders along this path, which may be that of another race.
    Raise(Remedy, Path),
    /// The fix that another execution showed, with its help.
    Known(Remedy, Note),
}

impl Advice {
    pub fn remedy(&self) -> Option<&Remedy> {
        match self {
            Self::Raise(remedy, _) | Self::Known(remedy, _) => Some(remedy),
            Self::Unknown | Self::NoPath { .. } => None,
        }
    }
}

struct Case {
    conflict: Conflict,
    advice: Advice,
    searched: bool,
    /// Whether no fix that was tried has ended it.
    open: bool,
    /// Whether only such a fix brought it to light.
    hidden: bool,
}

/// The verdict's conflicts and the races that they hid, in order of occurrence, each with its advice.
/// The fixes of `earlier` reports are tried first, so that one cause gets one name in every execution.
pub fn advise(
    trace: &Trace<'_>,
    verdict: &Verdict,
    earlier: &[&Report],
    describer: &mut Describer<'_>,
) -> Vec<(Conflict, Advice)> {
    let cases = verdict.conflicts.iter().map(|&conflict| Case::new(conflict, false)).collect();
    let mut adviser = Adviser {
        trace,
        events: verdict.events,
        cases,
        raised: Remedy::new(),
        sites: CallSites::default(),
    };
    let mut known = known_fixes(earlier);
    let rounds = MOST_ROUNDS.min(MOST_EVENTS / verdict.events.max(1));
    let mut tried: Vec<Remedy> = Vec::new();
    for _ in 0..rounds {
        adviser.search(describer);
        let Some(fix) = adviser.next_fix(&mut known, &tried) else { break };
        tried.extend(fix.remedy().cloned());
        adviser.try_fix(&fix, &mut describer.resolver);
    }
    adviser.search(describer);

    let untried = adviser.next_fix(&mut known, &tried).is_some();
    let mut cases = adviser.cases;
    for case in &mut cases {
        if let Advice::NoPath { certain } = &mut case.advice {
            *certain &= !untried;
        }
    }
    cases.retain(|case| match &case.advice {
        _ if !case.hidden => true,
        Advice::NoPath { certain } => *certain,
        advice => advice.remedy().is_some_and(|it| !case.open || !tried.contains(it)),
    });
    cases.sort_by_key(|case| case.conflict.later.event);
    cases.into_iter().map(|case| (case.conflict, case.advice)).collect()
}

fn known_fixes(earlier: &[&Report]) -> Vec<Advice> {
    let mut seen = BTreeSet::new();
    let fix = |report: &Report| {
        let remedy =
            report.remedy.clone().filter(|it| !it.is_empty() && seen.insert(it.clone()))?;
        let mut help = report.help().next()?.clone();
        // The numbers are those of another trace.
        help.sites.iter_mut().for_each(|site| site.event = None);
        Some(Advice::Known(remedy, help))
    };
    earlier.iter().flat_map(|report| report.causes()).filter_map(fix).collect()
}

impl Case {
    fn new(conflict: Conflict, hidden: bool) -> Self {
        let open = conflict.kind == ConflictKind::Race;
        Self { conflict, advice: Advice::Unknown, searched: false, open, hidden }
    }
}

struct Adviser<'a> {
    trace: &'a Trace<'a>,
    events: u64,
    cases: Vec<Case>,
    /// All the fixes that were tried.
    raised: Remedy,
    sites: CallSites,
}

impl Adviser<'_> {
    /// Gives some more of the open races a path of their own.
    fn search(&mut self, describer: &mut Describer<'_>) {
        let due = self.cases.iter_mut().filter(|case| case.open && !case.searched);
        let with_search = |case: &mut Case| {
            PathSearch::race(case.conflict.earlier.event, case.conflict.later.event)
        };
        let mut due: Vec<_> =
            due.take(MOST_SEARCHES).map(|case| (with_search(case), case)).collect();
        PathSearch::run(self.trace, self.events, due.iter_mut().map(|it| &mut it.0).collect());
        let ends = due.iter().filter_map(|it| it.0.path).flat_map(Path::events);
        let ends: BTreeSet<EventId> = ends.filter(|it| !describer.steps.contains_key(it)).collect();
        if !ends.is_empty() {
            let mut steps = slice::collect(self.trace, self.events, ends.clone(), &[]);
            steps.retain(|event, _| ends.contains(event));
            describer.steps.append(&mut steps);
        }
        for (search, case) in due {
            case.searched = true;
            case.advice = match (search.path, &case.advice) {
                (Some(path), _) => Advice::Raise(self.sites.remedy(path, describer), path),
                (None, Advice::Unknown) if search.complete => Advice::NoPath { certain: true },
                (None, advice) => advice.clone(),
            };
        }
    }

    /// A fix that is known already, or else the one that most of the open races ask for.
    fn next_fix(&self, known: &mut Vec<Advice>, tried: &[Remedy]) -> Option<Advice> {
        let open = || self.cases.iter().filter(|case| case.open).map(|case| &case.advice);
        let mut counts = FxHashMap::<_, usize>::default();
        open().for_each(|advice| *counts.entry(advice.remedy()).or_default() += 1);
        let votes = |advice: &Advice| counts.get(&advice.remedy()).copied().unwrap_or(0);
        open().next()?;
        if let Some(at) = (0..known.len()).rev().max_by_key(|&at| votes(&known[at])) {
            return Some(known.remove(at));
        }
        let untried = open().filter(|advice| advice.remedy().is_some_and(|it| !tried.contains(it)));
        untried.rev().max_by_key(|advice| votes(advice)).cloned()
    }

    fn try_fix(&mut self, fix: &Advice, resolver: &mut Resolver<'_>) -> Option<()> {
        self.raised.extend(fix.remedy()?.iter().cloned());
        let bytes = self.with_raised_orders(resolver)?;
        let mended = Trace::open(&bytes).ok()?;
        let judge =
            |axioms| check(&mended, Checks { axioms, parallel: false, ..Checks::default() });
        // The stronger orders may forbid a stale read, and then nothing after it could happen.
        let possible = judge(true);
        let whole = if possible.violation.is_some() { judge(false) } else { possible.clone() };
        if whole.unread.is_some() || whole.violation.is_some() || whole.more_conflicts {
            return None;
        }

        let instance = |it: &Conflict| (it.earlier.pc, it.later.event);
        let remaining: FxHashSet<_> = whole.conflicts.iter().map(instance).collect();
        for case in self.cases.iter_mut().filter(|case| case.open) {
            case.open = remaining.contains(&instance(&case.conflict));
            if !case.open && case.advice.remedy() != fix.remedy() {
                case.advice = fix.clone();
            } else if let Advice::NoPath { certain } = &mut case.advice {
                *certain &= u64::from(case.conflict.later.event.0) < possible.events;
            }
        }
        let sites = |it: &Conflict| {
            BTreeSet::from([it.earlier, it.later].map(|Access { pc, kind, .. }| (pc, kind)))
        };
        let pairs: FxHashSet<_> = self.cases.iter().map(|case| sites(&case.conflict)).collect();
        let seen: FxHashSet<_> = self.cases.iter().map(|case| instance(&case.conflict)).collect();
        let is_new = |it: &&Conflict| {
            it.kind == ConflictKind::Race
                && pairs.contains(&sites(it))
                && !seen.contains(&instance(it))
        };
        self.cases.extend(possible.conflicts.iter().filter(is_new).map(|&it| Case::new(it, true)));
        Some(())
    }

    /// The trace with the same events, but for their orders.
    fn with_raised_orders(&mut self, resolver: &mut Resolver<'_>) -> Option<Vec<u8>> {
        let mut writer = Writer::new(Vec::new(), &self.trace.header, Compression::Fast).ok()?;
        writer.modules(&self.trace.modules).ok()?;
        let (mut encoder, mut written) = (Encoder::default(), Ok(()));
        History::walk(self.trace, self.events, |step, history| {
            let mut event = step.event;
            let (order, useless) = match &mut event.op {
                Op::Load { order, .. } => (Some(order), Order::Release),
                Op::Store { order, .. } => (Some(order), Order::Acquire),
                Op::Update { order, .. } => (Some(order), Order::Relaxed),
                _ => (None, Order::Relaxed),
            };
            if let Some(order) = order.filter(|order| **order != Order::SeqCst)
                && let Some(site) = self.sites.of(history.stack(step), resolver)
            {
                for (_, raised) in self.raised.iter().filter(|it| it.0 == site && it.1 != useless) {
                    *order = order.with(*raised);
                }
            }
            encoder.push(event);
            if encoder.is_full() {
                written = writer.events(&mut encoder);
            }
            if written.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        written.and_then(|()| writer.events(&mut encoder)).ok()?;
        writer.ending(&Default::default()).ok()?;
        Some(std::mem::take(writer.sink()))
    }
}

/// The place in the source that asked for each atomic operation, by the innermost part of its stack.
/// `None` where that part is all in the standard library and in wrappers.
#[derive(Default)]
pub struct CallSites(FxHashMap<SmallVec<[Pc; 4]>, Option<String>>);

impl CallSites {
    fn of(&mut self, stack: impl Iterator<Item = Pc>, resolver: &mut Resolver<'_>) -> Option<&str> {
        let mut pcs = SmallVec::new();
        for pc in stack.take(MOST_CALLERS) {
            pcs.push(pc);
            let position = || resolver.call_site(&pcs).map(|frame| frame.position());
            let known = self.0.entry(pcs.clone()).or_insert_with(position);
            if known.is_some() {
                break;
            }
        }
        self.0.get(&pcs)?.as_deref()
    }

    /// The orders that a path lacks. The describer must have the steps at the ends of its edges.
    pub fn remedy(&mut self, path: Path, describer: &mut Describer<'_>) -> Remedy {
        let ends = path.missing_edges().flat_map(|edge| {
            [
                edge.needs_release.then_some((edge.store, Order::Release)),
                edge.needs_acquire.then_some((edge.load, Order::Acquire)),
            ]
        });
        self.raising(ends.flatten(), describer)
    }

    /// The places of some events, each with an order.
    pub fn raising(
        &mut self,
        ends: impl IntoIterator<Item = (EventId, Order)>,
        describer: &mut Describer<'_>,
    ) -> Remedy {
        let change = |(event, order)| {
            let stack = describer.steps.get(&event).map_or(&[][..], |stacked| &stacked.stack);
            let site = self.of(stack.iter().copied(), &mut describer.resolver);
            (site.unwrap_or("the standard library").to_owned(), order)
        };
        ends.into_iter().map(change).collect()
    }
}
