//! How many executions the default exploration needs to show each bug, over many seeds.

use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::tools::{Tools, number, print_head, print_row, run, succeed};

const FOLDERS: [&str; 3] = ["fixtures/programs", "fixtures/schedules", "fixtures/subjects"];
const SEEDS: u64 = 31;
/// An exploration that has found nothing by then is a miss.
const MOST_RUNS: u64 = 20_000;

/// A program whose header expects a finding.
struct Bug {
    source: PathBuf,
    flags: Vec<String>,
    compiler: Option<String>,
}

/// The programs of a folder that have a bug and take no argument.
fn bugs_in(folder: &Path) -> Result<Vec<Bug>> {
    let mut bugs = Vec::new();
    for entry in folder.read_dir()? {
        let source = entry?.path();
        if source.extension().is_none_or(|it| it != "c" && it != "cpp") {
            continue;
        }
        let text = std::fs::read_to_string(&source)?;
        let header = |key| text.lines().find_map(|line| line.strip_prefix(key)).map(str::to_owned);
        if header("// expect: ").is_some_and(|it| it != "clean") && !text.contains("SCENARIO(") {
            let flags = header("// flags: ").unwrap_or_default();
            let flags = flags.split_whitespace().map(str::to_owned).collect();
            bugs.push(Bug {
                flags,
                compiler: header("// compiler: "),
                source: source.canonicalize()?,
            });
        }
    }
    bugs.sort_by(|a, b| a.source.cmp(&b.source));
    Ok(bugs)
}

/// The executions up to the first finding for each seed, from the fewest. A miss counts one more
/// than the limit.
fn executions(tools: &Tools, bug: &Bug) -> Result<Vec<f64>> {
    let is_c = bug.source.extension().is_some_and(|it| it == "c");
    let (mut build, program) =
        (tools.command(tools.ours(if is_c { "c11cc" } else { "c11cxx" })), tools.path("bug"));
    build.envs(bug.compiler.iter().map(|compiler| ("C11TRACE_CC", compiler)));
    succeed(
        build.args(["-O1", "-g", "-pthread", "-o"]).args([&program, &bug.source]).args(&bug.flags),
    )?;
    let explore = |round: u64| {
        // An exploration takes consecutive seeds, so the rounds start far apart.
        let (seed, runs) = ((1 + round * MOST_RUNS).to_string(), MOST_RUNS.to_string());
        let mut command = tools.command(tools.ours("c11run"));
        command.args(["--format", "json", "--fail-fast", "--seed", &seed, "--runs", &runs]);
        let report = run(command.arg(&program))?;
        let missed = number(&report, "/buggy_executions")? == 0.0;
        Ok(if missed { MOST_RUNS as f64 + 1.0 } else { number(&report, "/executions")? })
    };
    let mut counts = (0..SEEDS).map(explore).collect::<Result<Vec<f64>>>()?;
    counts.sort_by(f64::total_cmp);
    Ok(counts)
}

/// Measures the bugs in `folders`, or in the repository's own if there are none.
pub fn bugs(tools: &Tools, folders: &[PathBuf]) -> Result<()> {
    let own = FOLDERS.map(|folder| Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(folder));
    print_head(&["bug", "median", "worst"]);
    let mut rows = Vec::new();
    for folder in if folders.is_empty() { &own } else { folders } {
        for bug in bugs_in(folder)? {
            let counts = executions(tools, &bug)?;
            let row = [counts[counts.len() / 2], counts[counts.len() - 1]];
            let shown =
                |count| if count > MOST_RUNS as f64 { "missed".into() } else { format!("{count}") };
            print_row(
                &bug.source.file_stem().unwrap_or_default().to_string_lossy(),
                row.map(shown),
            );
            rows.push(row);
        }
    }
    let mean = |column: usize| {
        let logarithms = rows.iter().map(|row| row[column].ln());
        format!("{:.1}", (logarithms.sum::<f64>() / rows.len() as f64).exp())
    };
    print_row("geometric mean", [0, 1].map(mean));
    Ok(())
}
