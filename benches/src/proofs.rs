//! How fast `--exhaustive` gets through searches of a known size, on all cores.

use anyhow::{Result, ensure};

use crate::tools::{Tools, number, print_head, print_row, run, sources, succeed};

pub fn searches(tools: &Tools) -> Result<()> {
    print_head(&["program", "executions", "seconds", "executions a second"]);
    let (program, mut totals) = (tools.path("proof"), [0.0; 2]);
    let row = |name: &str, [executions, seconds]: [f64; 2]| {
        let rate = executions / seconds;
        print_row(name, [format!("{executions}"), format!("{seconds:.2}"), format!("{rate:.0}")]);
    };
    for (name, source) in sources("fixtures/proofs")? {
        if !std::fs::read_to_string(&source)?.starts_with("// outputs:") {
            continue;
        }
        let mut build = tools.command(tools.ours("c11cc"));
        succeed(build.args(["-O1", "-g", "-pthread", "-o"]).args([&program, &source]))?;
        let mut search = tools.command(tools.ours("c11run"));
        let report = run(search.args(["--exhaustive", "--format", "json"]).arg(&program))?;
        ensure!(report.output.status.success(), "{name} was not proved");
        let cost = [number(&report, "/executions")?, report.wall];
        row(&name, cost);
        totals = [0, 1].map(|at| totals[at] + cost[at]);
    }
    row("all", totals);
    Ok(())
}
