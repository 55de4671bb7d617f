//! Runs a program of `fixtures/proofs/interpreter.c` on the model, with every thread, store and place
//! in S tried at every step. It shares no code with the search.

use std::collections::{BTreeSet, HashSet};
use std::fmt;

use c11trace_format::{Age, LocationId, Options, Order, ThreadId};
use c11trace_model::{Clock, CompareExchange, Intent, Memory, Pick, Place, Site};

/// Two locations, and then a flag for each thread.
const CELLS: u32 = 6;
/// The clocks after those of the two mutexes.
const WRITERS: usize = 2;
const READERS: usize = 3;
const SEMAPHORE: usize = 4;
const EXCHANGED: u8 = 20;

#[derive(Clone, Copy)]
pub struct Instruction {
    pub letter: u8,
    pub object: u8,
    pub strength: u8,
    pub value: u8,
}

impl fmt::Display for Instruction {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}{}{}{}", char::from(self.letter), self.object, self.strength, self.value)
    }
}

#[derive(Default)]
pub struct Outcomes {
    pub outputs: BTreeSet<String>,
    pub deadlocks: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
enum Waiting {
    #[default]
    No,
    Asleep,
    /// With what the wait gives, once it has the mutex.
    Woken(u8),
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
struct Thread {
    next: usize,
    seen: Vec<u8>,
    /// The store that each read took, by its thread and instruction.
    sources: Vec<Option<(usize, usize)>>,
    waiting: Waiting,
}

/// All that tells one state from another.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
struct State {
    threads: Vec<Thread>,
    seq_cst: Vec<usize>,
    /// The threads in the order of their operations on locks and the like.
    synchronised: Vec<usize>,
    held: [bool; 2],
    writer: bool,
    readers: u8,
    semaphore: u8,
    was_spurious: bool,
}

#[derive(Clone)]
struct Machine {
    state: State,
    memory: Memory,
    clocks: [Clock; 5],
    stores: [Vec<(usize, usize)>; CELLS as usize],
}

fn slot(thread: usize) -> ThreadId {
    ThreadId(thread as u16 + 1)
}

impl Machine {
    fn finish(mut self, me: usize, seen: Option<u8>) -> Self {
        let thread = &mut self.state.threads[me];
        thread.seen.extend(seen);
        thread.next += 1;
        self
    }

    /// A copy after an operation that acquires from some clocks and releases to others.
    fn synchronise(
        &self,
        me: usize,
        acquires: &[usize],
        releases: &[usize],
        change: impl FnOnce(&mut State),
    ) -> Self {
        let mut next = self.clone();
        acquires.iter().for_each(|&it| next.memory.acquire(slot(me), &next.clocks[it]));
        releases.iter().for_each(|&it| next.memory.release(slot(me), &mut next.clocks[it]));
        next.state.synchronised.push(me);
        change(&mut next.state);
        next
    }

    /// The machine after an atomic instruction, if the model allows this store and this place.
    fn access(
        &self,
        me: usize,
        it: Instruction,
        age: u32,
        passed: u32,
        spurious: bool,
    ) -> Option<Self> {
        let (mut next, value) = (self.clone(), u128::from(it.value));
        let cell = u32::from(it.object) + if matches!(it.letter, b'G' | b'Y') { 2 } else { 0 };
        let (site, memory) =
            (Site { thread: slot(me), location: LocationId(cell) }, &mut next.memory);
        let weak = match it.letter {
            b'L' | b'Y' => Order::Acquire,
            b'S' | b'G' => Order::Release,
            _ => Order::AcqRel,
        };
        let success = [Order::Relaxed, weak, Order::SeqCst][usize::from(it.strength)];
        let failure = if success == Order::SeqCst { success } else { Order::Relaxed };
        let operands =
            CompareExchange { expected: value, desired: 5, success, failure, weak: false };
        let intent = match it.letter {
            b'G' => Intent::Store(success, 1),
            b'S' => Intent::Store(success, value),
            b'A' => Intent::Update(success, &|old| old + 1),
            b'C' if !spurious => Intent::CompareExchange(operands),
            _ => Intent::Load(if spurious { failure } else { success }),
        };
        let mut pick = Pick::Exactly(Age(age));
        match it.letter {
            _ if passed == 0 => {}
            b'F' => memory.place_fence(site.thread, Place::Passing(passed)),
            _ => pick = memory.place_access(site, intent, pick, Place::Passing(passed)),
        }
        let (read, wrote) = if it.letter == b'F' {
            memory.fence(site.thread, success);
            (None, false)
        } else {
            let made = memory.access(site, intent, pick, || false);
            (made.age.map(|_| made), made.written.is_some())
        };
        let is_as_asked = memory.take_insertion().map_or(0, |insertion| insertion.passed) == passed
            && read.and_then(|read| read.age).map_or(0, |age| age.0) == age
            && !read.is_some_and(|read| {
                (spurious && read.value != value) || (it.letter == b'Y' && read.value == 0)
            });
        if !is_as_asked {
            return None;
        }
        let (state, stores) = (&mut next.state, &mut next.stores[cell as usize]);
        state.threads[me]
            .sources
            .push(read.and_then(|_| stores.iter().rev().nth(age as usize).copied()));
        stores.extend(wrote.then_some((me, state.threads[me].next)));
        if success == Order::SeqCst {
            state.seq_cst.insert(state.seq_cst.len() - passed as usize, me);
        }
        state.was_spurious |= spurious;
        let seen = |value| if it.letter == b'C' && wrote { EXCHANGED } else { value as u8 };
        Some(next.finish(me, read.filter(|_| it.letter != b'Y').map(|read| seen(read.value))))
    }

    fn accesses(&self, me: usize, it: Instruction) -> Vec<Self> {
        let most_stores = self.stores.iter().map(Vec::len).max().unwrap() as u32;
        let ages = if matches!(it.letter, b'S' | b'G' | b'F') { 0 } else { most_stores };
        let places = if it.strength == 2 { self.memory.open_places(slot(me)).count } else { 0 };
        let mut all = Vec::new();
        for (age, passed) in
            (0..=ages).flat_map(|age| (0..=places).map(move |passed| (age, passed)))
        {
            all.extend(self.access(me, it, age, passed, false));
            if it.letter == b'C' && !self.state.was_spurious {
                all.extend(self.access(me, it, age, passed, true));
            }
        }
        all
    }

    /// The second part is those steps that need not ever happen.
    fn steps(&self, me: usize, it: Instruction) -> (Vec<Self>, Vec<Self>) {
        let (state, mutex, is_set) = (&self.state, usize::from(it.object % 2), it.value != 0);
        let sync = |acquires: &[usize], releases: &[usize], change: &dyn Fn(&mut State)| {
            self.synchronise(me, acquires, releases, change)
        };
        let lock = || sync(&[mutex], &[], &|state| state.held[mutex] = true);
        let wake = |thread: usize, gives| {
            sync(&[], &[], &|state| state.threads[thread].waiting = Waiting::Woken(gives))
        };
        let sleepers =
            || (0..state.threads.len()).filter(|&at| state.threads[at].waiting == Waiting::Asleep);
        let mut spurious = Vec::new();
        let steps = match (it.letter, state.threads[me].waiting) {
            (b'B', _) => {
                let mut next = self.clone();
                if state.threads[me].seen.last().copied().unwrap_or(0) == it.value {
                    next.state.threads[me].next += usize::from(it.object);
                }
                vec![next.finish(me, None)]
            }
            (b'M', _) | (b'W', Waiting::Woken(_)) if state.held[mutex] => vec![],
            (b'M', _) => vec![lock().finish(me, None)],
            (b'T', _) if state.held[mutex] => vec![self.clone().finish(me, Some(0))],
            (b'T', _) => vec![lock().finish(me, Some(1))],
            (b'U', _) => {
                vec![sync(&[], &[mutex], &|state| state.held[mutex] = false).finish(me, None)]
            }
            (b'R', _) if state.writer || (is_set && state.readers > 0) => vec![],
            (b'R', _) if is_set => {
                vec![sync(&[WRITERS, READERS], &[], &|state| state.writer = true).finish(me, None)]
            }
            (b'R', _) => vec![sync(&[WRITERS], &[], &|state| state.readers += 1).finish(me, None)],
            (b'Q', _) if state.writer => {
                vec![sync(&[], &[WRITERS], &|state| state.writer = false).finish(me, None)]
            }
            (b'Q', _) => vec![sync(&[], &[READERS], &|state| state.readers -= 1).finish(me, None)],
            (b'P', _) if state.semaphore == 0 => {
                Vec::from_iter(is_set.then(|| self.clone().finish(me, Some(0))))
            }
            (b'P', _) => {
                vec![sync(&[SEMAPHORE], &[], &|state| state.semaphore -= 1).finish(me, Some(1))]
            }
            (b'V', _) => {
                vec![sync(&[], &[SEMAPHORE], &|state| state.semaphore += 1).finish(me, None)]
            }
            (b'W', Waiting::No) => vec![sync(&[], &[mutex], &|state| {
                (state.held[mutex], state.threads[me].waiting) = (false, Waiting::Asleep);
            })],
            (b'W', Waiting::Asleep) => {
                spurious.extend((!state.was_spurious).then(|| wake(me, 1)));
                spurious.iter_mut().for_each(|next| next.state.was_spurious = true);
                Vec::from_iter(is_set.then(|| wake(me, 0)))
            }
            (b'W', Waiting::Woken(gives)) => {
                let mut next = lock().finish(me, Some(gives));
                next.state.threads[me].waiting = Waiting::No;
                vec![next]
            }
            (b'N', _) if is_set || sleepers().next().is_none() => {
                let all = |state: &mut State| {
                    sleepers().for_each(|at| state.threads[at].waiting = Waiting::Woken(1))
                };
                vec![sync(&[], &[], &all).finish(me, None)]
            }
            (b'N', _) => sleepers().map(|sleeper| wake(sleeper, 1).finish(me, None)).collect(),
            _ => self.accesses(me, it),
        };
        (steps, spurious)
    }

    /// What the program may print, once every thread has ended.
    fn outputs(mut self) -> Vec<String> {
        let letter = |&value: &u8| char::from(b'a' + value);
        let seen = self.state.threads.iter().map(|it| it.seen.iter().map(letter).chain([' ']));
        let mut printed = vec![(seen.flatten().collect::<String>(), {
            for thread in (0..self.state.threads.len()).map(slot) {
                self.memory.exit(thread);
                self.memory.join(ThreadId(0), thread);
            }
            self.memory
        })];
        for cell in 0..2 {
            let ages = (0..=self.stores[cell].len() as u32).map(Age);
            let site = Site { thread: ThreadId(0), location: LocationId(cell as u32) };
            let read = |((text, memory), age): (&(String, Memory), Age)| {
                let mut memory = memory.clone();
                let value = memory
                    .access(site, Intent::Load(Order::Relaxed), Pick::Exactly(age), || false)
                    .value;
                (format!("{text}{}", letter(&(value as u8))), memory)
            };
            printed = printed
                .iter()
                .flat_map(|it| ages.clone().map(move |age| (it, age)))
                .map(read)
                .collect();
        }
        printed.into_iter().map(|(text, _)| text).collect()
    }
}

pub fn enumerate(program: &[Vec<Instruction>]) -> Outcomes {
    let mut memory = Memory::new(&Options::default(), u16::MAX);
    (0..CELLS).for_each(|cell| memory.start_location(LocationId(cell), 0, Clock::default()));
    (0..program.len()).for_each(|thread| memory.spawn(ThreadId(0), slot(thread)));
    let state = State { threads: vec![Thread::default(); program.len()], ..State::default() };
    let mut open =
        vec![Machine { state, memory, clocks: Default::default(), stores: Default::default() }];
    let (mut visited, mut outcomes) = (HashSet::new(), Outcomes::default());
    while let Some(machine) = open.pop() {
        let next = |me: usize| Some((me, *program[me].get(machine.state.threads[me].next)?));
        let pending: Vec<_> = (0..program.len()).filter_map(next).collect();
        if pending.is_empty() {
            outcomes.outputs.extend(machine.outputs());
            continue;
        }
        let (steps, spurious): (Vec<_>, Vec<_>) =
            pending.into_iter().map(|(me, it)| machine.steps(me, it)).unzip();
        outcomes.deadlocks |= steps.iter().all(Vec::is_empty);
        let all = steps.into_iter().chain(spurious).flatten();
        open.extend(all.filter(|next| visited.insert(next.state.clone())));
    }
    outcomes
}
