//! Finds the lines at which an execution uses an atomic that another thread uses too.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use c11trace_analyzer::Symbolizer;
use c11trace_format::{Op, Order, Pc, Trace};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::call_stacks::{CallStacks, events};
use crate::code_offset::CodeOffset;
use crate::sites::{Sites, Use};

/// The sites that all jobs have met.
#[derive(Clone, Default)]
pub struct Census(Arc<Mutex<Taken>>);

#[derive(Default)]
pub struct Taken {
    pub sites: Sites,
    pub symbolizer: Symbolizer,
    /// The sites that have used a shared atomic.
    pub shared: FxHashSet<usize>,
    /// Each source file and line that has a site, with its number.
    pub lines: FxHashMap<(String, u32), usize>,
    /// For each program, by its build id, a trace with its modules and no events.
    pub programs: FxHashMap<Vec<u8>, Vec<u8>>,
}

impl Census {
    pub fn lock(&self) -> MutexGuard<'_, Taken> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A site's number, and its line's.
type Place = (usize, usize);
/// A program, a stack in it, and what was done there.
type Key = (Vec<CodeOffset>, Option<(Use, Order)>);

/// One job's share of the work.
pub struct Sharing {
    census: Census,
    known: FxHashMap<Vec<u8>, FxHashMap<Key, Option<Place>>>,
}

#[derive(Default)]
struct Atomic {
    threads: FxHashSet<usize>,
    places: FxHashSet<Place>,
}

impl Sharing {
    pub fn new(census: Census) -> Self {
        Self { census, known: FxHashMap::default() }
    }

    /// The numbers of those lines, for one process.
    pub fn lines(&mut self, trace: &Trace<'_>) -> FxHashSet<usize> {
        let (mut calls, mut shared) = (CallStacks::default(), FxHashSet::default());
        let (mut addresses, mut atomics) =
            (FxHashMap::default(), FxHashMap::<u64, Atomic>::default());
        let (mut threads, mut created) = (FxHashMap::default(), 0);
        let mut retire = |atomic: Atomic| {
            shared.extend(atomic.places.into_iter().filter(|_| atomic.threads.len() > 1))
        };
        self.note_modules(trace);
        for event in events(trace) {
            calls.follow(&event);
            let address = match event.op {
                Op::Spawn { child } => {
                    created += 1;
                    threads.insert(child, created);
                    continue;
                }
                Op::Location { location, address, .. } => {
                    addresses.insert(location, address.0);
                    atomics.remove(&{ address.0 }).into_iter().for_each(&mut retire);
                    continue;
                }
                Op::Load { location, .. }
                | Op::Store { location, .. }
                | Op::Update { location, .. } => addresses.get(&location).copied(),
                Op::Relaxed { span, .. } => Some(span.address),
                Op::Fence { .. } => None,
                _ => continue,
            };
            let pcs = Vec::from_iter(std::iter::once(event.pc).chain(calls.callers(event.thread)));
            let place = self.place(&pcs, Use::of(event.op), trace);
            if let Some(atomic) = address.map(|it| atomics.entry(it).or_default()) {
                atomic.threads.insert(threads.get(&event.thread).copied().unwrap_or(0));
                atomic.places.extend(place);
            }
        }
        atomics.into_values().for_each(retire);
        self.census.lock().shared.extend(shared.iter().map(|it: &Place| it.0));
        shared.into_iter().map(|it| it.1).collect()
    }

    fn note_modules(&mut self, trace: &Trace<'_>) {
        let mut taken = self.census.lock();
        let known = taken.programs.entry(build_id(trace).to_vec()).or_default();
        // One that has loaded more libraries takes the place of the first.
        if Trace::open(known).map_or(true, |it| it.modules.len() < trace.modules.len()) {
            *known = c11trace_format::write_trace(
                &trace.header,
                &trace.modules,
                [],
                &Default::default(),
            )
            .unwrap_or_default();
        }
        self.known.entry(build_id(trace).to_vec()).or_default();
    }

    fn place(
        &mut self,
        pcs: &[Pc],
        used: Option<(Use, Order)>,
        trace: &Trace<'_>,
    ) -> Option<Place> {
        let key = (Vec::from_iter(pcs.iter().map(|&pc| CodeOffset::of(pc, &trace.modules))), used);
        *self.known.get_mut(build_id(trace))?.entry(key).or_insert_with(|| {
            let Taken { sites, symbolizer, lines, .. } = &mut *self.census.lock();
            let site =
                sites.add(pcs, used?, trace, symbolizer).filter(|&it| sites.all[it].has_order())?;
            let next = lines.len();
            Some((site, *lines.entry(sites.all[site].line()?).or_insert(next)))
        })
    }
}

fn build_id<'a>(trace: &'a Trace<'_>) -> &'a [u8] {
    trace.modules.first().map_or(&[], |it| &it.build_id)
}
