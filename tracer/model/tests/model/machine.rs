//! Runs litmus-style operations on the model, and records them as the runtime would.

use c11trace_analyzer::{Checks, Verdict, check};
use c11trace_format::{
    Age, Ending, Event, Header, LocationId, Model, Op, Options, Order, Pc, Span, ThreadId, Trace,
    Value, write_trace,
};
use c11trace_model::{Clock, CompareExchange, Intent, Memory, Pick, Place, Site};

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

    /// The same, with every prior set worked out in full.
    pub fn without_shortcuts(options: &Options, threads: u16) -> Self {
        Self::on(Memory::without_shortcuts(options, u16::MAX), options, threads)
    }

    fn on(memory: Memory, options: &Options, threads: u16) -> Self {
        let mut machine = Self {
            memory,
            model: options.model,
            threads,
            events: Vec::new(),
            stores: [1; _],
            plain: 0,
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

    pub fn run(
        &mut self,
        thread: ThreadId,
        instruction: Instruction,
        pick: Pick,
        place: Place,
    ) -> Ran {
        let is_in_bursts = self.memory.is_in_bursts();
        let place = if instruction.may_be_seq_cst() && !is_in_bursts { place } else { Place::Last };
        let mut access = |location, intent| {
            if is_in_bursts {
                if self.memory.settled(location).is_none() {
                    let op = Op::Settle { location, age: self.memory.settle(location) };
                    self.events.push(Event { thread, pc: Pc(0), op });
                }
                let made = self.memory.settled(location).unwrap().access(thread, intent, || false);
                return (made.op(location), made.age.map_or(0, |_| made.value), Age(0));
            }
            let site = Site { thread, location };
            let pick = match place {
                Place::Last => pick,
                _ => self.memory.place_access(site, intent, pick, place),
            };
            let made = self.memory.access(site, intent, pick, || false);
            (made.op(location), made.age.map_or(0, |_| made.value), made.age.unwrap_or_default())
        };
        let plain = Span::new(0x2000, 4);
        let (op, value, age) = match instruction {
            Instruction::Load(at, order) => access(at, Intent::Load(order)),
            Instruction::Store(at, order, value) => access(at, Intent::Store(order, value)),
            Instruction::Add(at, order, more) => {
                access(at, Intent::Update(order, &|old| old + more))
            }
            Instruction::Exchange(at, order, new) => access(at, Intent::Update(order, &|_| new)),
            Instruction::Cas(at, cas) => access(at, Intent::CompareExchange(cas)),
            Instruction::Fence(order) => {
                if place != Place::Last {
                    self.memory.place_fence(thread, place);
                }
                if !is_in_bursts {
                    self.memory.fence(thread, order);
                }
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

    pub fn set_bursts(&mut self, begin: bool) {
        self.memory.set_bursts(begin);
        self.record(MAIN, Op::Bursts { begin });
    }

    /// The analyzer's verdict with no word of the bursts, so that it checks every axiom across them.
    /// Nothing if a store that was settled had not run last, since ages then count otherwise.
    pub fn verdict_without_bursts(&self) -> Option<Verdict> {
        let mut plain = self.clone();
        plain
            .events
            .retain(|it| !matches!(it.op, Op::Bursts { .. } | Op::Settle { age: Age(0), .. }));
        plain.events.iter().all(|it| !matches!(it.op, Op::Settle { .. })).then(|| plain.verdict())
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
