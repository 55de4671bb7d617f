//! On random programs the search must print exactly what trying every choice of the model does.

use c11trace_model::Rng;

use crate::brute_force::{Instruction, enumerate};
use crate::{built, outputs};

const PROGRAMS: u64 = 150;
/// Brute force is slow beyond this.
const MOST_INSTRUCTIONS: usize = 11;

fn instruction(letter: u8, object: u8, strength: u8, value: u8) -> Instruction {
    Instruction { letter, object, strength, value }
}

fn access(rng: &mut Rng) -> Instruction {
    let letter = b"LLLSSSACF"[rng.usize(..9)];
    let strength = rng.u8(u8::from(letter == b'F')..3);
    let value = if letter == b'C' { rng.u8(..2) } else { rng.u8(1..4) };
    instruction(letter, rng.u8(..2), strength, value)
}

/// A few instructions that leave no lock held. `theme` makes the threads of one program meet.
fn phrase(rng: &mut Rng, theme: u8) -> Vec<Instruction> {
    let (mutex, either) = (u8::from(rng.u8(..5) == 0), rng.u8(..2));
    let on = |letter, value| instruction(letter, mutex, 0, value);
    let skip = |count, value| instruction(b'B', count, 0, value);
    match (theme, rng.u8(..6)) {
        (_, 0) => {
            vec![instruction(b'L', either, rng.u8(..3), 0), skip(1, rng.u8(..2)), access(rng)]
        }
        (1, 1..=3) => vec![on(b'M', 0), access(rng), on(b'U', 0)],
        (1, 4) => vec![on(b'T', 0), skip(2, 0), access(rng), on(b'U', 0)],
        (2, 1..=4) => vec![on(b'R', either), access(rng), on(b'Q', 0)],
        (3, 1 | 2) => vec![on(b'P', either)],
        (3, 3 | 4) => vec![on(b'V', 0)],
        (4, 1 | 2) => [(b'M', 0), (b'W', either), (b'U', 0)]
            .map(|(it, value)| instruction(it, 0, 0, value))
            .into(),
        (4, 3 | 4) => vec![on(b'N', either)],
        _ => vec![access(rng)],
    }
}

fn any_program(rng: &mut Rng, theme: u8) -> Vec<Vec<Instruction>> {
    let count = rng.u8(2..4);
    let mut thread = |me: u8| {
        let length = if count == 2 { 3 } else { 2 };
        let mut phrases: Vec<_> = (0..length).map(|_| phrase(rng, theme)).collect();
        // Each thread raises a flag, and may spin on an earlier one's.
        if theme == 5 {
            phrases
                .insert(rng.usize(..=length), vec![instruction(b'G', count - me, rng.u8(..3), 0)]);
        }
        if theme == 5 && me + 1 < count {
            phrases.insert(
                rng.usize(..=length),
                vec![instruction(b'Y', count - me - 1, rng.u8(..3), 0)],
            );
        }
        phrases.concat()
    };
    (0..count).map(&mut thread).collect()
}

fn program(seed: u64) -> Vec<Vec<Instruction>> {
    let mut rng = Rng::with_seed(seed);
    let mut programs = std::iter::repeat_with(|| any_program(&mut rng, (seed % 6) as u8));
    programs.find(|threads| threads.concat().len() <= MOST_INSTRUCTIONS).unwrap()
}

/// The interpreter's arguments.
pub fn words(threads: &[Vec<Instruction>]) -> String {
    let words = threads.iter().map(|code| code.iter().map(ToString::to_string).collect::<String>());
    words.collect::<Vec<_>>().join(" ")
}

#[test]
fn the_search_agrees_with_brute_force() {
    let sandbox = built("proofs/interpreter.c", "");
    for seed in 0..PROGRAMS {
        let threads = program(seed);
        let expected = enumerate(&threads);
        let words = words(&threads);
        println!("seed {seed}: {words}");
        let flags = "--exhaustive --outputs --verify --no-shrink --set buffering=0 --timeouts 11 --runs 1000000";
        let report =
            sandbox.report(&format!("{flags} ./program -- {words}"), expected.deadlocks.into());
        let mut printed = outputs(&report);
        printed.remove("");
        assert_eq!(printed, expected.outputs);
        assert_eq!(report["complete"], !expected.deadlocks);
    }
}
