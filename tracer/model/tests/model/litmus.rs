//! Every choice of the model on the litmus corpus gives exactly the outcomes that herd7 allows.

use std::collections::{BTreeMap, BTreeSet};

use c11trace_format::{LocationId, Model, Options, Order, ThreadId};
use c11trace_model::CompareExchange;
use serde::Deserialize;

use crate::machine::{Instruction, MAIN, Machine, Places};

#[derive(Deserialize)]
struct Test {
    name: String,
    threads: Vec<Vec<Statement>>,
    observe: Vec<String>,
    cpp20: Allowed,
    cpp11: Allowed,
    /// The outcomes under `cpp20` that need S to differ from the order of execution.
    #[serde(default)]
    late: BTreeSet<Vec<i64>>,
}

#[derive(Deserialize)]
struct Allowed {
    outcomes: BTreeSet<Vec<i64>>,
    racy: bool,
}

#[derive(Deserialize)]
struct Statement {
    op: String,
    order: String,
    loc: Option<String>,
    reg: Option<String>,
    value: Option<u64>,
    expected: Option<u64>,
    fail_order: Option<String>,
    guard: Option<Guard>,
}

#[derive(Deserialize)]
struct Guard {
    reg: String,
    value: i64,
}

fn order(name: &str) -> Order {
    let name = if name == "consume" { "acquire" } else { name };
    Order::ALL.into_iter().find(|order| order.name() == name).unwrap()
}

fn location(name: &str) -> LocationId {
    LocationId("xyz".find(name).unwrap() as u32)
}

impl Statement {
    fn instruction(&self) -> Instruction {
        let (at, value) = (|| location(self.loc.as_ref().unwrap()), self.value.unwrap_or(0).into());
        match (self.op.as_str(), self.order.as_str()) {
            ("load", "plain") => Instruction::PlainLoad,
            ("store", "plain") => Instruction::PlainStore(value),
            ("load", name) => Instruction::Load(at(), order(name)),
            ("store", name) => Instruction::Store(at(), order(name), value),
            ("fetch_add", name) => Instruction::Add(at(), order(name), value),
            ("exchange", name) => Instruction::Exchange(at(), order(name), value),
            ("fence", name) => Instruction::Fence(order(name)),
            ("cas", name) => {
                let (expected, failure) =
                    (self.expected.unwrap().into(), order(self.fail_order.as_ref().unwrap()));
                Instruction::Cas(
                    at(),
                    CompareExchange {
                        expected,
                        desired: value,
                        success: order(name),
                        failure,
                        weak: false,
                    },
                )
            }
            other => panic!("unknown statement {other:?}"),
        }
    }
}

/// Each thread's next statement, the registers, which fix rf, then S and the plain location.
type Graph = (Vec<usize>, Vec<i64>, Vec<ThreadId>, u128);

struct Search<'a> {
    test: &'a Test,
    places: Places,
    visited: BTreeSet<Graph>,
    next: Vec<usize>,
    values: BTreeMap<&'a str, i64>,
    outcomes: BTreeSet<Vec<i64>>,
    racy: bool,
}

impl<'a> Search<'a> {
    fn graph(&self, machine: &Machine) -> Graph {
        let done =
            self.test.threads.iter().zip(&self.next).flat_map(|(thread, &next)| &thread[..next]);
        let registers = done.filter_map(|statement| Some(self.values[statement.reg.as_deref()?]));
        (self.next.clone(), registers.collect(), machine.seq_cst.clone(), machine.plain)
    }

    fn interleave(&mut self, machine: &Machine) {
        // With every place open, very many interleavings build each graph, and one stands for them.
        if self.places == Places::All && !self.visited.insert(self.graph(machine)) {
            return;
        }
        let mut finished = true;
        for (index, thread) in self.test.threads.iter().enumerate() {
            let Some(statement) = thread.get(self.next[index]) else { continue };
            finished = false;
            self.next[index] += 1;
            let register = statement.reg.as_deref().unwrap_or("");
            if statement
                .guard
                .as_ref()
                .is_some_and(|guard| self.values[guard.reg.as_str()] != guard.value)
            {
                self.values.insert(register, -1);
                self.interleave(machine);
            } else {
                let thread = ThreadId(index as u16 + 1);
                for (next, ran) in machine.successors(thread, statement.instruction(), self.places)
                {
                    self.values.insert(register, ran.value as i64);
                    self.interleave(&next);
                }
            }
            self.next[index] -= 1;
        }
        if finished {
            let mut joined = machine.clone();
            joined.join_all();
            self.observe(&joined, &mut Vec::new());
        }
    }

    fn observe(&mut self, machine: &Machine, outcome: &mut Vec<i64>) {
        let Some(name) = self.test.observe.get(outcome.len()) else {
            // Writes all differ, so an outcome fixes rf, and with it hb and the races.
            if self.outcomes.insert(outcome.clone()) {
                let verdict = machine.verdict();
                assert_eq!(
                    (&verdict.violation, &verdict.unread),
                    (&None, &None),
                    "{}",
                    self.test.name
                );
                self.racy |= !verdict.conflicts.is_empty();
            }
            return;
        };
        let mut go_on = |search: &mut Self, machine: &Machine, value| {
            outcome.push(value);
            search.observe(machine, outcome);
            outcome.pop();
        };
        if let Some(&value) = self.values.get(name.as_str()) {
            return go_on(self, machine, value);
        }
        let load = if name == "d" {
            Instruction::PlainLoad
        } else {
            Instruction::Load(location(name), Order::Relaxed)
        };
        for (next, ran) in machine.successors(MAIN, load, Places::Last) {
            go_on(self, &next, ran.value as i64);
        }
    }
}

fn tests(corpus: &str, count: usize) -> Vec<Test> {
    let tests: Vec<Test> = corpus.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(tests.len(), count);
    tests
}

fn general_tests() -> Vec<Test> {
    tests(include_str!("../../../../fixtures/litmus/corpus.jsonl"), 501)
}

fn seq_cst_tests() -> Vec<Test> {
    tests(include_str!("../../../../fixtures/litmus/seq_cst.jsonl"), 120)
}

fn mixed_tests() -> Vec<Test> {
    tests(include_str!("../../../../fixtures/litmus/mixed.jsonl"), 60)
}

fn search(test: &Test, model: Model, places: Places) -> Search<'_> {
    let (next, values, outcomes) = (vec![0; test.threads.len()], BTreeMap::new(), BTreeSet::new());
    let mut search =
        Search { test, places, visited: BTreeSet::new(), next, values, outcomes, racy: false };
    let options = Options { model, ..Options::default() };
    search.interleave(&Machine::new(&options, test.threads.len() as u16));
    search
}

fn enumerate(model: Model, places: Places) {
    for test in general_tests().iter().chain(&seq_cst_tests()).chain(&mixed_tests()) {
        let allowed = if model == Model::Cpp20 { &test.cpp20 } else { &test.cpp11 };
        let found = search(test, model, places);
        assert_eq!(found.racy, allowed.racy, "{}", test.name);
        if !allowed.racy {
            assert_eq!(found.outcomes, allowed.outcomes, "{}", test.name);
        }
    }
}

#[test]
fn cpp20_gives_exactly_the_allowed_outcomes() {
    enumerate(Model::Cpp20, Places::All);
}

#[test]
fn the_places_that_are_sampled_lose_no_outcome() {
    enumerate(Model::Cpp20, Places::Sampled);
}

#[test]
fn cpp11_gives_exactly_the_allowed_outcomes() {
    enumerate(Model::Cpp11, Places::Last);
}

#[test]
fn the_end_of_s_alone_misses_exactly_the_late_outcomes() {
    let tests = seq_cst_tests();
    assert!(tests.iter().any(|test| !test.late.is_empty()));
    for test in tests.iter().filter(|test| !test.cpp20.racy) {
        let found = search(test, Model::Cpp20, Places::Last).outcomes;
        assert_eq!(&test.cpp20.outcomes - &found, test.late, "{}", test.name);
    }
}
