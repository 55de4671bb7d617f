//! Load buffering against brute force. Without branches, a program with promises must print exactly what all
//! its lawful reorderings print without them.

use std::collections::BTreeSet;

use c11trace_model::Rng;

use crate::brute_force::{Instruction, enumerate};
use crate::random_programs::words;
use crate::{built, outputs};

const PROGRAMS: u64 = 45;

fn reads(it: &Instruction) -> bool {
    matches!(it.letter, b'L' | b'A')
}

/// Whether two neighbours can change places.
fn can_pass(earlier: &Instruction, later: &Instruction) -> bool {
    let acquires = reads(earlier) && earlier.strength > 0;
    let releases = later.letter != b'L' && later.strength > 0;
    let is_fenced = earlier.letter == b'F' || later.letter == b'F';
    earlier.object != later.object
        && !acquires
        && !releases
        && !is_fenced
        && earlier.strength + later.strength < 4
}

/// Each order in which a thread's instructions may run.
fn orders(code: &[Instruction]) -> BTreeSet<Vec<usize>> {
    let (mut all, mut open) = (BTreeSet::new(), vec![Vec::from_iter(0..code.len())]);
    while let Some(order) = open.pop() {
        for at in (1..order.len()).filter(|&at| {
            order[at - 1] < order[at] && can_pass(&code[order[at - 1]], &code[order[at]])
        }) {
            let mut swapped = order.clone();
            swapped.swap(at - 1, at);
            open.push(swapped);
        }
        all.insert(order);
    }
    all
}

/// What the program prints if its threads run in these orders, with each value in its own place.
fn printed(threads: &[Vec<Instruction>], orders: &[Vec<usize>]) -> Vec<String> {
    let reordered =
        threads.iter().zip(orders).map(|(code, order)| order.iter().map(|&at| code[at]).collect());
    let restore = |output: String| {
        let mut parts: Vec<String> = output.split(' ').map(Into::into).collect();
        for ((part, code), order) in parts.iter_mut().zip(threads).zip(orders) {
            let values =
                BTreeSet::from_iter(order.iter().filter(|&&at| reads(&code[at])).zip(part.chars()));
            *part = values.into_iter().map(|(_, value)| value).collect();
        }
        parts.join(" ")
    };
    enumerate(&reordered.collect::<Vec<_>>()).outputs.into_iter().map(restore).collect()
}

/// Each thread begins by reading one location and ends by writing the other.
fn program(rng: &mut Rng) -> Vec<Vec<Instruction>> {
    let count = rng.u8(2..4);
    let thread = |me: u8| {
        let between =
            (0..rng.u8(..5 - count)).map(|_| (&b"LLSSAF"[..], rng.u8(..2))).collect::<Vec<_>>();
        let all =
            [(&b"LLLA"[..], me % 2)].into_iter().chain(between).chain([(&b"SSA"[..], 1 - me % 2)]);
        let instruction = |(letters, object): (&[u8], u8)| {
            let letter = letters[rng.usize(..letters.len())];
            let strength = [0, 0, 0, 0, 1, 2][rng.usize(4 * usize::from(letter == b'F')..6)];
            Instruction { letter, object, strength, value: rng.u8(1..4) }
        };
        all.map(instruction).collect()
    };
    (0..count).map(thread).collect()
}

#[test]
fn promises_give_what_reordered_programs_do() {
    let (sandbox, mut buffered) = (built("proofs/interpreter.c", ""), 0);
    for seed in 0..PROGRAMS {
        let threads = program(&mut Rng::with_seed(seed));
        let mut choices = vec![Vec::new()];
        for code in &threads {
            let longer = |order: Vec<usize>| {
                choices.iter().map(move |before: &Vec<_>| {
                    [&before[..], std::slice::from_ref(&order)].concat()
                })
            };
            choices = orders(code).into_iter().flat_map(longer).collect();
        }
        let expected: BTreeSet<String> =
            choices.iter().flat_map(|orders| printed(&threads, orders)).collect();
        buffered += u64::from(expected != enumerate(&threads).outputs);
        let words = words(&threads);
        println!("seed {seed}: {words}");
        let report =
            |flags| sandbox.report(&format!("{flags} --outputs --verify ./program -- {words}"), 0);
        let searched = report("--exhaustive");
        assert_eq!((outputs(&searched), &searched["complete"]), (expected.clone(), &true.into()));
        assert!(outputs(&report("--seed 1 --runs 200")).is_subset(&expected));
    }
    assert!(buffered > PROGRAMS / 3, "only {buffered} programs have load buffering");
}
