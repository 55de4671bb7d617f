//! The cost of programs with many threads, many atomics or much memory, beside ThreadSanitizer's.

use anyhow::Result;

use crate::tools::{Tools, measure, print_head, print_row, sources};

const SEEDS: u32 = 3;

/// CPU time on one core over ThreadSanitizer's, summed over the seeds, and the peaks of memory. The
/// C++ programs stand for debug builds, and so are not optimised.
pub fn programs(tools: &Tools) -> Result<()> {
    print_head(&[
        "program",
        "ThreadSanitizer, ms",
        "record",
        "record and analyze",
        "ThreadSanitizer, MiB",
        "record, MiB",
        "analyze, MiB",
    ]);
    let mut ratios = Vec::new();
    for (name, source) in sources("benches/workloads/large")? {
        let level = if source.extension() == Some("c".as_ref()) { "-O2" } else { "-O0" };
        let [ours, peer] = tools.build(&source, level)?;
        let (mut cpu, mut mib) = ([0.0; 3], [0; 3]);
        for seed in 1..=SEEDS {
            let options = format!("seed={seed} trace=t.c11trace");
            let costs = [
                measure(&mut tools.pinned(&peer))?,
                measure(tools.pinned(&ours).env("C11TRACE_OPTIONS", options))?,
                measure(tools.pinned(tools.ours("c11analyze")).arg("t.c11trace"))?,
            ];
            for (at, cost) in costs.into_iter().enumerate() {
                cpu[at] += cost.cpu;
                mib[at] = cost.mib.max(mib[at]);
            }
        }
        let [theirs, record, analyze] = cpu;
        ratios.push((record + analyze) / theirs);
        let times = [
            format!("{:.0}", 1000.0 * theirs / f64::from(SEEDS)),
            format!("{:.2}", record / theirs),
            format!("{:.2}", (record + analyze) / theirs),
        ];
        print_row(&name, times.into_iter().chain(mib.map(|mib| mib.to_string())));
    }
    let mean = (ratios.iter().map(|ratio| ratio.ln()).sum::<f64>() / ratios.len() as f64).exp();
    print_row("geometric mean", ["", "", &format!("{mean:.2}"), "", "", ""].map(String::from));
    Ok(())
}
