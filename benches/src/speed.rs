//! The cost of long executions beside ThreadSanitizer's.

use anyhow::Result;

use crate::tools::{Tools, number, print_head, print_row, sources, succeed};

const SEEDS: u32 = 5;

/// CPU time on one core over ThreadSanitizer's, summed over the seeds.
pub fn workloads(tools: &Tools) -> Result<()> {
    let head = [
        "workload",
        "ThreadSanitizer, ms",
        "record",
        "record, `random`",
        "record and analyze",
        "bytes an event",
    ];
    print_head(&head);
    let mut rows = Vec::new();
    for (name, source) in sources("benches/workloads")? {
        let [ours, peer] = tools.build(&source, "-O2")?;
        let [mut theirs, mut record, mut random, mut analyze, mut bytes, mut events] = [0.0; 6];
        for seed in 1..=SEEDS {
            let trace = |more| {
                succeed(
                    tools
                        .pinned(&ours)
                        .env("C11TRACE_OPTIONS", format!("seed={seed} trace=t.c11trace {more}")),
                )
            };
            theirs += succeed(&mut tools.pinned(&peer))?.cpu;
            random += trace("strategy=random")?.cpu;
            record += trace("")?.cpu;
            let analysis = succeed(tools.pinned(tools.ours("c11analyze")).args([
                "--format",
                "json",
                "t.c11trace",
            ]))?;
            analyze += analysis.cpu;
            events += number(&analysis, "/traces/0/events")?;
            bytes += tools.path("t.c11trace").metadata()?.len() as f64;
        }
        let row = [record / theirs, random / theirs, (record + analyze) / theirs, bytes / events];
        let milliseconds = format!("{:.0}", 1000.0 * theirs / f64::from(SEEDS));
        print_row(&name, [milliseconds].into_iter().chain(row.map(|cell| format!("{cell:.2}"))));
        rows.push(row);
    }
    let mean = |column: usize| {
        (rows.iter().map(|row| row[column].ln()).sum::<f64>() / rows.len() as f64).exp()
    };
    print_row(
        "geometric mean",
        [String::new()].into_iter().chain((0..4).map(|column| format!("{:.2}", mean(column)))),
    );
    Ok(())
}
