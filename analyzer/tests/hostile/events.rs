//! Makes whole traces of senseless events, with tables and notes to match.
//!
//! Most numbers are small, so that events meet on the same threads, locations and bytes and get
//! past the first checks. Now and then one is extreme.

use arbitrary::{Result, Unstructured};
use c11trace_format::*;

/// The threads, locations and objects that are started before the arbitrary events.
const STARTED: u16 = 3;
const BASE: u64 = 0x1000;

/// The bytes of a trace.
pub fn trace(input: &mut Unstructured<'_>) -> Result<Vec<u8>> {
    let header = Header { model: *input.choose(Model::ALL)?, ..Header::default() };
    let modules = several(input, 2, module)?;
    let (ending, notes) = (ending(input)?, notes(input)?);
    let mut events = prologue();
    while !input.is_empty() {
        events.push(Event { thread: thread(input)?, pc: pc(input)?, op: op(input)? });
    }
    let bytes = write_trace(&header, &modules, events, &ending).expect("the tables are small");
    let mut trace = Trace::open(&bytes).expect("the header was just written");
    trace.notes = Some(notes);
    let mut saved = Vec::new();
    trace.save(&mut saved).expect("the checksums were just written");
    Ok(saved)
}

fn prologue() -> Vec<Event> {
    let start = |number: u16| {
        let address = Value(BASE + 8 * u64::from(number));
        [
            Op::Spawn { child: ThreadId(number + 1) },
            Op::Location { location: LocationId(number.into()), address, size: 4 },
            Op::Object { object: ObjectId(number.into()), address },
        ]
    };
    (0..STARTED).flat_map(start).map(|op| Event { thread: ThreadId(0), pc: Pc(BASE), op }).collect()
}

fn several<T>(
    input: &mut Unstructured<'_>,
    most: usize,
    one: impl Fn(&mut Unstructured<'_>) -> Result<T>,
) -> Result<Vec<T>> {
    (0..input.int_in_range(0..=most)?).map(|_| one(input)).collect()
}

/// Mostly below `usual`.
fn number(input: &mut Unstructured<'_>, usual: u64) -> Result<u64> {
    Ok(match input.arbitrary::<u8>()? {
        255 => input.arbitrary::<u64>()? >> input.int_in_range(0..=63)?,
        254 => u64::MAX >> input.int_in_range(0..=63)?,
        small => u64::from(small) % usual,
    })
}

fn thread(input: &mut Unstructured<'_>) -> Result<ThreadId> {
    Ok(ThreadId(number(input, u64::from(STARTED) + 1)? as u16))
}

fn pc(input: &mut Unstructured<'_>) -> Result<Pc> {
    Ok(Pc(BASE.wrapping_add(number(input, 6)?)))
}

fn address(input: &mut Unstructured<'_>) -> Result<u64> {
    Ok(BASE.wrapping_add(number(input, 48)?))
}

fn text(input: &mut Unstructured<'_>) -> Result<String> {
    const PIECES: &[&str] = &[
        "x",
        " ",
        "\t",
        "\n",
        "\r",
        "\0",
        "\x1b[2J",
        "<b>",
        "\"",
        "\\",
        "é",
        "語",
        "\u{202e}",
        "(",
        "std::",
        "/",
        "\u{301}",
        "the end of a thread",
    ];
    let pieces = several(input, 4, |input| input.choose(PIECES).copied())?.concat();
    Ok(pieces.repeat(if input.ratio(1, 32)? { 300 } else { 1 }))
}

fn op(input: &mut Unstructured<'_>) -> Result<Op> {
    let cell = number(input, STARTED.into())? as u32;
    let (location, object) = (LocationId(cell), ObjectId(cell));
    let order = *input.choose(&Order::ALL)?;
    let age = |input: &mut Unstructured<'_>| Ok(Age(number(input, 16)?.saturating_sub(13) as u32));
    let value = |input: &mut Unstructured<'_>| Ok(Value(number(input, 4)?));
    let span = |input: &mut Unstructured<'_>| Ok(Span::new(address(input)?, number(input, 17)?));
    Ok(match input.int_in_range(0..=63)? {
        0..4 => Op::Read(span(input)?),
        4..8 => Op::Write(span(input)?),
        8..22 => Op::Load { location, order, age: age(input)? },
        22..36 => Op::Store { location, order, value: value(input)? },
        36..40 => Op::Update { location, order, age: age(input)?, value: value(input)? },
        40..43 => Op::Fence { order },
        43 => Op::Location {
            location,
            address: Value(address(input)?),
            size: number(input, 17)? as u32,
        },
        44 => Op::Initial { location, value: value(input)? },
        45 => {
            Op::Inherit { location, from: LocationId(number(input, 3)? as u32), age: age(input)? }
        }
        46 => Op::Foreign { location },
        47 => Op::Prune { location, keep: number(input, 8)? as u32, cut: input.arbitrary()? },
        48 => Op::Object { object, address: Value(address(input)?) },
        49 => Op::Acquire { object },
        50 => Op::Release { object },
        51 => Op::Lock { object },
        52 => Op::Unlock { object },
        53 => match input.int_in_range(0..=2)? {
            0 => Op::Spawn { child: ThreadId(number(input, 6)? as u16) },
            1 => Op::Exit,
            _ => Op::Join { child: thread(input)? },
        },
        54 => Op::Alloc(span(input)?),
        55 | 56 => Op::Free { span: span(input)?, library: input.arbitrary()? },
        57 => Op::Fresh(span(input)?),
        58 => Op::Insert { passed: number(input, 3)? as u32 },
        59 | 60 => Op::Call,
        61 | 62 => Op::Return { frames: number(input, 3)? as u32 },
        _ => {
            let (earlier, callers) =
                (EventId(number(input, 40)? as u32), input.int_in_range(0..=3)?);
            match input.int_in_range(0..=5)? {
                0 => Op::Quirk(*input.choose(&Quirk::ALL)?),
                1 => {
                    let (notice, address) = (*input.choose(&Notice::ALL)?, Value(address(input)?));
                    Op::Notice { notice, address, earlier, callers }
                }
                _ => {
                    let (shared, last) = input.arbitrary()?;
                    Op::Hold { object, shared, last, since: earlier, callers }
                }
            }
        }
    })
}

fn module(input: &mut Unstructured<'_>) -> Result<Module> {
    Ok(Module {
        path: input.choose(&["", ".", "Cargo.toml", "no such file", "\x1b\0"])?.as_bytes().into(),
        build_id: vec![7; input.int_in_range(0..=1)?],
        bias: address(input)?,
        start: number(input, 2)?,
        end: address(input)?,
    })
}

fn ending(input: &mut Unstructured<'_>) -> Result<Ending> {
    let outcome = match input.int_in_range(0..=7)? {
        0 => Outcome::Exited { status: number(input, 3)? as i32 },
        1 | 2 => Outcome::Assertion {
            expression: text(input)?,
            file: text(input)?,
            line: number(input, 4)? as u32,
        },
        3 => Outcome::Crash {
            signal: number(input, 16)? as i32,
            address: address(input)?,
            stack_overflow: input.arbitrary()?,
        },
        4 => Outcome::Deadlock,
        5 => Outcome::Timeout { reason: text(input)? },
        6 => Outcome::Replaced,
        _ => Outcome::Abandoned { reason: text(input)? },
    };
    let threads = several(input, 14, |input| {
        let wait = Wait {
            what: text(input)?,
            address: address(input)?,
            holders: several(input, 2, thread)?,
        };
        Ok(ThreadState {
            thread: thread(input)?,
            name: text(input)?,
            stack: several(input, 3, pc)?,
            wait: input.arbitrary::<bool>()?.then_some(wait),
        })
    })?;
    Ok(Ending { outcome, threads, ..Ending::default() })
}

fn notes(input: &mut Unstructured<'_>) -> Result<Notes> {
    let file = |input: &mut Unstructured<'_>| {
        Ok((*input.choose(&["a.c", "", "/include/c++/b", "<\x1b>\n.c"])?).to_owned())
    };
    let code = |input: &mut Unstructured<'_>| {
        let (line, column) = (number(input, 4)? as u32, number(input, 8)? as u32);
        Ok(CodeNote { function: text(input)?, file: file(input)?, line, column })
    };
    let line = |input: &mut Unstructured<'_>| Ok((number(input, 4)? as u32, text(input)?));
    Ok(Notes {
        stdout: text(input)?.into(),
        stderr: text(input)?.into(),
        code: several(input, 6, |input| Ok((pc(input)?, several(input, 2, code)?)))?,
        variables: several(input, 2, |input| {
            Ok(VariableNote {
                name: text(input)?,
                address: address(input)?,
                size: number(input, 16)?,
            })
        })?,
        sources: several(input, 3, |input| {
            let lines = several(input, 4, line)?;
            Ok(SourceNote { file: file(input)?, changed: input.arbitrary()?, lines })
        })?,
        failed_check: several(input, 1, |input| {
            let message = several(input, 2, text)?;
            Ok(FailedCheck { file: file(input)?, line: number(input, 4)? as u32, message })
        })?
        .pop(),
        members: several(input, 2, |input| {
            Ok(MemberNote {
                allocation: input.arbitrary::<Option<u8>>()?.map(u32::from),
                address: address(input)?,
                size: number(input, 16)?,
                name: text(input)?,
                offset: number(input, 16)?,
            })
        })?,
        wrappers: several(input, 3, |input| {
            let all = [Wrapping::None, Wrapping::FixedOrder, Wrapping::TakesOrder];
            Ok((pc(input)?, several(input, 3, |input| input.choose(&all).copied())?))
        })?,
        tested: Vec::new(),
        preemptions: Default::default(),
    })
}
