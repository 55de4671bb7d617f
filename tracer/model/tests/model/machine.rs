//! Runs litmus-style operations on the model, and records them as the runtime would.

use c11trace_analyzer::{Checks, Verdict, check};
use c11trace_format::{
    Age, Ending, Event, Header, LocationId, Model, Op, Options, Order, Pc, Span, ThreadId, Trace,
    Value, write_trace,
};
use c11trace_model::{Clock, CompareExchange, Intent, Memory, Pick, Place, Read, Site};

pub const LOCATIONS: u32 = 3;
pub const MAIN: ThreadId = ThreadId(0);

#[derive(Clone, Copy, Debug)]
pub enum Instruction {
    Load(LocationId, Order),
    Store(LocationId, Order, u128),
    Add(LocationId, Order, u128),
    Exchange(LocationId, Order, u128),
    Cas(LocationId, CompareExchange),
    Fence(Order),
    PlainLoad,
    PlainStore(u128),
}

impl Instruction {
    pub fn reads(self) -> Option<LocationId> {
        match self {
            Self::Load(at, _) | Self::Add(at, ..) | Self::Exchange(at, ..) | Self::Cas(at, _) => {
                Some(at)
            }
            _ => None,
        }
    }

    fn may_be_seq_cst(self) -> bool {
        match self {
            Self::Load(_, order)
            | Self::Store(_, order, _)
            | Self::Add(_, order, _)
            | Self::Exchange(_, order, _)
            | Self::Fence(order) => order == Order::SeqCst,
            Self::Cas(_, cas) => cas.success.max(cas.failure) == Order::SeqCst,
            Self::PlainLoad | Self::PlainStore(_) => false,
        }
    }
}

/// What came of an instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ran {
    /// The value read, if any, and the store that it came from.
    pub value: u128,
    pub age: Age,
    /// How many events in S it passed.
    pub passed: u32,
}

/// Which places in S to try.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Places {
    /// Only the end.
    Last,
    /// Those that a sampled execution can take.
    Sampled,
    All,
}

#[derive(Clone)]
pub struct Machine {
    pub memory: Memory,
    model: Model,
    threads: u16,
    events: Vec<Event>,
    stores: [u32; LOCATIONS as usize],
    pub plain: u128,
    /// How many steps have been usual ones, if it is to try those first.
    pub usual_steps: Option<u32>,
    /// The thread of each event in S.
    pub seq_cst: Vec<ThreadId>,
}

impl Machine {
    /// The main thread has started `threads` others.
    pub fn new(options: &Options, threads: u16) -> Self {
        Self::on(Memory::new(options, u16::MAX), options, threads)
    }

    /// The same, with every location in the compact form that only later ones usually take.
    pub fn with_logs(options: &Options, threads: u16) -> Self {
        Self::on(Memory::with_logs_from(0, options, u16::MAX), options, threads)
    }

    fn on(memory: Memory, options: &Options, threads: u16) -> Self {
        let mut machine = Self {
            memory,
            model: options.model,
            threads,
            events: Vec::new(),
            stores: [1; _],
            plain: 0,
            usual_steps: None,
            seq_cst: Vec::new(),
        };
        for location in (0..LOCATIONS).map(LocationId) {
            machine.memory.start_location(location, 0, Clock::default());
            let address = Value(0x1000 + 8 * u64::from(location.0));
            machine.record(MAIN, Op::Location { location, address, size: 4 });
        }
        for child in (1..=threads).map(ThreadId) {
            machine.memory.spawn(MAIN, child);
            machine.record(MAIN, Op::Spawn { child });
        }
        machine.memory.await_join(MAIN, Some(ThreadId(1)));
        machine
    }

    fn record(&mut self, thread: ThreadId, op: Op) {
        if let Op::Store { location, .. } | Op::Update { location, .. } = op {
            self.stores[location.0 as usize] += 1;
        }
        self.events.push(Event { thread, pc: Pc(1), op });
    }

    fn ask_for(
        &mut self,
        thread: ThreadId,
        instruction: Instruction,
        pick: Pick,
        place: Place,
    ) -> Pick {
        let (location, intent) = match instruction {
            _ if !instruction.may_be_seq_cst() || place == Place::Last => return pick,
            Instruction::Load(at, _) => (at, Intent::Load),
            Instruction::Store(at, ..) => (at, Intent::Store),
            Instruction::Add(at, ..) | Instruction::Exchange(at, ..) => (at, Intent::Update),
            Instruction::Cas(at, cas) => (at, Intent::CompareExchange(cas)),
            _ => {
                self.memory.place_fence(thread, place);
                return pick;
            }
        };
        self.memory.place_access(Site { thread, location }, intent, pick, place)
    }

    fn try_usual(
        &mut self,
        thread: ThreadId,
        instruction: Instruction,
        pick: Pick,
        place: Place,
    ) -> Option<(Op, u128, Age)> {
        let steps = self.usual_steps.as_mut().filter(|_| place == Place::Last)?;
        let (memory, age, site) = (&mut self.memory, Age(0), |location| Site { thread, location });
        let done = match instruction {
            Instruction::Load(location, order) => {
                let found = memory.value(location);
                memory.usual_load(site(location), order, pick, found as u64)?;
                (Op::Load { location, order, age }, found, age)
            }
            Instruction::Add(location, order, more) => {
                let found = memory.value(location) as u64;
                let value = found + more as u64;
                memory.usual_update(site(location), order, pick, (found, value))?;
                (Op::Update { location, order, age, value: Value(value) }, found.into(), age)
            }
            Instruction::Store(location, order, value) => {
                let found = memory.value(location) as u64;
                memory.usual_store(site(location), order, found, value as u64)?;
                (Op::Store { location, order, value: Value(value as u64) }, 0, age)
            }
            _ => return None,
        };
        *steps += 1;
        Some(done)
    }

    pub fn run(
        &mut self,
        thread: ThreadId,
        instruction: Instruction,
        pick: Pick,
        place: Place,
    ) -> Ran {
        let site = |location| Site { thread, location };
        let pick = self.ask_for(thread, instruction, pick, place);
        let load = |location, order, read: Read| {
            (Op::Load { location, order, age: read.age }, read.value, read.age)
        };
        let update = |location, order, (read, value): (Read, u128)| {
            (
                Op::Update { location, order, age: read.age, value: Value(value as u64) },
                read.value,
                read.age,
            )
        };
        let plain = Span::new(0x2000, 4);
        let usual = self.try_usual(thread, instruction, pick, place);
        let (op, value, age) = match instruction {
            _ if usual.is_some() => usual.unwrap(),
            Instruction::Load(at, order) => {
                load(at, order, self.memory.load(site(at), order, pick))
            }
            Instruction::Add(at, order, more) => {
                update(at, order, self.memory.update(site(at), order, pick, |old| old + more))
            }
            Instruction::Exchange(at, order, new) => {
                update(at, order, self.memory.update(site(at), order, pick, |_| new))
            }
            Instruction::Cas(at, cas) => {
                match self.memory.compare_exchange(site(at), cas, pick, || false) {
                    (read, true) => update(at, cas.success, (read, cas.desired)),
                    (read, false) => load(at, cas.failure, read),
                }
            }
            Instruction::Store(location, order, value) => {
                self.memory.store(site(location), order, value);
                (Op::Store { location, order, value: Value(value as u64) }, 0, Age(0))
            }
            Instruction::Fence(order) => {
                self.memory.fence(thread, order);
                (Op::Fence { order }, 0, Age(0))
            }
            Instruction::PlainLoad => (Op::Read(plain), self.plain, Age(0)),
            Instruction::PlainStore(value) => {
                self.plain = value;
                (Op::Write(plain), 0, Age(0))
            }
        };
        let passed = self.memory.take_insertion().map_or(0, |insertion| insertion.passed);
        if passed > 0 {
            self.record(thread, Op::Insert { passed });
        }
        if let Op::Load { order, .. }
        | Op::Store { order, .. }
        | Op::Update { order, .. }
        | Op::Fence { order } = op
            && order == Order::SeqCst
        {
            self.seq_cst.insert(self.seq_cst.len() - passed as usize, thread);
        }
        self.record(thread, op);
        Ran { value, age, passed }
    }

    /// The machine after each choice that the model allows.
    pub fn successors(
        &self,
        thread: ThreadId,
        instruction: Instruction,
        places: Places,
    ) -> Vec<(Self, Ran)> {
        let stores = instruction.reads().map_or(1, |location| self.stores[location.0 as usize]);
        let tried = instruction.may_be_seq_cst()
            && (places == Places::All || (places == Places::Sampled && self.memory.may_insert()));
        let open = if tried { self.memory.open_places(thread).count } else { 0 };
        let place = |passed: u32| match (passed, places) {
            (0, _) => Place::Last,
            (_, Places::Sampled) => Place::Uniform(u32::MAX / open * passed - 1),
            _ => Place::Passing(passed),
        };
        let attempt = |(age, passed)| {
            let mut next = self.clone();
            let ran = next.run(thread, instruction, Pick::Exactly(age), place(passed));
            // A fence that acquires has fewer places to sample from.
            let as_asked = ran.passed == passed || (places == Places::Sampled && ran.passed > 0);
            (ran.age == age && as_asked).then_some((next, ran))
        };
        let choices = (0..stores).flat_map(|age| (0..=open).map(move |passed| (Age(age), passed)));
        choices.filter_map(attempt).collect()
    }

    /// Each source and place for an instruction that the analyzer accepts, whatever the model says.
    pub fn accepted(&self, thread: ThreadId, instruction: Instruction) -> Vec<(Age, u32)> {
        let stores = instruction.reads().map_or(1, |location| self.stores[location.0 as usize]);
        let places = if instruction.may_be_seq_cst() { self.seq_cst.len() as u32 } else { 0 };
        let is_accepted = |&(age, passed): &(Age, u32)| {
            let (mut forged, value) = (self.clone(), Value(0));
            if passed > 0 {
                forged.record(thread, Op::Insert { passed });
            }
            let op = match instruction {
                Instruction::Load(location, order) => Op::Load { location, order, age },
                Instruction::Store(location, order, _) => Op::Store { location, order, value },
                Instruction::Add(location, order, _)
                | Instruction::Exchange(location, order, _) => {
                    Op::Update { location, order, age, value }
                }
                Instruction::Fence(order) => Op::Fence { order },
                other => panic!("{other:?} has no one event"),
            };
            forged.record(thread, op);
            let verdict = forged.verdict();
            verdict.violation.is_none() && verdict.unread.is_none()
        };
        let choices =
            (0..stores).flat_map(|age| (0..=places).map(move |passed| (Age(age), passed)));
        choices.filter(is_accepted).collect()
    }

    /// Prunes everything, and gives the number of stores left.
    pub fn prune(&mut self) -> u32 {
        self.memory.prune_fences();
        let prune = |location| {
            let pruned = self.memory.prune(location);
            self.record(ThreadId(1), Op::Prune { location, keep: pruned.keep, cut: pruned.cut });
            pruned.keep
        };
        (0..LOCATIONS).map(LocationId).map(prune).sum()
    }

    pub fn join_all(&mut self) {
        for child in (1..=self.threads).map(ThreadId) {
            self.memory.exit(child);
            self.record(child, Op::Exit);
            self.memory.join(MAIN, child);
            self.record(MAIN, Op::Join { child });
        }
    }

    pub fn verdict(&self) -> Verdict {
        let header = Header { model: self.model, ..Header::default() };
        let bytes =
            write_trace(&header, &[], self.events.iter().copied(), &Ending::default()).unwrap();
        check(&Trace::open(&bytes).unwrap(), Checks::default())
    }
}
