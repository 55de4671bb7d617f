//! The cost of short executions: in each way of restarting, on one core and on two, and after a slow set-up.

use std::process::Command;

use anyhow::Result;

use crate::tools::{Tools, print_head, print_row, succeed};

const WAYS: [&str; 3] = ["fork", "snapshot", "reset"];

/// The seconds that an exploration takes.
fn explore(mut c11run: Command, way: &str, runs: u32, jobs: &str, program: &str) -> Result<f64> {
    c11run.env("C11TRACE_RESTART", way).args([
        "--runs",
        &runs.to_string(),
        "--jobs",
        jobs,
        program,
    ]);
    Ok(succeed(&mut c11run)?.wall)
}

/// Explored and analyzed executions a second of the mended seqlock: the best of three tries each.
pub fn small_test(tools: &Tools) -> Result<()> {
    const RUNS: u32 = 10_000;
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/../fixtures/subjects/seqlock.c");
    succeed(
        tools
            .command(tools.ours("c11cc"))
            .args(["-O1", "-pthread", "-DFIXED", source, "-o", "mended"]),
    )?;
    let c11run = tools.ours("c11run");
    print_head(&[
        "way",
        "`--jobs 1`",
        "`--jobs 1`, on one core",
        "`--jobs 2`",
        "two jobs over one core",
    ]);
    for way in WAYS {
        let mut best = [0.0f64; 3];
        for _ in 0..3 {
            // One job is often faster on one core, where it never waits for the other to wake.
            let commands = [
                (tools.command(&c11run), "1"),
                (tools.pinned(&c11run), "1"),
                (tools.command(&c11run), "2"),
            ];
            for (rate, (command, jobs)) in best.iter_mut().zip(commands) {
                *rate = rate.max(f64::from(RUNS) / explore(command, way, RUNS, jobs, "./mended")?);
            }
        }
        let rates = best.map(|rate| format!("{rate:.0}"));
        print_row(way, rates.into_iter().chain([format!("{:.2}", best[2] / best[1])]));
    }
    Ok(())
}

/// One execution and 200 of a test with a slow set-up, on one core.
pub fn slow_set_up(tools: &Tools) -> Result<()> {
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/workloads/set_up/slow_setup.cpp");
    succeed(tools.command(tools.ours("c11cxx")).args(["-O1", "-pthread", source, "-o", "slow"]))?;
    print_head(&["way", "one execution, s", "200 executions, s", "200 over one"]);
    // By a fork alone, each of them would cost as much as the first.
    for way in &WAYS[1..] {
        let seconds = |runs| explore(tools.pinned(tools.ours("c11run")), way, runs, "1", "./slow");
        let (one, many) = (seconds(1)?, seconds(200)?);
        print_row(way, [format!("{one:.2}"), format!("{many:.1}"), format!("{:.0}", many / one)]);
    }
    Ok(())
}
