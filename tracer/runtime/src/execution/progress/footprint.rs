//! What the threads have read and written during a watch.

use std::hash::BuildHasher;

use c11trace_format::{Event, ObjectId, Op, Span, ThreadId};
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

use crate::execution::scene::Scene;
use crate::platform::procfs;

/// Threads that only wait touch no more variables than this and a few of their own, none larger than
/// this, and give none that they share more values.
const MOST_VARIABLES: usize = 256;
const OWN_VARIABLES: usize = 8;
const LARGEST: u64 = 4096;
const MOST_VALUES: usize = 64;

/// Some threads, as far as it matters which.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Users {
    #[default]
    None,
    One(ThreadId),
    Several,
}

impl Users {
    fn with(self, others: Self) -> Self {
        match (self, others) {
            (Self::None, some) | (some, Self::None) => some,
            _ => {
                if self == others {
                    self
                } else {
                    Self::Several
                }
            }
        }
    }
}

#[derive(Default)]
struct Variable {
    readers: Users,
    writers: Users,
    is_plain: bool,
    values: FxHashSet<u64>,
}

impl Variable {
    fn is_shared(&self) -> bool {
        self.readers.with(self.writers) == Users::Several
    }
}

#[derive(Default)]
pub struct Footprint {
    /// By address and size.
    variables: FxHashMap<(u64, u64), Variable>,
    /// Those that have acquired from each, and released to it.
    objects: FxHashMap<ObjectId, [Users; 2]>,
    /// Each thread that has read an atomic and left it as it was, with that atomic.
    polls: FxHashSet<(ThreadId, (u64, u64))>,
    changes_objects: bool,
    works: bool,
}

impl Footprint {
    /// Takes in the events since the last look.
    pub fn look(&mut self, Scene { threads, atomics, trace, .. }: &mut Scene<'_>) {
        let most = MOST_VARIABLES + OWN_VARIABLES * threads.live() as usize;
        for Event { thread, op, .. } in trace.copy_events(true) {
            self.changes_objects |= matches!(op, Op::Lock { .. } | Op::Release { .. });
            let (span, value, reads, mut writes) = match op {
                _ if self.works => return,
                // A read that follows the thread's own write has no event.
                Op::Read(span) | Op::Write(span) => (span, None, true, matches!(op, Op::Write(_))),
                Op::Load { location, .. } => (atomics.table().span(location), None, true, false),
                Op::Store { location, value, .. } | Op::Update { location, value, .. } => {
                    let changes = atomics.memory().value(location) as u64 != value.0;
                    (
                        atomics.table().span(location),
                        Some(value.0),
                        matches!(op, Op::Update { .. }),
                        changes,
                    )
                }
                Op::Acquire { object } | Op::Release { object } => {
                    let side = usize::from(matches!(op, Op::Release { .. }));
                    let users = &mut self.objects.entry(object).or_default()[side];
                    *users = users.with(Users::One(thread));
                    continue;
                }
                _ => {
                    self.works = matches!(op, Op::Spawn { .. } | Op::Exit);
                    continue;
                }
            };
            let (key, user) =
                (
                    (span.address, span.size),
                    |uses| if uses { Users::One(thread) } else { Users::None },
                );
            let variable = self.variables.entry(key).or_default();
            variable.values.extend(value.filter(|_| variable.values.len() <= MOST_VALUES));
            writes |= value.is_some() && variable.values.len() > 1;
            variable.readers = variable.readers.with(user(reads));
            variable.writers = variable.writers.with(user(writes));
            variable.is_plain |= matches!(op, Op::Write(_));
            if matches!(op, Op::Load { .. } | Op::Update { .. }) && !writes {
                self.polls.insert((thread, key));
            }
            self.works = span.size > LARGEST
                || (variable.is_shared() && variable.values.len() > MOST_VALUES);
            self.works |= self.variables.len() > most;
        }
        // A plain write has no value in the trace, and a repeated one no event.
        for (&(start, size), variable) in
            self.variables.iter_mut().filter(|it| it.1.is_plain && it.1.is_shared())
        {
            variable.values.insert(
                FxBuildHasher
                    .hash_one(procfs::read_safely(std::slice::from_ref(&(start..start + size)))),
            );
        }
    }

    /// Whether the threads are plainly at work.
    pub fn works(&self) -> bool {
        self.works
    }

    /// Whether a thread has polled an atomic that is no counter.
    pub fn polls(&self, thread: ThreadId) -> bool {
        self.polls
            .iter()
            .any(|(it, key)| *it == thread && self.variables[key].values.len() <= MOST_VALUES)
    }

    pub fn changes_objects(&self) -> bool {
        self.changes_objects
    }

    /// Whether one thread may read what another has written.
    pub fn has_interference(&self) -> bool {
        let mut written = self.variables.iter().filter(|(_, it)| it.writers != Users::None);
        let passes_on = |&[readers, writers]: &[Users; 2]| {
            readers != Users::None
                && writers != Users::None
                && readers.with(writers) == Users::Several
        };
        self.objects.values().any(passes_on)
            || written.any(|(&(start, size), written)| {
                self.variables.iter().any(|(&(other, other_size), read)| {
                    Span::new(start, size).overlaps(Span::new(other, other_size))
                        && read.readers != Users::None
                        && read.readers.with(written.writers) == Users::Several
                })
            })
    }

    /// The address of each variable, and whether it was written.
    pub fn addresses(&self) -> impl Iterator<Item = (u64, bool)> {
        self.variables.iter().map(|(key, variable)| (key.0, variable.writers != Users::None))
    }

    /// Each value that a variable of several threads has had, with its address.
    pub fn shared_values(&self) -> impl Iterator<Item = (u64, u64)> {
        let shared = self.variables.iter().filter(|(_, variable)| variable.is_shared());
        shared.flat_map(|(key, variable)| variable.values.iter().map(|&value| (key.0, value)))
    }
}
